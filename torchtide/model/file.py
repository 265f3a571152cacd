"""The content of a model file, checked and parsed. Every error is one sentence that names its key."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchtide.errors import MAX_MODEL_DELAYS, MAX_STATES, InputError, shorten
from torchtide.model.model import HISTORY, NO_STATE, Dose, Lag, Reading
from torchtide.model.noise import COUNTS, LAWS
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.parse import parse_expression, with_unknowns
from torchtide.terms.tree import Node

KEYS = (
    "equations",
    "parameters",
    "delays",
    "history",
    "observe",
    "per_record",
    "population",
    "start",
    "doses",
    "functions",
)
FREE, BEND = "free", "bend"
_DELAYED = re.compile(r"(.+?)_(tau\w*)")


@dataclass(frozen=True)
class ModelFile:
    rates: dict[str, Node]
    priors: dict[str, Prior]  # those that the file gives, of parameters and of histories
    lags: tuple[Lag, ...]
    history: dict[str, Node | None]  # None for a free past; a state that is left out is missing
    readings: dict[str, Reading]  # those under `observe`
    per_record: tuple[str, ...]
    population: tuple[str, ...]
    start: float | None
    doses: tuple[Dose, ...]
    bends: tuple[str, ...] = ()  # the unknown functions that have neither a level nor a slope

    @property
    def window(self) -> float:
        return max((reading.window for reading in self.readings.values()), default=0.0)

    @property
    def calls(self) -> dict[str, Node]:
        """The first call of each unknown function."""
        nodes = [node for expression in self.nodes for node in tree.walk(expression) if node.op == "unknown"]
        return {node.name: node for node in reversed(nodes)}

    @property
    def nodes(self) -> list[Node]:
        lags = [node for lag in self.lags for node in (lag.mean, lag.spread) if node]
        pasts = [node for node in self.history.values() if node]
        means = [reading.mean for reading in self.readings.values()]
        return [*self.rates.values(), *lags, *pasts, *means, *(dose.lag for dose in self.doses)]

    @property
    def constants(self) -> list[str]:
        used = dict.fromkeys(name for node in self.nodes for name in tree.constants(node))
        return list(dict.fromkeys([*(name for name in self.priors if name in used), *used]))

    @property
    def inputs(self) -> set[str]:
        return {name for node in self.nodes for name, _ in tree.variables(node)} - {*self.rates, tree.TIME}


def _error(key: str, cause: str) -> InputError:
    return InputError(f"In the model, {key} {cause}.")


def likely(name: str, known: Collection[str]) -> str:
    """The end of a sentence about a name that is not among the `known`."""
    lowered = {spelling.lower(): spelling for spelling in known}
    close = difflib.get_close_matches(name.lower(), list(lowered), 1, 0.6)
    return f": did you mean {lowered[close[0]]}" if close else f" (there are {', '.join(known) or 'none'})"


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and math.isfinite(float(value))
    except (TypeError, ValueError, OverflowError):
        return False


def _section(content: Mapping[Any, Any], key: str, allowed: Collection[str] | None = None) -> dict[str, Any]:
    section = content.get(key.rpartition(".")[2]) or {}
    if not isinstance(section, Mapping):
        raise _error(key, "must hold lines of the form name: value")
    for name in map(str, section):
        if allowed is not None and name not in allowed:
            raise _error(key, f"has the unknown name {shorten(name)}{likely(name, allowed)}")
    return {str(name): value for name, value in section.items()}


def _pair(key: str, value: Any, form: str) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2 or not all(map(_is_number, value)):
        raise _error(key, f"must be {form} with two finite numbers, not {shorten(value)}")
    return float(value[0]), float(value[1])


def _prior(key: str, value: Any) -> Prior:
    if _is_number(value):
        return Prior(float(value), 0.0)
    if isinstance(value, list | tuple):
        low, high = _pair(key, value, "[lo, hi]")
        if low >= high:
            raise _error(key, f"has an empty range, from {low:g} to {high:g}: put the lower end first")
        return Prior.between(low, high)
    if not isinstance(value, Mapping) or len(value) != 1:
        forms = "a number, [lo, hi], {normal: [mean, sd]} or {lognormal: [median, factor]}"
        raise _error(key, f"must be {forms}, not {shorten(value)}")
    ((law, numbers),) = value.items()
    if law == "normal":
        mean, sd = _pair(key, numbers, "{normal: [mean, sd]}")
        if sd <= 0:
            raise _error(key, "needs a positive sd")
        return Prior(mean, sd)
    if law != "lognormal":
        raise _error(key, f"has the unknown prior {shorten(law)}{likely(str(law), ('normal', 'lognormal'))}")
    median, factor = _pair(key, numbers, "{lognormal: [median, factor]}")
    if median <= 0 or not 1 < factor < 1e20:
        raise _error(key, "needs a positive median and a factor above 1")
    return Prior(math.log(median), math.log(factor), log=True)


class _Names:
    """What each name in an expression stands for."""

    def __init__(self, variables: Collection[str], delays: list[str], functions: Collection[str]) -> None:
        self.variables, self.delays, self.functions = variables, delays, functions

    def resolve(self, name: str) -> Node:
        if name in self.variables or name == tree.TIME:
            return Node("variable", name=name)
        if name == "pi":
            return Node("number", number=math.pi)
        if delayed := _DELAYED.fullmatch(name):
            if delayed[1] not in self.variables:
                raise InputError(
                    f"reads the past of {delayed[1]}, which is no state or input{likely(delayed[1], self.variables)}"
                )
            return Node("variable", name=delayed[1], slot=self.delays.index(delayed[2]) + 1)
        if name in (*tree.FUNCTIONS, *self.functions) or name.startswith("_"):
            raise InputError(f"cannot use {shorten(name)} as a name")
        return Node("constant", name=name)

    def read(self, key: str, text: Any) -> Node:
        if not isinstance(text, str) and not _is_number(text):
            raise _error(key, f"must be an expression, not {shorten(text)}")
        try:
            return with_unknowns(parse_expression(str(text), self.resolve, self.functions), self.functions)
        except (InputError, ValueError) as error:
            raise _error(key, str(error) if isinstance(error, InputError) else "cannot read the past") from None


def _lag(name: str, value: Any, names: _Names) -> Lag:
    key = f"delays.{name}"
    if not isinstance(value, Mapping):
        lag = Lag(name, names.read(key, value))
    elif value.keys() != {"mean", "spread"}:
        raise _error(key, "must be an expression, or have just the keys mean and spread")
    else:
        lag = Lag(name, *(names.read(f"{key}.{part}", value[part]) for part in ("mean", "spread")))
    if tree.slots(lag.mean) or (lag.spread and tree.variables(lag.mean) + tree.variables(lag.spread)):
        raise _error(key, "may read only parameters" if lag.spread else "cannot read the past")
    return lag


def _reading(
    column: str, section: dict[str, Any], names: _Names, lags: tuple[Lag, ...], states: Collection[str]
) -> Reading:
    key = f"observe.{column}"
    keys = _section({key.rpartition(".")[2]: section[column]}, key, ("mean", "noise", "sd", "sum", "window"))
    if (law := str(keys.get("noise") or "")) and law not in LAWS:
        raise _error(f"{key}.noise", f"is the unknown law {shorten(law)}{likely(law, LAWS)}")
    if "mean" not in keys and column not in names.variables:
        raise _error(key, f"needs a mean, since no state has that name{likely(column, names.variables)}")
    mean = names.read(f"{key}.mean", keys.get("mean", column))
    for name, lag in ((name, lags[slot - 1]) for name, slot in tree.variables(mean) if slot):
        if tree.variables(lag.mean) or (lag.spread and name in states):
            raise _error(f"{key}.mean", "can read the past only at a fixed delay, or an input's at a spread one")
    sd: Any = keys.get("sd")
    if sd is not None and (law in (*COUNTS, "combined") or (_is_number(sd) and float(sd) <= 0)):
        raise _error(f"{key}.sd", "must be a positive number or a column, with normal, lognormal or student noise")
    if (summed := str(keys.get("sum", False)).lower()) not in ("true", "false", "yes", "no"):
        raise _error(f"{key}.sum", f"must be true or false, not {shorten(keys['sum'])}")
    sd = float(sd) if _is_number(sd) else sd and str(sd)
    reading = Reading(column, mean, law or ("normal" if sd else ""), sd, summed in ("true", "yes"))
    if (window := keys.get("window")) is None:
        return reading
    if not _is_number(window) or float(window) <= 0 or reading.summed:
        raise _error(f"{key}.window", "must be a positive number, and does not go with sum")
    return replace(reading, window=float(window))


def _dose(state: str, section: dict[str, Any], names: _Names) -> Dose:
    keys = _section(section, f"doses.{state}", ("amount", "lag", "cmt"))
    if not isinstance(keys.get("amount"), str):
        raise _error(f"doses.{state}", "needs an amount, which is the name of a column")
    if tree.variables(lag := names.read(f"doses.{state}.lag", keys.get("lag", 0))):
        raise _error(f"doses.{state}.lag", "may read only parameters")
    if (compartment := keys.get("cmt")) is not None and (not isinstance(compartment, int) or compartment < 1):
        raise _error(f"doses.{state}.cmt", f"must be a whole number from 1, not {shorten(compartment)}")
    return Dose(state, keys["amount"], lag, compartment)


def _check_functions(file: ModelFile, declared: Mapping[str, Any]) -> None:
    calls = [node for expression in file.nodes for node in tree.walk(expression) if node.op == "unknown"]
    for name, kind in declared.items():
        counts = {len(node.args) for node in calls if node.name == name}
        if kind not in ("curve", BEND, "network"):
            raise _error(f"functions.{name}", f"must be curve or bend, not {shorten(kind)}")
        if counts not in ({1}, {2}):
            raise _error(f"functions.{name}", "needs one argument throughout, or two" if counts else "is used nowhere")
    means = [*file.rates.values(), *(reading.mean for reading in file.readings.values())]
    if len(calls) > sum(node.op == "unknown" for expression in means for node in tree.walk(expression)):
        raise _error("functions", "can be called only under equations and observe")


def _listed(content: Mapping[str, Any], key: str) -> tuple[str, ...]:
    names = content.get(key) or []
    return tuple(map(str, names if isinstance(names, list | tuple) else [names]))


def _check_names(file: ModelFile, parameters: Collection[str], columns: Collection[str]) -> None:
    used = file.constants
    left_out = [name for name in used if name not in file.priors]
    for name in parameters:
        if name not in used:
            known = "is a state: give its start under history" if name in file.rates else "is used nowhere"
            raise _error(f"parameters.{name}", known + (likely(name, left_out) if left_out else ""))
    for name in left_out:  # a short name is a parameter; a long one that is nearly a state's is a slip
        if len(name) > 3 and (close := difflib.get_close_matches(name, [*file.rates, *columns], 1, 0.8)):
            raise _error(
                "equations", f"use the unknown name {name}: did you mean {close[0]}, or else list it under parameters"
            )
    for key, listed in (("per_record", file.per_record), ("population", file.population)):
        for name in (name for name in listed if name not in used):
            raise _error(key, f"has the unknown parameter {shorten(name)}{likely(name, used)}")
    for name in {*file.per_record} & {*file.population}:
        raise _error("population", f"has {name}, which is under per_record too")
    for node in (node for lag in file.lags for node in (lag.mean, lag.spread) if node):
        prior = file.priors.get(node.name)
        if node.op == "neg" or (prior and prior.at(-1.0 if prior.bounded else 0.0) < -1e-12 * prior.width):
            raise _error(f"parameters.{node.name}" if prior else "delays", "gives a negative delay")


def parse_model(content: Mapping[str, Any], columns: Collection[str]) -> ModelFile:
    """A name of `columns` that is neither a state nor a parameter is an input."""
    for key in content.keys() - set(KEYS):
        raise InputError(f"The model has the unknown key {shorten(key)}{likely(key, KEYS)}.")
    equations, parameters = _section(content, "equations"), _section(content, "parameters")
    if len(equations) > MAX_STATES or not (equations or content.get("observe")):
        raise _error("equations", f"must give the rates of 1 to {MAX_STATES} states")
    for state in equations:
        if not state.isidentifier() or _DELAYED.fullmatch(state) or re.match(r"tau\d?$|_|t$|pi$", state):
            raise _error("equations", f"cannot have a state called {shorten(state)}")
    observed = _section(content, "observe")
    texts = " ".join(map(str, [*equations.values(), *observed.values()]))
    delays = sorted(
        {found[2] for word in re.findall(r"\w+", texts) if word not in columns and (found := _DELAYED.fullmatch(word))}
    )
    if len(delays) > MAX_MODEL_DELAYS:
        raise _error("equations", f"have more than the limit of {MAX_MODEL_DELAYS} delays")
    inputs = [column for column in columns if column not in {*parameters, *observed, *equations}]
    functions, doses = _section(content, "functions"), _section(content, "doses", equations)
    for name in functions.keys() & {*equations, *parameters, *columns, *tree.FUNCTIONS}:
        raise _error(f"functions.{name}", "needs a name of its own")
    if (start := content.get("start")) is not None and not _is_number(start):
        raise _error("start", f"must be a number, not {shorten(start)}")
    names, defined = _Names([*equations, *inputs], delays, functions), _section(content, "delays", delays)
    lags = tuple(_lag(name, defined[name], names) if name in defined else Lag.named(name) for name in delays)
    priors = {name: _prior(f"parameters.{name}", value) for name, value in parameters.items()}
    history: dict[str, Node | None] = {}
    for state, value in _section(content, "history", equations).items():
        if isinstance(value, str) and not _is_number(value):
            node = history[state] = None if value.strip() == FREE else names.read(f"history.{state}", value)
            if node and tree.variables(node):
                raise _error(f"history.{state}", "may read only parameters")
        else:
            history[state], priors[HISTORY + state] = (
                Node("constant", name=HISTORY + state),
                _prior(f"history.{state}", value),
            )
    nothing = {} if equations else {NO_STATE: Node("number")}
    file = ModelFile(
        {state: names.read(f"equations.{state}", text) for state, text in equations.items()} | nothing,
        priors,
        lags,
        {**history, **nothing},
        {column: _reading(column, observed, names, lags, equations) for column in observed},
        _listed(content, "per_record"),
        _listed(content, "population"),
        None if start is None else float(start),
        tuple(_dose(state, doses, names) for state in doses),
        tuple(name for name, kind in functions.items() if kind == BEND),
    )
    _check_functions(file, functions)
    _check_names(file, parameters, columns)
    return file
