"""TensorBoard: traces while the fit runs, and its results at the end."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from torchtide.engine.outcome import Monitor, Trace
from torchtide.errors import InputError
from torchtide.posterior.run import Run
from torchtide.report import text
from torchtide.report.canvas import histogram_edges
from torchtide.terms.library import Library
from torchtide.terms.tree import delay_name

_POINTS = 100  # of each trace; all sweeps are in draws.npz
_MAX_CHAINS, _MAX_WEIGHTS = 8, 24


def _verbatim(content: str) -> str:
    """Indented, so that Markdown shows the user's text as it is."""
    return textwrap.indent(content, "    ")


def _tag(library: Library, state: int, term: int) -> str:
    return f"{library.states[state]}: {library.names[term].replace('/', '÷')}"  # a slash would open a group


class Board(Monitor):
    def __init__(self, writer: SummaryWriter) -> None:
        if not hasattr(writer, "add_scalar"):
            raise InputError("The writer must be a SummaryWriter of TensorBoard.")
        self._writer = writer
        self._fits, self._stride, self._start, self._sweeps = 0, 1, 0, 0
        self._watched: dict[tuple[int, int], None] = {}

    def stage(self, name: str, steps: int | None = None) -> None:
        self._stride, self._start = max((steps or 0) // _POINTS, 2), self._sweeps
        self._writer.flush()

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        self._writer.add_scalar("search/log_evidence", log_evidence, self._fits)
        self._writer.add_scalar("search/model_size", size, self._fits)
        for slot, delay in enumerate(delays, 1):
            self._writer.add_scalar(f"search/{delay_name(slot)}", delay, self._fits)
        self._fits += 1

    def sampled(self, first_sweep: int, trace: Trace, library: Library) -> None:
        share = (trace.weights != 0).double().mean((0, 1))
        for state, term in (share > 0.2).nonzero().tolist()[: _MAX_WEIGHTS - len(self._watched)]:
            self._watched[state, term] = None
        series = {"model_size": (trace.weights != 0).sum((2, 3))}
        series |= {
            f"delay/{name}": own for name, own in zip(library.delay_names, trace.delays.unbind(-1), strict=False)
        }
        series |= {f"noise/{name}": own for name, own in zip(library.measured, trace.noise.unbind(-1), strict=False)}
        series |= {
            f"weights/{_tag(library, *entry)}": trace.weights[:, :, entry[0], entry[1]] for entry in self._watched
        }
        first, skip = self._start + first_sweep, -first_sweep % self._stride
        for tag, values in series.items():
            for row, chains in enumerate(values[skip :: self._stride, :_MAX_CHAINS].tolist()):
                for chain, value in enumerate(chains):
                    self._writer.add_scalar(f"{tag}/chain_{chain}", value, first + skip + row * self._stride)
        self._sweeps = first + len(trace.weights)
        for entry in self._watched:
            self._writer.add_scalar(
                f"inclusion_while_sampling/{_tag(library, *entry)}", float(share[entry]), self._sweeps
            )
        self._writer.flush()

    def done(self, result: Mapping[str, Any]) -> None:
        self._writer.add_text("equation", _verbatim(text.describe(result)), self._sweeps)
        for name, value in result["diagnostics"].items():
            self._writer.add_scalar(f"diagnostics/{name}", value, self._sweeps)
        self._writer.flush()

    def finish(self, run: Run, images: Mapping[str, bytes | str]) -> None:
        writer, step = self._writer, self._sweeps
        self.done(run.result)
        writer.add_text("settings", _verbatim(yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True)), 0)
        library, draws = run.library, run.draws
        samples = {
            f"delay_posterior/{name}": own for name, own in zip(library.delay_names, draws.delays.T, strict=True)
        }
        if run.is_given:
            constants = dict(zip(run.model.constant_names, draws.constants.T, strict=True))
            samples |= {f"parameter_posterior/{name}": constants[name] for name in run.model.unknowns}
        else:
            samples |= {f"weight_posterior/{_tag(library, *e)}": draws.weights[:, e[0], e[1]] for e in run.selected()}
            for state, rows in enumerate(run.result["equations"].values()):
                for term, row in enumerate(rows):
                    writer.add_scalar(f"inclusion/{_tag(library, state, term)}", row["pip"], step)
        for tag, values in samples.items():
            if len(values := values[values.isfinite() & (values != 0)].cpu()):
                writer.add_histogram(tag, values, step, bins=histogram_edges(values))  # type: ignore[arg-type]
        profile = run.result["delay_profile"] or {}
        for name, column in profile.items():  # a step is a candidate delay
            for number, value in enumerate(column):
                writer.add_scalar(f"delay_profile/{name}", value, number)
        for name, image in images.items():
            if isinstance(image, bytes):
                writer.add_image(f"figures/{name}", imread(io.BytesIO(image))[..., :3], step, dataformats="HWC")

    def close(self) -> None:
        self._writer.close()
