"""The settings of a fit, checked; from keyword arguments, flags or a file."""

import contextlib
import difflib
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import yaml

from torchtide.errors import MAX_DELAYS, MAX_ENTRIES, InputError, shorten
from torchtide.textfiles import decode, read_bytes

RIVALS = ("second-order", "spread", "seasons", "trend", "counts", "slow-sensor", "memory", "curves", "drift")
_OF_A_SEARCH = {"terms", "delay_range", "max_delays", "delays", "require", "forbid", "constants", "scale", "consider",
                "ignore", "method"}  # fmt: skip
_OF_THE_PAPER = {"cutoff", "band", "filter_order", "stencil", "as_published", "max_correlation"}


@dataclass(frozen=True)
class Settings:
    """Each field is a config key, a keyword of `fit` and a flag. docs/reference.md explains them."""

    # What to read.
    data: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    dt: float | None = None
    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    record: str | None = None
    long: tuple[str, str] | None = None
    where: dict[str, str] = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    # What to look for.
    terms: tuple[Any, ...] = ()
    delay_range: tuple[float, float] | None = None
    max_delays: int | None = None  # one; or with the default terms, one for each input
    delays: tuple[float, ...] = ()
    require: dict[str, tuple[str, ...]] = field(default_factory=dict)
    forbid: dict[str, tuple[str, ...]] = field(default_factory=dict)
    constants: dict[str, tuple[float, float]] = field(default_factory=dict)
    scale: str = "auto"
    consider: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    model: dict[str, Any] | None = None  # the content of a model file
    holdout: float | None = None
    # How to run.
    method: str = "auto"
    seed: int = 0
    device: str | None = None
    chains: int = 4
    sweeps: int | None = None
    draws: int = 1000
    memory_mb: float = 256.0
    out: str | None = None
    overwrite: bool = False
    # The paper's method alone.
    cutoff: float | None = None
    band: float | None = None
    filter_order: int | None = None
    stencil: int | None = None
    as_published: bool | None = None
    max_correlation: float | None = None
    shrink_window: bool = True

    def weighs(self, rival: str) -> bool:
        """Rivals join the default terms. To terms that the user has given, they are added only on request."""
        return rival not in self.ignore and (rival in self.consider or self.terms in ((), ("@default",)))

    def as_plain(self) -> dict[str, Any]:
        """For a config file: only lists, mappings, numbers and text."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(item) for key, item in value.items()}
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("out", "overwrite")}
        return {name: plain(value) for name, value in values.items() if value not in (None, (), {})}


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _text(value: Any) -> str:
    if not isinstance(value, str | int | float | Path):
        raise ValueError("text")
    return str(value).strip()


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, _listed(value)))


def _two_columns(value: Any) -> tuple[str, ...]:
    if len(names := _texts(value)) != 2:
        raise ValueError("two columns: what was measured, and its value")
    return names


def _number(low: float, high: float, wanted: str) -> Callable[[Any], float]:
    def convert(value: Any) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high or isinstance(value, bool):
            raise ValueError(wanted)
        return number

    return convert


def _whole(low: int, high: int) -> Callable[[Any], int]:
    def convert(value: Any) -> int:
        wanted = f"a whole number from {low} to {high}"
        number = _number(low, high, wanted)(value)
        if not number.is_integer():
            raise ValueError(wanted)
        return int(value) if str(value).isdigit() else int(number)

    return convert


def _choice(*options: str) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value.strip() not in options:
            raise ValueError(" or ".join(map(repr, options)))
        return value.strip()

    return convert


def _flag(value: Any) -> bool:
    if str(value).lower() not in ("true", "false", "yes", "no"):
        raise ValueError("true or false")
    return str(value).lower() in ("true", "yes")


def _interval(least: float) -> Callable[[Any], tuple[float, float]]:
    def convert(value: Any) -> tuple[float, float]:
        wanted = f"two {'positive' if least else 'non-negative'} numbers, the lower first"
        ends = [*map(_number(least, 1e150, wanted), _listed(value))]
        if len(ends) != 2 or ends[0] > ends[1] or ends[1] == 0 or (least and ends[0] == ends[1]):
            raise ValueError(wanted)
        return ends[0], ends[1]

    return convert


def _mapping(convert: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def convert_all(value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise ValueError("a mapping from names to values")
        return {str(key): convert(item) for key, item in value.items()}

    return convert_all


def _rules(value: Any) -> dict[str, tuple[str, ...]]:
    """A mapping from states to terms, or a list of `term` and `state:term`. The state "" is every state."""
    if isinstance(value, Mapping):
        return _mapping(_texts)(value)
    pairs = [word.rpartition(":")[::2] for word in _texts(value)]
    return {own.strip(): tuple(term for state, term in pairs if state.strip() == own.strip()) for own, _ in pairs}


def _plain_model(value: Any, depth: int = 0) -> Any:
    """Only mappings, lists, numbers and text, so that it can be stored. model/file.py judges what it says."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping | list | tuple) and (
        depth > 3 or len(value) > (MAX_ENTRIES if depth < 2 else MAX_ENTRIES // 5)
    ):
        raise InputError(f"The model is nested too deep, or has a section past the limit of {MAX_ENTRIES} entries.")
    if isinstance(value, Mapping):
        return {str(key).strip(): _plain_model(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_model(item, depth + 1 + (depth > 1)) for item in value]
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return int(number) if number.is_integer() and abs(number) < 1e15 else number
    return None if value in (None, "", "null", "~") else str(value)


_positive = _number(1e-150, 1e150, "a positive number")
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("data", "time", "states", "inputs", "missing"), _texts),
    **dict.fromkeys(("record", "sheet", "encoding", "device", "out"), _text),
    **dict.fromkeys(("dt", "memory_mb", "cutoff", "band"), _positive),
    **dict.fromkeys(("overwrite", "shrink_window", "as_published"), _flag),
    **dict.fromkeys(("require", "forbid"), _rules),
    **dict.fromkeys(("consider", "ignore"), lambda value: tuple(map(_choice(*RIVALS), _listed(value)))),
    "model": lambda value: _plain_model(value if isinstance(value, Mapping) else _read(_text(value), "model file")),
    "long": _two_columns,
    "where": _mapping(_text),
    "decimal": _choice(".", ","),
    "date_order": _choice("dmy", "mdy"),
    "terms": lambda value: tuple(str(term) if isinstance(term, int | float) else term for term in _listed(value)),
    "delay_range": _interval(0),
    "max_delays": _whole(0, MAX_DELAYS),
    "delays": lambda value: tuple(sorted(set(map(_positive, _listed(value))))),
    "constants": _mapping(_interval(1e-150)),
    "scale": _choice("auto", "linear", "log"),
    "holdout": _number(0.01, 0.9, "a share of the record from 0.01 to 0.9"),
    "method": _choice("auto", "paper"),
    "seed": _whole(0, 2**63),
    "chains": _whole(1, 256),
    "sweeps": _whole(16, 100_000),
    "draws": _whole(20, 100_000),
    "filter_order": _whole(1, 10),
    "stencil": lambda value: int(_choice("3", "5", "7")(str(value))),
    "max_correlation": _number(0.5, 1, "a number from 0.5 to 1"),
}


