"""The figures of a report, in their order."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchtide.change.track import delays_to_draw
from torchtide.errors import MAX_DELAYS, survives
from torchtide.posterior.advice import explains_little
from torchtide.posterior.run import Run
from torchtide.report import change, marginals, network, paths, responses, skill


class Kind(NamedTuple):
    draw: Callable[..., Figure]
    applies: Callable[[Run], bool] = lambda run: True


FIGURES = {
    "links": Kind(network.picture, lambda run: len(run.data.states) > 1 or len(run.result.links) > 1),
    "fit": Kind(paths.fit),
    "records": Kind(paths.records, lambda run: len(run.data.records) > 1),
    "step_response": Kind(responses.step_response, lambda run: any(not c.has_feedback for c in responses.shown(run))),
    "bode": Kind(responses.bode, lambda run: bool(responses.shown(run))),
    "delay": Kind(marginals.delay, lambda run: bool(run.result.delays) and not run.result.is_network),
    "track": Kind(change.of_a_run, lambda run: bool(delays_to_draw(run))),
    "curves": Kind(marginals.curves, lambda run: bool(run.result.curves)),
    "priors": Kind(marginals.priors, lambda run: run.is_given),
    "inclusion": Kind(marginals.inclusion, lambda run: not run.is_given),
    "weights": Kind(marginals.weights, lambda run: any(row["sd"] for row in run.selected().values())),
    "stability": Kind(
        marginals.stability,
        lambda run: (
            0 < len(run.result.delays) <= MAX_DELAYS
            and bool(run.result.steady_states)
            and not explains_little(run.result)
        ),
    ),
    "residuals": Kind(paths.residuals),
    "forecast": Kind(paths.forecast),
    "skill": Kind(skill.of_the_holdout, lambda run: bool(run.result.holdout)),
    "phase": Kind(paths.phase),
}


def as_png(draw: Callable[[], Figure]) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # of empty axes or missing glyphs, which no user can act on
        figure = draw()
        figure.set_dpi(110)
        # With a layout engine, savefig would draw everything twice.
        FigureCanvasAgg(figure).print_png(buffer := io.BytesIO(), metadata={"Software": None})
    return buffer.getvalue()


def render_all(run: Run) -> dict[str, bytes | str]:
    """Each figure as a PNG, or the reason why it cannot be drawn."""
    images: dict[str, bytes | str] = {}
    for name, kind in FIGURES.items():
        with survives("This figure", partial(images.__setitem__, name)):
            if kind.applies(run):
                images[name] = as_png(partial(kind.draw, run))
    return images
