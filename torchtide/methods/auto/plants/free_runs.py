"""Plants that are fitted for their free run, as rivals in a forecast.

Under a supple disturbance the evidence rests on errors of one step, which may hardly depend on the inputs. These plants
minimise the error of a whole simulation instead. Their likelihood is tempered by the autocorrelation time of that
error, and a disturbance is then fitted to it.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.engine import importance
from torchtide.engine.outcome import DRIFT_TIMES, UNSEEN_ERROR, Outcome, Trace
from torchtide.engine.path import family
from torchtide.engine.path.prepare import with_count_noise
from torchtide.engine.plant.family import Members, PlantDraws, drift_of, members_of
from torchtide.engine.plant.fit import PlantFit, disturbance_likelihood
from torchtide.engine.plant.joint import PlantFamily, PlantSet
from torchtide.engine.plant.plant import Plant
from torchtide.methods.auto import mixture
from torchtide.methods.auto.plants.search import EFFORT, Plants, with_samples
from torchtide.methods.auto.plants.setting import Logged, Setting
from torchtide.methods.auto.tuning import FEW, FEW_PLANT_FITS, PLANT_DRAWS
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.sampler.diagnostics import autocorrelation_time


def _tempered(setting: Setting, fit: PlantFit) -> Plants:
    """A search in which this fit's errors count as only so many samples as are independent."""
    times = [autocorrelation_time(fit.errors(output)) for output in range(fit.plant.outputs)]
    floor = max(math.log(fit.errors(k).square().mean() * time + 1e-300) / 2 for k, time in enumerate(times))
    return Plants(setting.changed(lambda experiment: experiment.with_noise_of_at_least(floor)))


def _for_free_runs(logged: Logged, outputs: list[int]) -> Setting:
    setting = logged.setting(outputs)
    return replace(setting, weighs=lambda rival: rival != "drift" and setting.weighs(rival), reads_outputs=False)


def _runs_free_well(logged: Logged, fit: PlantFit) -> bool:
    """Whether a plant with a disturbance gains no more than chance when it is fitted again without one."""
    if fit.form.bent_rate or fit.form.relays:  # its errors are then not those of a free run
        return False
    finder = Plants(_for_free_runs(logged, [*map(logged.data.states.index, fit.plant.experiment.data.states)]))
    finder.start_from([fit], baseline=False)
    gain = 0.0
    for refit, output in ((refit, output) for refit in finder.ranked for output in range(fit.plant.outputs)):
        before, after = fit.errors(output), refit.errors(output)
        gain += len(after) / autocorrelation_time(after) * float((before.norm() / after.norm()).log())
    return gain < fit.plant.parameter_count / 2


def _best(rng: Generator, setting: Setting) -> PlantFit | None:
    plain = Plants(setting)
    plain.start()
    if not plain.fits:
        return None
    finder = _tempered(setting, plain.ranked[0])
    finder.start_from(plain.ranked[:FEW])
    return next(iter(with_samples(rng, finder.improve(FEW_PLANT_FITS)[:1])), None)


def _with_a_disturbance(rng: Generator, fit: PlantFit) -> tuple[PlantFit, Members]:
    """The same draws of the plant, each with a draw of the disturbance and the noise that its mode leaves."""
    plant = Plant(fit.plant.experiment, replace(fit.form, baseline=True), fit.plant.parts)
    members, size = members_of(rng, fit, PLANT_DRAWS), plant.size - fit.plant.size

    def log_joint(places: Tensor) -> tuple[Tensor, Tensor]:
        standard = torch.cat([fit.standard.expand(len(places), -1), places], 1)
        each = [disturbance_likelihood(plant, standard, k, fit.errors(k)) for k in range(plant.outputs)]
        log_likelihood, log_noise = (torch.stack(part, 1) for part in zip(*each, strict=True))
        return log_likelihood.sum(1) - places.square().sum(1) / 2, log_noise

    prior = torch.eye(size, dtype=fit.standard.dtype, device=fit.standard.device)[None]
    found = importance.sample(rng, log_joint, importance.Mixture(prior[:, 0, 0], 0 * prior[:, 0], prior), EFFORT)
    rows = torch.cat([found.log_weights.argmax(0, True), random.resampled(rng, found.log_weights, PLANT_DRAWS)])
    standard = torch.cat([members.standard, found.places[rows]], 1)
    sample = importance.Sample(standard[1:], standard[1:, :0], standard.new_zeros(PLANT_DRAWS))
    disturbed = replace(fit, plant=plant, standard=standard[0], sample=sample)
    return disturbed, Members(standard, members.linear, found.integrated[rows])


def _drift(fit: PlantFit) -> dict[str, dict[str, float]]:
    """Its errors are a misfit, which comes and goes with the conditions, so the record's worst third counts too."""
    experiment, found = fit.plant.experiment, drift_of(fit)
    for output, state in enumerate(experiment.data.states):
        squares = fit.errors(output).square()
        worst = max(third.mean() for third in squares.tensor_split(3))
        excess = UNSEEN_ERROR * (worst - squares.mean()).clamp_min(0).sqrt() * experiment.noise_shapes[output][-1]
        if (sd := float(excess.clamp_max(1) * experiment.spread[output])) > found.get(state, {"sd": 0.0})["sd"]:
            found[state] = {"sd": sd, "time": experiment.data.records[-1].span / DRIFT_TIMES}
    return found


def free_runner(logged: Logged, leader: PlantSet | None, outcome: Outcome) -> Outcome | None:
    """The `outcome` of a discovery with the best such plant in its place; None if its `leader` is as good."""
    search, data, rng = logged.search, logged.data, logged.search.rng
    if leader and all(part.exact or _runs_free_well(logged, part) for part in leader.parts):
        return None
    fits = [_best(rng, _for_free_runs(logged, group)) for group in logged.groups]
    plants = [fit for fit in fits if fit]
    if len(plants) < len(fits):
        return None
    disturbed = [_with_a_disturbance(rng, fit) for fit in plants]
    parts = [PlantDraws(fit, logged.grid, rng, data.columns, 1.0, members) for fit, members in disturbed]
    member = PlantFamily(parts, PlantSet(tuple(part.fit for part in parts), 0.0), 0.0)
    library = mixture.library_of([member], search.empty.problem.library)
    draws = family.draw(rng, [member], search.settings.draws, library, library.constant_names)
    draws = with_count_noise(draws, logged.counts)
    return replace(
        outcome,
        model=Model.measuring(library, member.fit.laws),
        components=member.components(library, 0.0),
        draws=draws,
        path=member.path(list(range(len(data.records)))),
        trace=Trace.of(draws),
        signals=parts[0].experiment.signals[-1][: len(data.inputs)],
        noise=member.noise.tolist(),
        unexplained=[member.unexplained.get(state, 0.0) for state in library.states],
        diagnostics={
            "sampler": member.sampler,
            "ess": member.effective_draws(rng, search.settings.draws),
            "parameters": sum(fit.plant.parameter_count for fit in plants),
        },
        warnings=[],
        misshapen=[],
        profile=None,
        rivals=[],
        weighed=[],
        extras={"drift": {state: drift for fit in plants for state, drift in _drift(fit).items()}},
    )
