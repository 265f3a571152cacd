"""A whole run folder: the stored run, its model file, its report and its TensorBoard log."""

import threading
from contextlib import suppress
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from torchtide import outputs
from torchtide.errors import InputError, survives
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
        self.folder, self._is_new, self._has_failed = folder, not folder.exists(), False
        self._earlier_logs = self._logs()  # of the run that this one replaces
        self._hook, threading.excepthook = threading.excepthook, self._thread_failed
        try:
            with outputs.writing(folder):
                super().__init__(SummaryWriter(str(folder), flush_secs=2, max_queue=1000, filename_suffix=_SUFFIX))
        except InputError:
            self._has_failed = True
            self.close()
            raise

    def _logs(self) -> set[Path]:
        return set(self.folder.glob(f"events.out.tfevents.*{_SUFFIX}"))

    def _thread_failed(self, failure: threading.ExceptHookArgs) -> None:
        """TensorBoard's thread raises its error again at the next write, so it needs no traceback of its own."""
        if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
            self._hook(failure)

    def write(self, run: Run, overwrite: bool) -> None:
        images, extras = figures.render_all(run), {}
        for name, make in {
            "report.html": lambda: page.page(run, images),
            "model.yaml": lambda: model_file(run),
            "links.csv": lambda: links_csv(run.result),
        }.items():
            with survives(name):
                extras[name] = make().encode()
        try:
            store.save(run, self.folder, overwrite, extras)
        except BaseException:
            self._has_failed = True
            raise
        for path in self._earlier_logs:
            with survives(f"Room for the new log, by deleting {path.name},"):
                path.unlink(missing_ok=True)
        with survives("The TensorBoard log"):
            self.finish(run, images)

    def close(self) -> None:
        """After a failed save the log goes too, so that nothing is left behind."""
        with suppress(OSError):  # a write has already told of it
            if hasattr(self, "_writer"):
                super().close()
        threading.excepthook = self._hook
        if self._has_failed:
            for path in self._logs() - self._earlier_logs:
                path.unlink()
            if self._is_new:
                outputs.remove_if_empty(self.folder)
