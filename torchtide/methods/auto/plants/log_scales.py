"""Plants whose errors grow with an output's height over a floor."""

import math
from collections.abc import Sequence

from torchtide.engine.plant.experiment import LogScale
from torchtide.engine.plant.fit import PlantFit, climb
from torchtide.engine.plant.plant import Plant
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.plants.setting import Setting
from torchtide.methods.auto.tuning import CARRIES_WEIGHT
from torchtide.model.form import Form
from torchtide.prepare.scales import floor_offsets


def offsets_on_offer(forms: Forms) -> list[list[float]]:
    """For each output; none unless the smoother has put it on a log scale, and it is no count.

    A smoother's errors are largest just after an input steps, which puts its floor too low. So others are offered too.
    """
    smoothed, data, found = forms.smoothed(Form()), forms.data, []
    for state, law, offset in zip(data.states, smoothed.laws, smoothed.offsets, strict=True):
        seen = (column := data.column(state))[column.isfinite()]
        offers = [0.0, *floor_offsets(seen).tolist()] if offset and smoothed.floors else [0.0]
        found.append([offer for offer in offers if law == "lognormal" and seen.min() + offer > 0])
    return found


def _best_scale(leader: PlantFit, undisturbed: PlantFit, output: int, offsets: Sequence[float]) -> LogScale | None:
    """A floor must clearly beat the true zero."""

    def score(scale: LogScale) -> float:
        scales = [scale if k == output else None for k in range(leader.plant.outputs)]
        plant = Plant(leader.plant.experiment.on_log_scales(scales), leader.form, leader.plant.parts)
        fit = climb(plant, leader.standard[None], -math.inf)
        return fit.log_evidence - CARRIES_WEIGHT * bool(scale.offset) if fit else -math.inf

    return max((LogScale(undisturbed.levels(output) + offset, offset) for offset in offsets), key=score, default=None)


def on_the_log_scale(
    setting: Setting, fits: Sequence[PlantFit], offsets: Sequence[Sequence[float]]
) -> tuple[Setting, list[PlantFit]]:
    """The setting on that scale, and of the linear scale's `fits` the best with and without a dead time."""
    fits = [fit for fit in fits if not fit.form.nonlinear_rate] or fits  # its response is no free run
    # Beside a slow disturbance, the level of a response is hardly determined.
    undisturbed = next((fit for fit in fits if not fit.form.baseline), fits[0])
    scales = [_best_scale(fits[0], undisturbed, output, offers) for output, offers in enumerate(offsets)]
    other_side = [fit for fit in fits if bool(fit.lengths) != bool(fits[0].lengths)]
    return setting.changed(lambda experiment: experiment.on_log_scales(scales)), [fits[0], *other_side[:1]]
