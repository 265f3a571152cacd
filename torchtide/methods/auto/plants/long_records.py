"""Plants that were found on one stretch of a long record, fitted again on all of it."""

import math
from collections.abc import Sequence

from torchtide.engine.path.family import NEGLIGIBLE, Family
from torchtide.engine.path.stretches import Stretches
from torchtide.engine.plant.joint import PlantFamilies, PlantFamily, best_sets
from torchtide.errors import InputError
from torchtide.methods.auto.plants.log_scales import on_the_log_scale
from torchtide.methods.auto.plants.search import Plants, with_samples
from torchtide.methods.auto.plants.setting import Logged
from torchtide.methods.auto.tuning import FEW


def on_the_whole_record(logged: Logged, found: Sequence[Family | PlantFamily], parts: Stretches) -> list[PlantFamily]:
    """The best first.

    A further lag that one stretch could not show may show now, so the leaders' neighbours are tried.
    """
    search, data, ranked = logged.search, logged.data, []
    sets = [member.fit for member in found if isinstance(member, PlantFamily)]
    for fits in zip(*(one.parts for one in sets), strict=True):
        early, relays = fits[0].plant.experiment, bool(fits[0].form.relays)
        finder = Plants(logged.setting([*map(data.states.index, early.data.states)], relays))
        finder.start_from_a_part([fit for fit in dict.fromkeys(fits) if bool(fit.form.relays) == relays][:FEW])
        carried = finder.improve(finder.count)
        if carried and any(early.log_scales):
            offsets = [[scale.offset] if scale else [] for scale in early.log_scales]
            finder = on_the_log_scale(finder.setting, carried, offsets)
            carried = finder.improve()
        search.plants_cut_short |= finder.cut_short
        ranked.append(with_samples(search.rng, carried))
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
