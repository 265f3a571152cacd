"""Everything that a finished fit consists of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchtide.data.records import Dataset, Record
from torchtide.data.signals import Signal
from torchtide.methods.outcome import Draws, Path, Trace
from torchtide.terms.library import Entry, Library


@dataclass(frozen=True)
class Run:
    result: dict[str, Any]  # the content of result.json
    config: dict[str, Any]
    data: Dataset
    library: Library
    draws: Draws
    path: Path
    trace: Trace
    signals: Sequence[Signal]
    held_out: Record | None = None

    @property
    def end(self) -> float:
        return float(self.data.records[-1].times[-1])

    def selected(self) -> dict[Entry, dict[str, Any]]:
        return {
            (state, term): row
            for state, rows in enumerate(self.result["equations"].values())
            for term, row in enumerate(rows)
            if row["selected"]
        }
