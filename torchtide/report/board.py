"""TensorBoard: traces while the fit runs, and its results at the end."""

import io
import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence

import yaml
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from torchtide.engine.outcome import Monitor, Trace
from torchtide.errors import InputError
from torchtide.model.model import Model
from torchtide.posterior.result import Result
from torchtide.posterior.run import Run
from torchtide.report import text
from torchtide.report.canvas import histogram_edges
from torchtide.terms.tree import delay_name

_POINTS = 100  # of each trace; all sweeps are in draws.npz
_MAX_CHAINS, _MAX_WEIGHTS, _MAX_HISTOGRAMS = 8, 24, 300
# What the tab "Custom Scalars" opens on. Each chart has the tags that match its pattern.
_LAYOUT = {
    "The search": {
        "Delays of the leading model": ["Multiline", ["^search/tau"]],
        "Log evidence of the leading model": ["Multiline", ["^search/log_evidence$"]],
    },
    "The sampler": {
        "Delays, by chain": ["Multiline", ["^delay/", "^sweeps/tau"]],
        "Number of terms, by chain": ["Multiline", ["^model_size/", "^sweeps/model_size/"]],
    },
}
# These are on other scales than the search's log evidence, so they do not share its name.
_OWN_NAMES = {
    "diagnostics/log_evidence": "diagnostics/gain_over_the_empty_equation",
    "delay_profile/log_evidence": "delay_profile/best_score",
}


def _verbatim(content: str) -> str:
    """Indented, so that Markdown shows the user's text as it is."""
    return textwrap.indent(content, "    ")


def _tag(state: str, term: str) -> str:
    return f"{state}: {term.replace('/', '÷')}"  # a slash would open a group


