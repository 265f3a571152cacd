"""The move to plants. Each output has a search of its own, on the better scale, and then through the other outputs."""

import math
from typing import Any

from torchtide.engine.path.pool import AS_GOOD
from torchtide.engine.path.refine import Fit
from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.joint import best_sets
from torchtide.errors import MAX_PLANT_ROWS
from torchtide.methods.auto.plants.log_scales import offsets_on_offer, on_the_log_scale
from torchtide.methods.auto.plants.search import Plants, with_samples
from torchtide.methods.auto.plants.setting import Logged
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import MOST_FITS, ROUGH_REACH
from torchtide.model.form import Form


def _offset(search: Search) -> float:
    """From a plant's evidence to the scale of the path engine's fits."""
    smoothed = search.forms.smoothed(Form())
    return -smoothed.log_constant - smoothed.outlier_cost


def _through_other_outputs(logged: Logged, outputs: list[int], leader: PlantFit) -> list[PlantFit]:
    """Plants with a path from another output, if a first one comes near the `leader`, which has none."""
    scales = leader.plant.experiment.log_scales
    finder = Plants(logged.setting(outputs, True).changed(lambda experiment: experiment.on_log_scales(scales)))
    finder.start_with_relays(leader)
    if not finder.fits or finder.ranked[0].log_evidence < leader.log_evidence - AS_GOOD:
        return []
    fits = [fit for fit in finder.improve() if fit.form.relays]
    logged.search.plants_cut_short |= finder.cut_short
    return fits


def _best_plants(logged: Logged, outputs: list[int], offsets: list[list[float]]) -> list[PlantFit]:
    """On the better scale: the smoother's choice of the log scale may only reflect a bent response."""
    search, setting, alone = logged.search, logged.setting(outputs), len(outputs) == len(logged.data.states)
    exact = search.pool.best_evidence - _offset(search) if search.pool.complete else -math.inf
    finder = Plants(setting, search.empty.log_evidence - _offset(search), exact) if alone else Plants(setting)
    finder.start()
    if (fits := finder.improve()) and any(offsets):
        rival = -math.inf if search.settings.scale == "log" else fits[0].log_evidence
        on_logs = on_the_log_scale(setting, fits, offsets)
        if on_logs.fits and on_logs.ranked[0].log_evidence > rival:
            finder, fits = on_logs, on_logs.improve()
    search.plants_cut_short |= finder.cut_short
    if fits and not alone:
        fits = fits + _through_other_outputs(logged, outputs, fits[0])
    return with_samples(search.rng, fits)


def plants(search: Search, _: list[Any]) -> Starts:
    offsets = offsets_on_offer(search)
    if search.settings.scale == "log" and not all(offsets):
        return iter(())
    logged = Logged.searched(search)
    ranked = [_best_plants(logged, group, [offsets[output] for output in group]) for group in logged.groups]
    search.plants = best_sets(ranked, _offset(search), 2 * MOST_FITS)
    if search.plants:
        leader, search.pool.outside = search.plants[0], search.plants[0].log_evidence
        # A linear plant with more dead times than an equation may have delays leaves nothing to equations.
        is_linear = not (leader.form.valve or leader.form.bend or leader.form.bent_rate)
        search.is_over = is_linear and len(leader.lengths) > search.empty.problem.library.delay_count
        # Nor does one that leaves only noise, once their surveys have ended far behind it.
        behind = leader.log_evidence - search.pool.leader.log_evidence if search.profile else 0.0
        search.is_over |= leader.exact and behind > 2 * ROUGH_REACH
    return iter(())


def are_weighed(search: Search) -> bool:
    return search.forms.space.has_plants and search.forms.data.row_count <= MAX_PLANT_ROWS


def _has_more_paths_than_delays(search: Search) -> bool:
    data = search.forms.data
    return len(data.inputs) * len(data.states) > search.empty.problem.library.delay_count


def _move(early: bool) -> Move:
    def parents(search: Search) -> list[Fit]:
        return [search.empty] if are_weighed(search) and _has_more_paths_than_delays(search) == early else []

    return Move(plants, parents, lambda _: None, essential=True)


# Otherwise equations come first, since an exact one shortens the search among plants.
PLANTS_OF_MANY_PATHS, PLANTS = _move(early=True), _move(early=False)