def make_settings(values: Mapping[str, Any]) -> Settings:
    converted = {}
    for key, value in values.items():
        name = str(key).strip().replace("-", "_")
        if name not in _CONVERTERS:
            close = difflib.get_close_matches(name.lower(), list(_CONVERTERS), 1)
            raise InputError(f"There is no setting {shorten(key)}" + (f": did you mean {close[0]}?" if close else "."))
        if value is None or (isinstance(value, str) and value in ("", "null", "~")):
            continue
        try:
            converted[name] = _CONVERTERS[name](str(value) if name == "device" else value)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"The setting {name} must be {error}, not {shorten(value)}.") from None
    low, high = converted.get("delay_range", (0, 1))
    if low == high:  # a range of one value is a known delay
        converted.setdefault("delays", (converted.pop("delay_range")[0],))
    known = len(converted.get("delays", ()))
    if known > MAX_DELAYS:
        raise InputError(f"There are more known delays than the limit of {MAX_DELAYS}.")
    if known:
        converted["max_delays"] = max(converted.get("max_delays", 1), known)
    for rival in set(converted.get("consider", ())) & set(converted.get("ignore", ())):
        raise InputError(f"The rival {rival} is both to be considered and to be ignored.")
    if "model" in converted:
        for name in _OF_A_SEARCH & {name for name, value in converted.items() if value not in ((), {}, "auto")}:
            raise InputError(f"The setting {name} belongs to a discovery: with --model, the model file says it all.")
    if converted.get("method") != "paper":
        for name in _OF_THE_PAPER & {name for name, value in converted.items() if value}:
            raise InputError(f"The setting {name} belongs to --method paper.")
    return Settings(**converted)


def merge_settings(config: str | Path | None, given: dict[str, Any]) -> Settings:
    """What is given overrides the file; `time` and `dt` override each other."""
    given = {name: value for name, value in given.items() if value is not None}
    stored = read_config(config) if config else {}
    if given.keys() & {"time", "dt"}:
        stored = {name: value for name, value in stored.items() if name not in ("time", "dt")}
    if "model" in given:  # a discovery's config, with its edited model.yaml
        stored = {name: value for name, value in stored.items() if name not in _OF_A_SEARCH}
    return make_settings(stored | given)


class _TextLoader(yaml.BaseLoader):
    """Keeps every value as text, so that a column named `y` or `no` is not read as a truth value."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        for key in {key for key in keys if keys.count(key) > 1}:
            raise InputError(f"The file sets {shorten(key)} twice.")
        return super().construct_mapping(node, deep)


def _read(path: str | Path, what: str) -> dict[str, Any]:
    """A YAML, JSON or TOML file."""
    path = Path(path)
    text = decode(path, read_bytes(path))[0].replace("\u00a0", " ")
    try:
        values = tomllib.loads(text) if path.suffix == ".toml" else yaml.load(text.expandtabs(4), _TextLoader)
    except (yaml.YAMLError, tomllib.TOMLDecodeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else str(error).splitlines()[0]
        raise InputError(f"The {what} {path} is malformed ({cause}).") from None
    if not isinstance(values or {}, dict):
        raise InputError(f"The {what} {path} must hold lines of the form key: value.")
    return {key.strip().replace("-", "_"): value for key, value in (values or {}).items()}


def read_config(path: str | Path) -> dict[str, Any]:
    """The files that it names are looked for beside it first."""
    values, folder = _read(path, "config file"), Path(path).parent

    def found(name: str) -> str:
        return str(folder / name) if os.path.exists(folder / name) else name

    if values.get("data"):
        values["data"] = [*map(found, make_settings({"data": values["data"]}).data)]
    if values.get("model") and isinstance(values["model"], str):
        values["model"] = found(values["model"])
    return values
