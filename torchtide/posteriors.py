"""The posteriors of many records, as `fit_each` returns them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from torchtide import outputs
from torchtide.errors import InputError, survives
from torchtide.posterior import store
from torchtide.report import page, records
from torchtide.report.model_file import model_file
from torchtide.result import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY, _PAGE = "summary.csv", "report.html"


def _run_name(names: Sequence[str], number: int) -> str:
    """The number keeps apart the records whose names a file system would take for one."""
    place, name = f"{number + 1:0{len(str(len(names)))}}", re.sub(r"[^\w-]+", "_", names[number], flags=re.ASCII)[:60]
    return place if name in ("", str(number + 1)) else f"{place}-{name}"


def claim(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Make sure that saving these records here destroys nothing."""
    ours = (folder / _SUMMARY).is_file() and records.is_a_summary((folder / _SUMMARY).read_bytes())
    if ours and not overwrite:
        raise InputError(f"The folder {folder} already holds fits of records: choose another, or give --overwrite.")
    files = [folder / _SUMMARY, folder / _PAGE]
    outputs.check_outputs(files, files if ours else ())
    for number in range(len(names)):
        store.claim(folder / _run_name(names, number), overwrite)


def save_one(posterior: Posterior, folder: Path, names: Sequence[str], number: int, overwrite: bool) -> None:
    """Its page has no figures, which would take longer than its fit."""
    run, extras = posterior._run, {}
    for name, make in {_PAGE: lambda: page.page(run, {}), "model.yaml": lambda: model_file(run)}.items():
        with survives(name):
            extras[name] = make().encode()
    store.save(run, folder / _run_name(names, number), overwrite, extras)


class Posteriors(Sequence[Posterior | None]):
    """A posterior for each record, in their order; None for one that could not be fitted. Print it for a table."""

    def __init__(self, names: Sequence[str], results: Sequence[Posterior | str]) -> None:
        self.names, self._results = list(names), list(results)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Posterior | None: ...
    @overload
    def __getitem__(self, index: slice) -> "Posteriors": ...
    def __getitem__(self, index: int | slice) -> "Posterior | Posteriors | None":
        if isinstance(index, slice):
            return Posteriors(self.names[index], self._results[index])
        return None if isinstance(result := self._results[index], str) else result

    def __repr__(self) -> str:
        return records.describe(self.to_table())

    def to_table(self) -> list[dict[str, Any]]:
        """A row for each record, ready for `pandas.DataFrame`: its verdict, its delays, its equation or its error."""
        results = [result if isinstance(result, str) else result._run.result for result in self._results]
        return records.rows(self.names, results)

    def plot(self) -> "Figure":
        """All delays with their 95% intervals."""
        from torchtide.report.record_delays import delays  # Matplotlib is slow to import

        return delays(self.to_table())

    def write_summary(self, folder: Path) -> None:
        from torchtide.report.figures import as_png

        table, images = self.to_table(), list[bytes | str]()
        for number, (row, posterior) in enumerate(zip(table, self, strict=True)):
            row["run"] = None if posterior is None else _run_name(self.names, number)
        with survives("The figure of the delays", images.append):
            images.append(as_png(self.plot))
        files = {
            folder / _PAGE: records.summary_page(table, images[0]).encode(),
            folder / _SUMMARY: records.as_csv(table),
        }
        outputs.write_files(files, may_replace=files)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write summary.csv, one page for all, and a run folder for each record, which `load` opens."""
        claim(Path(folder), self.names, overwrite)
        for number, posterior in enumerate(self):
            if posterior is not None:
                save_one(posterior, Path(folder), self.names, number, overwrite)
        self.write_summary(Path(folder))