class Board(Monitor):
    def __init__(self, writer: SummaryWriter) -> None:
        if not hasattr(writer, "add_scalar"):
            raise InputError("The writer must be a SummaryWriter of TensorBoard.")
        self._writer = writer
        self._fits, self._stride, self._start, self._sweeps = 0, 1, 0, 0
        self._watched: dict[str, None] = {}  # the tags of the weights that have traces
        self._leader, self._delay_count = (-math.inf, list[float](), 0), 0
        self._swept = Counter[str]()
        writer.add_custom_scalars(_LAYOUT)

    def stage(self, name: str, steps: int | None = None) -> None:
        """Each stage has a leader of its own, since the evidences of two engines need not be on one scale."""
        self._stride, self._start = max((steps or 0) // _POINTS, 2), self._sweeps
        self._leader = (-math.inf, [], 0)
        self._writer.add_text("stage", name, self._fits)
        self._writer.flush()

    def _leading_delays(self, delays: Sequence[float]) -> None:
        """A delay that the leader has lost shows as a gap."""
        self._delay_count = max(self._delay_count, len(delays))
        for slot, delay in itertools.zip_longest(range(1, self._delay_count + 1), delays, fillvalue=math.nan):
            self._writer.add_scalar(f"search/{delay_name(int(slot))}", delay, self._fits)

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        if log_evidence > self._leader[0]:
            self._leader = log_evidence, list(delays), size
        self._writer.add_scalar("search/log_evidence", self._leader[0], self._fits)
        self._writer.add_scalar("search/model_size", self._leader[2], self._fits)
        self._leading_delays(self._leader[1])
        self._fits += 1

    def swept(self, values: Mapping[str, Sequence[float]]) -> None:
        for name, chains in itertools.islice(values.items(), _MAX_WEIGHTS):
            for chain, value in enumerate(chains[:_MAX_CHAINS]):
                self._writer.add_scalar(f"sweeps/{name.replace('/', '÷')}/chain_{chain}", value, self._swept[name])
        self._swept.update(values.keys())

    def sampled(self, first_sweep: int, trace: Trace, model: Model) -> None:
        library, share = model.library, (trace.weights != 0).double().mean((0, 1))
        # One fit may sample several libraries, in which a term has different places, so it is known by its tag.
        entries = share.nonzero().tolist() if library.allowed else ()
        places = {_tag(library.states[s], library.names[k]): (s, k) for s, k in entries}
        for tag, place in places.items():
            if len(self._watched) < _MAX_WEIGHTS and share[place] > 0.2:
                self._watched[tag] = None
        watched = {tag: places[tag] for tag in self._watched if tag in places}
        series = {"model_size": (trace.weights != 0).sum((2, 3))} if library.allowed else {}
        named = {
            "delay": zip(library.delay_names, trace.delays.unbind(-1), strict=False),
            "noise": zip((reading.column for reading in model.readings), trace.noise.unbind(-1), strict=False),
            "parameter": (
                (model.label(name), values)
                for name, values in zip(model.constant_names, trace.constants.unbind(-1), strict=False)
                if model.is_inferred(name)
            ),
            "weights": ((tag, trace.weights[:, :, state, term]) for tag, (state, term) in watched.items()),
        }
        for group, pairs in named.items():
            present = ((name, values) for name, values in pairs if values.isfinite().double().mean() > 0.2)
            series |= {f"{group}/{name}": values for name, values in itertools.islice(present, _MAX_WEIGHTS)}
        first, skip = self._start + first_sweep, -first_sweep % self._stride
        for tag, values in series.items():
            for row, chains in enumerate(values[skip :: self._stride, :_MAX_CHAINS].tolist()):
                for chain, value in enumerate(chains):
                    if not math.isnan(value):
                        self._writer.add_scalar(f"{tag}/chain_{chain}", value, first + skip + row * self._stride)
        self._sweeps = first + len(trace.weights)
        for tag in self._watched:
            inclusion = float(share[watched[tag]]) if tag in watched else 0.0
            self._writer.add_scalar(f"inclusion_while_sampling/{tag}", inclusion, self._sweeps)
        self._writer.flush()

    def done(self, result: Result) -> None:
        self._writer.add_text("equation", _verbatim(text.describe(result)), self._sweeps)
        if self._fits and not result.is_network:  # the answer, which weighs all fits, is the last leader
            self._leading_delays([row["mean"] for row in result.delays.values()])
        for name, value in result.diagnostics.items():
            log = self._writer.add_text if isinstance(value, str) else self._writer.add_scalar
            log(_OWN_NAMES.get(tag := f"diagnostics/{name}", tag), value, self._sweeps)
        self._writer.flush()

    def finish(self, run: Run, images: Mapping[str, bytes | str]) -> None:
        writer, step = self._writer, self._sweeps
        self.done(run.result)
        writer.add_text("settings", _verbatim(yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True)), 0)
        library, draws = run.library, run.draws
        samples = {
            f"delay_posterior/{name}": draws_of_delay
            for name, draws_of_delay in zip(library.delay_names, draws.delays.T, strict=True)
        }
        constants = run.named_constants()
        samples |= {f"parameter_posterior/{run.model.label(name)}": constants[name] for name in run.model.unknowns}
        if library.allowed:
            for state, term in run.selected():
                tag = _tag(library.states[state], library.names[term])
                samples[f"weight_posterior/{tag}"] = draws.weights[:, state, term]
            for name, rows in run.result.equations.items():
                for row in rows:
                    writer.add_scalar(f"inclusion/{_tag(name, row['term'])}", row["pip"], step)
        for tag, values in itertools.islice(samples.items(), _MAX_HISTOGRAMS):
            if len(values := values[values.isfinite() & (values != 0)].cpu()):
                writer.add_histogram(tag, values, step, bins=histogram_edges(values))  # type: ignore[arg-type]
        profile = run.result.delay_profile or {}
        for name, column in profile.items():  # a step is a candidate delay
            for number, value in enumerate(column):
                writer.add_scalar(_OWN_NAMES.get(tag := f"delay_profile/{name}", tag), value, number)
        for name, image in images.items():
            if isinstance(image, bytes):
                writer.add_image(f"figures/{name}", imread(io.BytesIO(image))[..., :3], step, dataformats="HWC")

    def close(self) -> None:
        self._writer.close()
