"""What the data say about terms before any fit: which can be evaluated, and how large constants are."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node

_SCALE_SD = 1.2  # of the logarithm of a constant
_EXPONENT = Prior(math.log(4), 0.7, True, starts=(-1, 0, 1, 1.8))
# A steeper curve is a switch, which the nodes of a path cannot resolve. One who expects that will give the term.
_DEFAULT_EXPONENT = replace(Prior.between(0.8, 16), starts=(-0.5, 0.1, 0.75, 1.4))
_SAME = 1e-13  # one minus the cosine of two columns that differ by rounding alone


def probe_values(
    columns: Mapping[str, Tensor], delay_count: int, counts: Sequence[int], before: Mapping[str, Tensor] | None = None
) -> dict[Any, Tensor]:
    """The columns beside copies that are shifted within each record, which stand in for any delay.

    `counts` are the rows of each record. `before` holds the level of an input before its record.
    """

    def shifted(name: str, slot: int) -> Tensor:
        records, pieces = columns[name].split(list(counts)), []
        levels = before[name].split(list(counts)) if before and name in before else ()
        for part in (slot * share / 23 for share in (0, 1, 3, 7)):
            rolled = [values.roll(int(count * part)) for values, count in zip(records, counts, strict=True)]
            for piece, level in zip(rolled, levels if part else (), strict=False):
                piece[0] = level[0]
            pieces += rolled
        return torch.cat(pieces)

    return {(name, slot): shifted(name, slot) for name in columns for slot in range(delay_count + 1)}


def constant_priors(
    library: Library, probe: dict[Any, Tensor], ranges: Mapping[str, tuple[float, float]], given: Mapping[str, Prior]
) -> dict[str, Prior]:
    """Log-normal, centred where a constant balances what it is added to, or brings an argument to size one."""
    for name in ranges.keys() - set(library.constant_names):
        raise InputError(f"A range is given for the constant {name}, but no term has it.")
    priors = dict(given)
    for name, (low, high) in ranges.items():
        priors[name] = Prior(math.log(low * high) / 2, math.log(high / low) / 4, True, starts=(-1.6, -0.8, 0, 0.8, 1.6))
    for term, node in [(whole, part) for whole in library.terms for part in tree.walk(whole)]:
        if node.op == "**" and not tree.variables(node.args[1]):
            for name in tree.constants(node.args[1]):
                priors.setdefault(name, _DEFAULT_EXPONENT if term in library.extra_costs else _EXPONENT)
    thinned: dict[Any, Any] = {key: column[:: 1 + len(column) // 200] for key, column in probe.items()}
    for term, names in zip(library.terms, library.constants, strict=True):
        for name in names:
            if name not in priors:
                others = {n: priors[n].value(0) if n in priors else 1.0 for n in names}
                centre = _balance(term, name, thinned | others, library)
                periodic = any(n.name in ("sin", "cos") and name in tree.constants(n) for n in tree.walk(term))
                offsets = [0.25 * k for k in range(-7, 3)] if periodic else [-1.5, -0.9, -0.4, 0, 0.4, 1.0]
                priors[name] = Prior(centre, _SCALE_SD, True, starts=tuple(offset / _SCALE_SD for offset in offsets))
    return priors


def _balance(term: Node, name: str, values: dict[Any, Any], library: Library) -> float:
    part, partner = term, None
    for node in tree.walk(term):  # outermost first, so the innermost match stays
        for position, arg in enumerate(node.args):
            if name in tree.constants(arg) and tree.variables(node):
                if node.op in ("+", "-"):
                    part, partner = arg, node.args[1 - position]
                elif tree.variables(arg) and node.op in ("call", "custom", "**"):
                    part, partner = arg, None
    like = next(v for v in values.values() if isinstance(v, Tensor))
    centre = like.new_zeros(())
    for reach in (80.0, 1.0, 0.0125, 0.00016):
        logs = centre + torch.linspace(-reach, reach, 161, dtype=like.dtype, device=like.device)
        evaluator = Evaluator(values | {name: logs.exp()[:, None]}, like.expand(len(logs), -1), library.functions)
        size = evaluator.column(part).abs().mean(1)
        target = evaluator.column(partner).abs().mean(1) if partner else 1.0
        centre = logs.take((size / target).log().abs().nan_to_num(math.inf).argmin())
    return float(centre)


def unusable_terms(library: Library, probes: list[dict[Any, Any]]) -> dict[int, str]:
    """Why each bad term is bad. `probes` holds the path first, then the path moved by its uncertainty."""
    like = next(iter(probes[0].values()))
    # The probes lie along a first axis, so that each term is evaluated once. They share their constants.
    stacked = {key: torch.stack([probe[key] for probe in probes]) for key in probes[0] if isinstance(key, tuple)}
    evaluator = Evaluator(probes[0] | stacked, like.expand(len(probes), -1), library.functions)
    nodes = [node for term in library.terms for node in tree.walk(term)]
    parts = (part for node in nodes for part in (_divisor(node), *(node.args if node.op == "**" else ())) if part)
    read = [*dict.fromkeys([*library.terms, *parts])]
    ends = torch.stack([end for node in read for end in evaluator.column(node).aminmax(dim=1)]).tolist()
    lows, highs = (dict(zip(read, ends[side::2], strict=True)) for side in (0, 1))

    reasons = {}
    for index, term in enumerate(library.terms):
        for node in tree.walk(term):
            divisor = _divisor(node) if node.op != "**" or highs[node.args[1]][0] < 0 else None
            if divisor and min(lows[divisor]) <= 0 <= max(highs[divisor]):
                reasons[index] = "a pole in or near the data's range"
            is_fractional = node.op == "**" and not _whole_exponent(node, evaluator)
            if is_fractional and lows[node.args[0]][0] < -0.1 * highs[node.args[0]][0]:
                reasons[index] = "a fractional power of negative values"
        if not all(abs(end) < 1e100 for end in lows[term] + highs[term]):
            reasons.setdefault(index, "no finite value on part of the data's range")
        elif max(-lows[term][0], highs[term][0]) < 1e-100:
            reasons[index] = "the value zero on all of the data"
    return reasons


def _whole_exponent(node: Node, evaluator: Evaluator) -> bool:
    exponent = evaluator.value(node.args[1])
    return isinstance(exponent, float) and exponent.is_integer() and not tree.constants(node.args[1])


def _divisor(node: Node) -> Node | None:
    """The expression whose zeros are the poles of `node`; of a power, if its exponent is negative."""
    divisor = None
    if node.op in ("/", "**"):
        divisor = node.args[node.op == "/"]
    elif node.op == "call" and node.name == "tan":
        divisor = node._replace(name="cos")
    while divisor and (divisor.op == "**" or divisor.name == "abs"):
        divisor = divisor.args[0]
    return divisor


def set_aside(library: Library, reasons: dict[int, str]) -> tuple[Library, list[str]]:
    """Forbid the unusable terms. Those that the user gave get one warning for each kind of trouble."""
    for _, term in library.required:
        if term in reasons:
            raise InputError(f"The required term {library.names[term]} has {reasons[term]}.")
    if len(reasons) == len(library.terms):
        raise InputError(f"No term can be evaluated on the data: {library.names[0]} has {reasons[0]}.")
    given = {term: reason for term, reason in reasons.items() if library.terms[term] not in library.extra_costs}
    warnings = [
        f"Set aside {', '.join(library.names[k] for k, r in given.items() if r == reason)}: {reason}. "
        "If the equation needs such a term, rescale the data or rewrite the term."
        for reason in dict.fromkeys(given.values())
    ]
    return library.without(set(reasons)), warnings


def merge_collinear(library: Library, probe: dict[Any, Any]) -> tuple[Library, list[str]]:
    """Terms that are multiples of each other on the data are one term. The simplest of them stays."""
    evaluator = Evaluator(probe, next(iter(probe.values())), library.functions)
    plain = [k for k in dict.fromkeys(term for _, term in library.allowed) if not library.constants[k]]
    plain.sort(key=lambda k: (len(library.slots[k]), len(library.variables[k])))
    if len(plain) < 2:
        return library, []
    columns = torch.stack([evaluator.column(library.terms[term]) for term in plain])
    columns = torch.nn.functional.normalize(columns / columns.abs().amax(1, True), dim=1)
    same, collinear = ((columns @ columns.T).abs() > 1 - _SAME).tril(-1).nonzero().tolist(), dict[Entry, int]()
    for later, earlier in same:
        for state in range(len(library.states)):
            entry, kept = (state, plain[later]), (state, plain[earlier])
            if kept not in library.forbidden and entry not in library.required | library.forbidden:
                collinear.setdefault(entry, kept[1])
    given = ((term, kept) for (_, term), kept in collinear.items() if library.terms[term] not in library.extra_costs)
    pairs = dict.fromkeys(f"{library.names[term]} as {library.names[kept]}" for term, kept in given)
    listed = ", ".join(list(pairs)[:8]) + ", and so on" * (len(pairs) > 8)
    note = f"Some terms are the same on these data, so each pair counts as one: {listed}."
    return replace(library, forbidden=library.forbidden | collinear.keys()), [note] if pairs else []
