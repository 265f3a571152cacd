"""The plants that have been fitted to some outputs on one scale: the best fit of each form."""

import math
from collections import defaultdict
from collections.abc import Sequence

from torch import Generator, Tensor

from torchtide.engine.importance import Effort
from torchtide.engine.plant.fit import PlantFit, climb, log_posterior, sampled
from torchtide.engine.plant.plant import Plant
from torchtide.engine.plant.response import section_logs
from torchtide.methods.auto.plants.paths import Guess
from torchtide.methods.auto.plants.setting import Setting
from torchtide.methods.auto.tuning import (
    CARRIES_WEIGHT,
    DRAW_ROUNDS,
    FEW_DRAWS,
    IN_REACH,
    MOST_POLES_WITH_A_NONLINEAR_RATE,
    NEAR_PLANT,
    PLANT_DRAWS,
    SAMPLED_CELLS,
    STARTS,
)
from torchtide.model.form import Form
from torchtide.model.priors import EDGE

EFFORT = Effort(batch=PLANT_DRAWS, rounds=DRAW_ROUNDS, enough=PLANT_DRAWS)


class PlantPool:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.experiment, self.prior = setting, setting.experiment, setting.parts.dead_time
        self.fits, self.tried, self.count = dict[Form, PlantFit](), dict[Form, float](), 0

    @property
    def ranked(self) -> list[PlantFit]:
        return sorted(self.fits.values(), key=lambda fit: -fit.log_evidence)

    def _plant(self, form: Form) -> Plant:
        return Plant(self.setting.readings.get(form.raw_inputs, self.experiment), form, self.setting.parts)

    def _is_allowed(self, form: Form) -> bool:
        # Only the plainest plant may pass an input on at once. In a closed loop that would be the controller's inverse.
        plain = not (
            form.dead_times or form.valve or form.nonlinear_rate or form.integrator or self.setting.is_controlled
        )
        if form.zeros > form.order or (form.zeros == form.order and not plain):
            return False
        # A nonlinear rate reads the measured output for the state, and enters one set of poles.
        several = form.paths or len(self.experiment.data.states) > 1
        if form.nonlinear_rate and (form.bend or several or form.order > MOST_POLES_WITH_A_NONLINEAR_RATE):
            return False
        return len({*form.known_dead_times} or form.dead_times) <= self.setting.slots and self.setting.admits(form)

    def _starts(self, plant: Plant, guesses: Sequence[Guess], parent: PlantFit | None) -> Tensor:
        """(guesses, size): their standard values. What a guess does not say is as in the `parent`."""
        (mean, sd), standard = plant.pole_prior, self.experiment.centre.new_zeros(len(guesses), plant.size)
        parts, before = plant.split(standard), parent.plant.split(parent.standard[None]) if parent else {}
        for name, part in before.items():
            if part.shape[1:] == parts[name].shape[1:]:
                parts[name].copy_(part)
        logs = mean.new_tensor([[value for poles in one.poles for value in section_logs(poles)] for one in guesses])
        parts["poles"].copy_((logs.view(parts["poles"].shape) - mean) / sd)
        lengths = [[self.prior.standard(one.dead_times[k]) for k in plant.form.dead_times] for one in guesses]
        parts["dead_times"][..., 0] = mean.new_tensor(lengths).clamp(-EDGE / 2, EDGE / 2)  # a prior is flat at its edge
        return standard

    def _best(self, like: Form) -> float:
        """The best evidence among the plants that, like this form, have a dead time or have none.

        Shared poles may lead only because the paths' own orders are yet to be found, so they end no climb of paths.
        """
        side = [fit for form, fit in self.fits.items() if bool(form.dead_times) == bool(like.dead_times)]
        return max((fit.log_evidence for fit in side if fit.form.paths or not like.paths), default=-math.inf)

    def fit(self, guesses: list[Guess], parent: PlantFit | None, rival: float = -math.inf) -> None:
        """Climbs each form's best guesses. One that is far behind the best fit, or a `rival`, stops."""
        level = parent.log_evidence if parent else -math.inf
        by_form = defaultdict[Form, list[Guess]](list)
        for guess in guesses:
            by_form[self.setting.form_of(guess)].append(guess)
        for form in by_form:
            if parent and self._best(parent.form) > level + 2 * NEAR_PLANT:  # its other neighbours are as far behind
                break
            if not self._is_allowed(form) or (form in self.tried and level < self.tried[form] + IN_REACH):
                continue
            plant, self.tried[form] = self._plant(form), level
            starts = self._starts(plant, by_form[form], parent)
            if len(starts := starts.unique(dim=0) if plant.size else starts[:1]) > STARTS:
                starts = starts[log_posterior(plant, starts).topk(STARTS).indices]
            found, self.count = climb(plant, starts, max(self._best(form), rival)), self.count + 1
            if found and (form not in self.fits or found.log_evidence > self.fits[form].log_evidence):
                self.fits[form] = found

    def likeliest(self, guesses: Sequence[Guess]) -> Guess:
        """Of guesses with one form, as they are."""
        plant = self._plant(guesses[0].form)
        return guesses[int(log_posterior(plant, self._starts(plant, guesses, None)).argmax())]


def with_samples(rng: Generator, fits: Sequence[PlantFit]) -> list[PlantFit]:
    """Best first, once all that may carry weight have their evidence from a sample. Slight ones get fewer rounds."""
    found, best = [], -math.inf
    for fit in sorted(fits, key=lambda fit: -fit.log_evidence):
        if (behind := max(best - fit.log_evidence, 0)) < CARRIES_WEIGHT:
            batch = max(min(EFFORT.batch, SAMPLED_CELLS // fit.plant.experiment.data.row_count), 2 * FEW_DRAWS)
            rounds = math.ceil(EFFORT.rounds * (1 - behind / CARRIES_WEIGHT))
            mode, fit = fit, sampled(rng, fit, Effort(batch, rounds, batch * math.exp(-behind)))
            # One lucky weight must not give a plant the lead.
            if fit.sample and fit.sample.effective < FEW_DRAWS and fit.log_evidence > best - NEAR_PLANT:
                fit = sampled(rng, mode, Effort(batch, 2 * EFFORT.rounds, 2 * FEW_DRAWS))
        found.append(fit)
        best = max(best, fit.log_evidence)
    return sorted(found, key=lambda fit: -fit.log_evidence)
