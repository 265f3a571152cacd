"""A whole run folder: the stored run, its model file, its report and its TensorBoard log."""

from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from torchtide.errors import survives
from torchtide.posterior import store
from torchtide.posterior.run import Run
from torchtide.report import figures, page
from torchtide.report.board import Board
from torchtide.report.model_file import model_file
from torchtide.report.network import links_csv

_SUFFIX = ".torchtide"  # marks our event files, the only ones that a later run may remove


class RunFolder(Board):
    """Logs the fit while it runs, and is then given the run."""

    def __init__(self, folder: Path) -> None:
        self._stale = list(folder.glob(f"events.out.tfevents.*{_SUFFIX}"))  # of the run that this one replaces
        super().__init__(SummaryWriter(str(folder), flush_secs=2, max_queue=1000, filename_suffix=_SUFFIX))
        self.folder = folder

    def write(self, run: Run, overwrite: bool) -> None:
        images, extras = figures.render_all(run), {}
        for name, make in {
            "report.html": lambda: page.page(run, images),
            "model.yaml": lambda: model_file(run),
            "links.csv": lambda: links_csv(run.result),
        }.items():
            with survives(name):
                extras[name] = make().encode()
        store.save(run, self.folder, overwrite, extras)
        for path in self._stale:
            with survives(f"Room for the new log, by deleting {path.name},"):
                path.unlink(missing_ok=True)
        with survives("The TensorBoard log"):
            self.finish(run, images)
