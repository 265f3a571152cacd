"""The types of the settings as `fit` takes them. A test keeps their names equal to those of `Settings`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

_Names = str | Sequence[str]


class Keywords(TypedDict, total=False):
    """The settings that `fit` takes beyond its named arguments, for editors and type checkers."""

    data: _Names
    time: _Names
    dt: float
    states: _Names
    record: str
    long: Sequence[str]
    where: Mapping[str, Any]
    sheet: str
    encoding: str
    decimal: str
    date_order: str
    missing: _Names
    max_delays: int
    delays: float | Sequence[float]
    require: _Names | Mapping[str, _Names]
    forbid: _Names | Mapping[str, _Names]
    constants: Mapping[str, Sequence[float]]
    scale: str
    consider: _Names
    ignore: _Names
    holdout: float
    method: str
    device: Any
    sd: Mapping[str, str | float]
    window: Mapping[str, float]
    effort: float
    chains: int
    sweeps: int
    draws: int
    distributed: bool
    memory_mb: float
    out: str | Path | None
    overwrite: bool
    cutoff: float
    band: float
    filter_order: int
    stencil: int
    as_published: bool
    max_correlation: float
    shrink_window: bool
