"""The settings of a fit, checked; from keyword arguments, flags or a file."""

import difflib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchtide import convert
from torchtide.errors import MAX_DELAYS, InputError, shorten
from torchtide.textfiles import read_mapping

RIVALS = ("second-order", "spread", "seasons", "trend", "counts", "slow-sensor", "memory", "curves", "drift")
_READING, _SEARCH, _JUDGING = "what to read", "what to look for", "what else to fit and test"
_RUNNING, _PAPER = "how to run", "the paper's method"
_SEVERAL: dict[str, Any] = {"nargs": "+"}
_REPEATED: dict[str, Any] = {"nargs": "+", "action": "extend"}


def _setting(group: str, default: Any, check: Callable[[Any], Any], metavar: Any, about: str = "", **flag: Any) -> Any:
    """`metavar`, `about` and `flag` are for argparse."""
    metadata = {"group": group, "check": check, "flag": {"metavar": metavar, "help": about or None, **flag}}
    return field(default_factory=lambda: default.copy() if isinstance(default, dict) else default, metadata=metadata)


def _number_or_name(value: Any) -> float | str:
    try:
        float(value)
    except (TypeError, ValueError):
        return convert.text(value)
    return convert.positive(value)


@dataclass(frozen=True)
class Settings:
    """Each field is a config key, a keyword of `fit` and a flag. docs/reference.md explains them."""

    # fmt: off
    data: tuple[str, ...] = _setting(
        "", (), convert.texts, "DATA", "text tables, xlsx, Parquet, npy or npz: records of one system", nargs="*")
    time: tuple[str, ...] = _setting(
        _READING, (), convert.texts, "COL", "the time column; or year and month; or date and clock time", **_SEVERAL)
    dt: float | None = _setting(
        _READING, None, convert.positive, "STEP", "the time between rows, where there is no time column")
    states: tuple[str, ...] = _setting(
        _READING, (), convert.texts, "COL", "columns to find equations for (default: all numeric ones)", **_SEVERAL)
    inputs: tuple[str, ...] = _setting(
        _READING, (), convert.texts, "COL", "columns that drive the system from outside", **_SEVERAL)
    record: str | None = _setting(_READING, None, convert.text, "COL", "a column that tells stacked records apart")
    long: tuple[str, str] | None = _setting(
        _READING, None, convert.two_columns, ("NAME", "VALUE"),
        "for one measurement in a row: what it is, and its value", nargs=2)
    where: dict[str, str] = _setting(
        _READING, {}, convert.mapping(convert.text), "COL=VALUE", "keep only these rows", **_REPEATED)
    sheet: str | None = _setting(_READING, None, convert.text, "NAME", "the sheet of a workbook")
    encoding: str | None = _setting(_READING, None, convert.text, "NAME", "the code page of a file that is not Unicode")
    decimal: str | None = _setting(
        _READING, None, convert.choice(".", ","), "MARK", "the decimal mark, where the file leaves it open")
    date_order: str | None = _setting(
        _READING, None, convert.choice("dmy", "mdy"), "dmy|mdy", "where the dates leave it open")
    missing: tuple[str, ...] = _setting(
        _READING, (), convert.texts, "TEXT", "more spellings of a missing value", **_SEVERAL)

    terms: tuple[Any, ...] = _setting(
        _SEARCH, (), convert.terms, "TERM",
        "candidates such as x 'sin(x_tau)', or families such as @polynomial:3", **_REPEATED)
    delay_range: tuple[float, float] | None = _setting(
        _SEARCH, None, convert.interval(0), ("LO", "HI"), "in the units of the time column", nargs=2)
    max_delays: int | None = _setting(
        _SEARCH, None, convert.whole(0, MAX_DELAYS), "K",
        f"at most this many delays, 0 to {MAX_DELAYS} (default 1, or one for each input)")
    delays: tuple[float, ...] = _setting(_SEARCH, (), convert.delays, "TAU", "delays that are known", **_SEVERAL)
    require: dict[str, tuple[str, ...]] = _setting(
        _SEARCH, {}, convert.rules, "[STATE:]TERM", "terms that must be in", **_REPEATED)
    forbid: dict[str, tuple[str, ...]] = _setting(
        _SEARCH, {}, convert.rules, "[STATE:]TERM", "terms that must be out", **_REPEATED)
    constants: dict[str, tuple[float, float]] = _setting(
        _SEARCH, {}, convert.mapping(convert.interval(1e-150)), "NAME=LO:HI",
        "plausible ranges for constants inside terms", **_REPEATED)
    scale: str = _setting(
        _SEARCH, "auto", convert.choice("auto", "linear", "log"), "auto|linear|log",
        "log is for noise that grows with the level")
    sd: dict[str, str | float] = _setting(
        _SEARCH, {}, convert.mapping(_number_or_name), "COL=SD", "known errors: a column of them, or a number",
        **_REPEATED)
    window: dict[str, float] = _setting(
        _SEARCH, {}, convert.mapping(convert.positive), "COL=LENGTH", "each value is a mean over so long before it",
        **_REPEATED)
    consider: tuple[str, ...] = _setting(
        _SEARCH, (), convert.choices(*RIVALS), "RIVAL",
        f"weigh these beside your own terms: {', '.join(RIVALS)}", **_REPEATED)
    ignore: tuple[str, ...] = _setting(
        _SEARCH, (), convert.choices(*RIVALS), "RIVAL", "do not weigh these beside the default terms", **_REPEATED)
    model: dict[str, Any] | None = _setting(
        _JUDGING, None, convert.model, "FILE", "fit this model of your own, and search for no other")
    holdout: float | None = _setting(
        _JUDGING, None, convert.number(0.01, 0.9, "a share of the record from 0.01 to 0.9"), "SHARE",
        "leave out the end (default 0.2) and test the forecast on it", nargs="?", const="0.2")
    method: str = _setting(_SEARCH, "auto", convert.choice("auto", "paper"), "auto|paper", "auto (default), or BayTiDe")

    seed: int = _setting(_RUNNING, 0, convert.whole(0, 2**63), "N")
    device: str | None = _setting(
        _RUNNING, None, lambda value: convert.text(str(value)), "DEV", "a torch device (default cpu)")
    effort: float = _setting(
        _RUNNING, 1.0, convert.number(0.1, 100, "a number from 0.1 to 100"), "TIMES",
        "multiplies the budget of the search (default 1)")
    chains: int = _setting(_RUNNING, 4, convert.whole(1, 256), "N")
    sweeps: int | None = _setting(
        _RUNNING, None, convert.whole(16, 100_000), "N", "of the Gibbs sampler, for each chain")
    draws: int = _setting(_RUNNING, 1000, convert.whole(20, 100_000), "N", "posterior draws to keep (default 1000)")
    distributed: bool = _setting(
        _RUNNING, False, convert.flag, "true|false",
        "share the series among the processes of torchrun (the command does by default)")
    memory_mb: float = _setting(
        _RUNNING, 256.0, convert.positive, "MB", "for the libraries of candidate delays, and for --each (default 256)")
    out: str | None = _setting(_RUNNING, None, convert.text, "DIR", "the run folder (default: a new one under runs/)")
    overwrite: bool = _setting(
        _RUNNING, False, convert.flag, None, "replace the run in that folder", action="store_const", const=True)

    cutoff: float | None = _setting(
        _PAPER, None, convert.positive, "FREQ", "of the filter on the states, in cycles per unit of time")
    band: float | None = _setting(
        _PAPER, None, convert.positive, "FREQ", "the cutoff of the filter that the library and the derivative share")
    filter_order: int | None = _setting(
        _PAPER, None, convert.whole(1, 10), "N", "of the Butterworth filters (default 4; the authors use 2)")
    stencil: int | None = _setting(
        _PAPER, None, lambda value: int(convert.choice("3", "5", "7")(str(value))), "3|5|7",
        "points of the derivative (default 5; the authors use 7)")
    as_published: bool | None = _setting(
        _PAPER, None, convert.flag, "true|false", "no shared filter, and every row", nargs="?", const="true")
    max_correlation: float | None = _setting(
        _PAPER, None, convert.number(0.5, 1, "a number from 0.5 to 1"), "R",
        "drop candidates that are more correlated than this")
    shrink_window: bool = _setting(
        _PAPER, True, convert.flag, "true|false", "drop delays that become impossible (default true)")
    # fmt: on

    @property
    def has_a_dead_time_for_each_path(self) -> bool:
        """A number of delays that the user gives, or that their terms imply, holds for all outputs together."""
        return self.max_delays is None and not self.terms

    def weighs(self, rival: str) -> bool:
        """Rivals join the default terms. To terms that the user has given, they are added only on request."""
        return rival not in self.ignore and (rival in self.consider or not self.terms)

    def as_plain(self) -> dict[str, Any]:
        """For a config file: only lists, mappings, numbers and text."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(item) for key, item in value.items()}
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        values = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("out", "overwrite", "distributed")
        }
        return {name: plain(value) for name, value in values.items() if value not in (None, (), {})}


_CHECKS = {setting.name: setting.metadata["check"] for setting in fields(Settings)}
READING_SETTINGS, _OF_A_SEARCH, _OF_THE_PAPER = (
    {setting.name for setting in fields(Settings) if setting.metadata["group"] == group}
    for group in (_READING, _SEARCH, _PAPER)
)


def _with_windows(model: dict[str, Any], windows: Mapping[str, Any]) -> dict[str, Any]:
    """A model file has them as keys under `observe`. Sections of a wrong form are left to its parser."""
    for column, value in windows.items():
        if isinstance(observed := model.get("observe") or {}, dict) and isinstance(
            own := observed.get(column) or {}, dict
        ):
            if own.get("window", value) != value:
                raise InputError(f"The setting window of {column} differs from the model's observe.{column}.window.")
            model = model | {"observe": observed | {column: own | {"window": value}}}
    return model


def make_settings(values: Mapping[str, Any]) -> Settings:
    converted = {}
    for key, value in values.items():
        name = str(key).strip().replace("-", "_")
        if name not in _CHECKS:
            close = difflib.get_close_matches(name.lower(), list(_CHECKS), 1)
            raise InputError(f"There is no setting {shorten(key)}" + (f": did you mean {close[0]}?" if close else "."))
        if value is None or (isinstance(value, str) and value in ("", "null", "~")):
            continue
        try:
            converted[name] = _CHECKS[name](value)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"The setting {name} must be {error}, not {shorten(value)}.") from None
    if converted.get("terms") == ("@default",):
        del converted["terms"]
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
        converted["model"] = _with_windows(converted["model"], converted.pop("window", {}))
        for name in _OF_A_SEARCH - {"sd"} & {
            name for name, value in converted.items() if value not in ((), {}, "auto")
        }:
            raise InputError(f"The setting {name} belongs to a discovery: with --model, the model file says it all.")
    if converted.get("method") != "paper":
        # Every stored config has shrink_window, whose default is true.
        for name in _OF_THE_PAPER & {name for name, value in converted.items() if value} - {"shrink_window"}:
            raise InputError(f"The setting {name} belongs to --method paper.")
    return Settings(**converted)


def merge_settings(config: str | Path | None, given: dict[str, Any]) -> Settings:
    """What is given overrides the file; `time` and `dt` override each other."""
    given = {name: value for name, value in given.items() if value is not None}
    stored = read_config(config) if config else {}
    if given.keys() & {"time", "dt"}:
        stored = {name: value for name, value in stored.items() if name not in ("time", "dt")}
    if "model" in given:  # a discovery's config, with its edited model.yaml
        stored = {name: value for name, value in stored.items() if name not in _OF_A_SEARCH - {"sd", "window"}}
    return make_settings(stored | given)


def read_config(path: str | Path) -> dict[str, Any]:
    """The files that it names are looked for beside it first."""
    values, folder = read_mapping(path, "config file"), Path(path).parent

    def found(name: str) -> str:
        return str(folder / name) if os.path.exists(folder / name) else name

    if values.get("data"):
        values["data"] = [*map(found, make_settings({"data": values["data"]}).data)]
    if values.get("model") and isinstance(values["model"], str):
        values["model"] = found(values["model"])
    return values
