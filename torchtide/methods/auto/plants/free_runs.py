"""Plants whose disturbance has taken the place of their response.

Beside a disturbance and little noise, the evidence rests on errors of one step. Where no plant is exact, it then
prefers one that follows small fast details to one that follows the large slow swings, and that plant runs free badly.
So where much is left to the disturbance, the search is made again with the noise held so high that those details do
not count. The true plant would be found again, only less precisely. If instead the free run improves clearly, the
details were misleading.
"""

import math
from itertools import chain

from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.joint import PlantSet, best_sets
from torchtide.methods.auto.moves.plants import OF_THE_LEADERS, carried
from torchtide.methods.auto.plants.pool import PlantPool, with_samples
from torchtide.methods.auto.plants.proposals import Proposals
from torchtide.methods.auto.plants.scorer import Guesses, Outputs
from torchtide.methods.auto.search import Search
from torchtide.methods.auto.tuning import FEW, MOST_FITS, ROUGH

_LARGE = 0.1  # a free run's error over the output's sd; a smaller one leaves little to gain
_FLOOR = 0.3  # of that error: the least noise in the second search
_BETTER = 2 / 3  # of that error; the disturbance is still in the model, so a plant seldom gains as much by chance


def _error(fit: PlantFit) -> float:
    return max(float(fit.errors(output).square().mean().sqrt()) for output in range(fit.plant.outputs))


def _searched_again(search: Search, first: PlantPool) -> PlantPool:
    floor = math.log(_FLOOR * min(_error(first.ranked[0]), 1.0))
    pool = PlantPool(first.setting.changed(lambda experiment: experiment.with_noise_of_at_least(floor)))
    starts = [fit for fit in first.ranked if not fit.form.nonlinear_rate][:FEW]
    for batch in chain([Guesses(pool, Proposals(pool).first())], carried(pool, starts)):
        search.plants.score(batch, ROUGH)
    others, search.plants.outputs, search.is_over = search.plants.outputs, [Outputs(pool, [])], False
    search.run(OF_THE_LEADERS)
    search.plants.outputs = others
    return pool


def running_free(search: Search, leader: PlantSet) -> list[PlantSet]:
    """Plants to take the place of all others, best first; none if the `leader` runs free as well as any."""
    ranked, changed = [], False
    for number, (outputs, fit) in enumerate(zip(search.plants.outputs, leader.parts, strict=True)):
        ranked.append([*dict.fromkeys(one.parts[number] for one in search.plants.sets)])
        # In a closed loop a free run is drawn to the controller, and a plant that reads its output is fitted by none.
        reads_outputs = fit.form.nonlinear_rate or outputs.pool.setting.is_controlled
        if fit.exact or reads_outputs or _error(fit) < _LARGE:
            continue
        fits = _searched_again(search, outputs.pool).ranked
        if fits and _error(fits[0]) < _BETTER * _error(fit):
            ranked[-1], changed = with_samples(search.rng, fits), True
    found = best_sets(ranked, 0.0, 2 * MOST_FITS) if changed else []
    # Their evidence is under another noise, so it only weighs them against each other.
    return [PlantSet(one.parts, one.log_evidence - found[0].log_evidence + leader.log_evidence) for one in found]
