"""The figures of a report, in their order."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from torchtide.errors import survives
from torchtide.posterior.advice import explains_little
from torchtide.posterior.run import Run
from torchtide.report import marginals, paths, responses


class Kind(NamedTuple):
    draw: Callable[..., Figure]
    applies: Callable[[Run], bool] = lambda run: True


FIGURES = {
    "fit": Kind(paths.fit),
    "records": Kind(paths.records, lambda run: len(run.data.records) > 1),
    "step_response": Kind(responses.step_response, lambda run: any(not c.has_feedback for c in responses.shown(run))),
    "bode": Kind(responses.bode, lambda run: bool(responses.shown(run))),
    "delay": Kind(marginals.delay, lambda run: bool(run.result["delays"])),
    "curves": Kind(marginals.curves, lambda run: bool(run.result["curves"])),
    "priors": Kind(marginals.priors, lambda run: run.is_given),
    "inclusion": Kind(marginals.inclusion, lambda run: not run.is_given),
    "weights": Kind(marginals.weights, lambda run: any(row["sd"] for row in run.selected().values())),
    "stability": Kind(
        marginals.stability,
        lambda run: bool(run.result["delays"] and run.result["steady_states"]) and not explains_little(run.result),
    ),
    "residuals": Kind(paths.residuals),
    "forecast": Kind(paths.forecast),
    "phase": Kind(paths.phase),
}


def render_all(run: Run) -> dict[str, bytes | str]:
    """Each figure as a PNG, or the reason why it cannot be drawn."""
    images: dict[str, bytes | str] = {}
    for name, kind in FIGURES.items():
        with survives("This figure", partial(images.__setitem__, name)), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # glyphs that the font lacks
            if kind.applies(run):
                kind.draw(run).savefig(buffer := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
                images[name] = buffer.getvalue()
    return images
