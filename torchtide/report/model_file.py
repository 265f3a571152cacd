"""A run's equation as a model file, to be edited and fitted again."""

import itertools
from typing import Any

import yaml

from torchtide.model.file import BEND, FREE
from torchtide.model.model import bend_of
from torchtide.posterior.run import Run
from torchtide.system.build import leading_rows
from torchtide.terms import tree
from torchtide.terms.tree import ONE, Node

_WEIGHT_RANGE, _CONSTANT_RANGE = 10.0, 4.0  # factors on each side of an estimate
_PERIOD_RANGE = 10.0  # sds; a period has a mode for every cycle that it gains or loses over the record
_HEAD = "# The leading equation, with wide ranges around its estimates. Edit it, and fit it with --model.\n"
_EVEN_NOISE = (
    "# Here the noise is even. In the fit it grew with the height over a floor, which no model file can say.\n"
)
_LEFT_OUT = (
    "# The fit also had a disturbance, baseline or gain that wandered. This file has none, so it may fit worse.\n"
)


def _ends(low: float, high: float, digits: int = 3) -> list[float]:
    return [float(f"{end:.{digits}g}") for end in (low, high)]


def _lies_on_a_ridge(run: Run, state: int, term: int) -> bool:
    """Whether something else could take this term up: a hidden state a level, and a free curve a level or a line."""
    library = run.library
    if library.terms[term] == ONE and len(library.states) > len(library.measured):
        return True
    if run.result.is_plant or tree.unknowns(library.terms[term]):  # a plant's curves only bend
        return False
    curves = (other for row, other in run.selected() if row == state and tree.unknowns(library.terms[other]))
    return any({*library.variables[term]} <= {*library.variables[curve]} for curve in curves)


def _shifted_columns(run: Run) -> list[str]:
    """Those on a log scale with an offset. It takes zeros, which the lognormal law does not."""
    return [*itertools.compress(run.result.noise_law, run.path.offset.tolist())]


def _discovered(run: Run) -> dict[str, Any]:
    library, result, parameters = run.library, run.result, dict[str, Any]()
    taken = {*library.states, *run.data.labels, *library.constant_names}
    fresh = (name for k in itertools.count(1) if (name := f"w{k}") not in taken)
    calls = dict[str, str]()

    def plain(node: Node) -> Node:
        """A model file names each unknown function by itself."""
        name = calls.setdefault(node.name, f"f_{len(calls) + 1}") if node.op == "unknown" else node.name
        return node._replace(name=name, args=tuple(map(plain, node.args)))

    rates, timed, scales = dict.fromkeys(result.equations, ""), set[str](), dict[Node, float]()
    for (state, term), row in run.selected().items():
        node, size = plain(library.terms[term]), abs(row["mean"])
        # An unknown function has a size of its own, so its first weight would only be known in a product with that.
        takes_the_weight = node.op == "unknown" and node not in scales
        if node.op == "unknown":
            size /= scales.setdefault(node, size)
        if not takes_the_weight and (row["sd"] or size != 1):
            parameters[name := next(fresh)] = _ends(size / _WEIGHT_RANGE, size * _WEIGHT_RANGE)
            if _lies_on_a_ridge(run, state, term):  # which is straight only under a normal prior
                parameters[name] = {"normal": _ends(size, size)}
            node = Node("constant", name=name) if node == ONE else Node("*", (Node("constant", name=name), node))
        rates[library.states[state]] += f" {'-' if row['mean'] < 0 else '+'} {tree.spell(library.named(node), 2)}"
        timed |= set(library.constants[term]) if (tree.TIME, 0) in library.variables[term] else set()
    for name, constant in result.constants.items():
        mean = constant["mean"]
        if name in (direct.name for direct in library.direct):  # it has either sign
            parameters[name] = {"normal": _ends(mean, 3 * abs(mean))}
            continue
        factor = 1 + _PERIOD_RANGE * constant["sd"] / mean if name in timed else _CONSTANT_RANGE
        parameters[name] = _ends(mean / factor, mean * factor, 10 if name in timed else 3)
    content = {
        "equations": {s: text.removeprefix(" +").strip() or 0 for s, text in rates.items()},
        "parameters": parameters,
    }
    for name, delay in result.delays.items():
        spread = delay.get("spread")
        ends = _ends(delay["lo"] / 2, delay["hi"] * 1.5) if delay["sd"] else delay["mean"]
        if spread:
            content.setdefault("delays", {})[name] = {
                "mean": f"mean_of_{name[3:] or 1}",
                "spread": f"sd_of_{name[3:] or 1}",
            }
            parameters[f"sd_of_{name[3:] or 1}"] = _ends(spread["lo"] / _CONSTANT_RANGE, spread["hi"] * _CONSTANT_RANGE)
        parameters[f"mean_of_{name[3:] or 1}" if spread else name] = ends
    delayed = {name for _, term in run.selected() for name, slot in library.variables[term] if slot}
    if result.free_past and (free := [state for state in rates if state in delayed]):
        content["history"] = dict.fromkeys(free, FREE)
    shifted = _shifted_columns(run)
    observe: dict[str, dict[str, Any]] = {
        c: {} if c in shifted else {"noise": law} for c, law in result.noise_law.items()
    }
    for column, keys in observe.items():
        direct = (d for d in library.direct if d.column == column and d.name in parameters)
        parts = [tree.spell(plain(bend_of(column)))] if bend_of(column).name in result.curves else []
        if parts := parts + [f"{d.name}*{d.input}" for d in direct]:
            keys["mean"] = " + ".join([column, *parts])
    for reading in (reading for reading in run.model.readings if reading.window):
        observe[reading.column]["window"] = reading.window
    # A sensor's curve, and a plant's valve, stand beside a line and only bend it.
    kinds = {name: BEND if result.is_plant or call.startswith("bend(") else "curve" for call, name in calls.items()}
    return content | {"observe": observe} | ({"functions": kinds} if kinds else {})


class _Dumper(yaml.SafeDumper):
    """One line for each name: a range stands in brackets."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> yaml.SequenceNode:
        return super().represent_sequence(tag, sequence, True)


def model_file(run: Run) -> str:
    content, head = run.result.model, ""
    if not content:
        others = [k for k, state in enumerate(run.library.states) if state not in run.result.equations]
        wanders = run.draws.forcing_sd[leading_rows(run)][:, others].any(1).double().mean() > 0.5
        content, head = _discovered(run), _HEAD + _EVEN_NOISE * bool(_shifted_columns(run)) + _LEFT_OUT * bool(wanders)
    return head + yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10_000)
