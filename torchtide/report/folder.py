"""A whole run folder: the stored run, its model file, its report and its TensorBoard log."""

from pathlib import Path

from torchtide.errors import survives
from torchtide.posterior import store
from torchtide.posterior.run import Run
from torchtide.report import figures, page
from torchtide.report.board import Board
from torchtide.report.model_file import model_file


class RunFolder(Board):
    """Logs the fit while it runs, and is then given the run."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.folder = folder

    def write(self, run: Run, overwrite: bool) -> None:
        images, extras = figures.render_all(run), {}
        for name, make in {
            "report.html": lambda: page.page(run, images),
            "model.yaml": lambda: model_file(run),
        }.items():
            with survives(name):
                extras[name] = make().encode()
        store.save(run, self.folder, overwrite, extras)
        with survives("The TensorBoard log"):
            self.finish(run, images)
