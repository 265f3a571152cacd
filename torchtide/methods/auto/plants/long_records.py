"""Plants that were found on one stretch of a long record, fitted again on all of it."""

import math
from collections.abc import Sequence
from itertools import chain

from torchtide.engine.path.family import NEGLIGIBLE, Family
from torchtide.engine.path.stretches import Stretches
from torchtide.engine.plant.joint import PlantFamilies, PlantFamily, best_sets
from torchtide.errors import InputError
from torchtide.methods.auto.moves.plants import IMPROVING_THE_LEADERS, carried
from torchtide.methods.auto.plants.pool import PlantPool, with_samples
from torchtide.methods.auto.plants.proposals import Proposals
from torchtide.methods.auto.plants.scorer import Outputs
from torchtide.methods.auto.plants.setting import Logged
from torchtide.methods.auto.search import Search
from torchtide.methods.auto.tuning import FEW, ROUGH


def on_the_whole_record(search: Search, found: Sequence[Family | PlantFamily], parts: Stretches) -> list[PlantFamily]:
    """The best first.

    A further lag that one stretch could not show may show now, so the leaders' neighbours are tried.
    """
    logged, data = Logged.whole(search.forms), search.forms.data
    sets = [member.fit for member in found if isinstance(member, PlantFamily)]
    search.plants.outputs, search.is_over = [], False
    for fits in zip(*(one.parts for one in sets), strict=True):
        early, leading = fits[0].plant.experiment, [*dict.fromkeys(fits)][:FEW]
        pool = PlantPool(logged.setting([*map(data.states.index, early.data.states)]))
        # The start of the whole record may be another than that of the stretch, so both kinds are tried.
        at_rest = [fit for fit in leading if not fit.form.integrator]
        free = [fit for fit in leading if fit.form.integrator or not Proposals(pool).starts_at_rest]
        for batch in chain(carried(pool, at_rest, free_start=False), carried(pool, free, free_start=True)):
            search.plants.score(batch, ROUGH)
        offsets = [[scale.offset] if scale else [] for scale in early.log_scales]
        search.plants.outputs.append(Outputs(pool, offsets, needs_logs=any(offsets)))
    search.run(IMPROVING_THE_LEADERS)
    ranked = [with_samples(search.rng, outputs.pool.ranked) for outputs in search.plants.outputs]
    if not (best := best_sets(ranked, 0.0, 2 * FEW)):
        raise InputError("The plant of one part of the record cannot be fitted to all of it: fit the parts alone.")
    maker, top = PlantFamilies(logged.grid, search.rng, data.columns), best[0].log_evidence
    near = (one for one in best if one.log_evidence > top - NEGLIGIBLE / 2)
    families = [
        maker.of(one, one.log_evidence - top + found[0].log_mass, math.exp(one.log_evidence - top)) for one in near
    ]
    parts.gather(parts.as_one(), logged.outliers, families)
    parts.log_density = top - sets[0].log_evidence - search.forms.smoothed(search.empty.form).log_constant
    return families
