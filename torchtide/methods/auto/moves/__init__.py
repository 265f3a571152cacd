"""Every move, in the order in which they are offered: first what is cheap, or what later ones build on."""

from typing import Any

from torchtide.methods.auto.moves import delays, links, modes, parts, plants, rivals, rough, springs, surveys, terms
from torchtide.methods.auto.search import Move

MOVES: tuple[Move[Any], ...] = (
    *links.AMONG_LINKS,
    links.PLANTS_OF_THE_TARGETS,
    *plants.FROM_PLANTS,  # of those targets at first, and later of all outputs
    links.WEIGH_THE_TARGETS,
    links.IN_STEPS,
    links.ON_TO_JOINT_EQUATIONS,
    plants.FIRST_OF_MANY_PATHS,
    delays.BESIDE_DEAD_TIMES,
    plants.WEIGH,
    surveys.FIRST,
    terms.CHANGE,
    rivals.CURVE_OF_THE_PAST,
    rivals.MEMORY,
    surveys.SECOND_ORDER,
    springs.ECHOES,
    springs.OTHER_CYCLES,
    terms.FINER_NODES,
    modes.LINEAR_MODES,
    plants.FIRST,
    terms.CORRELATE_FORCING,
    surveys.AGAIN,
    springs.DELAYED_DAMPING,
    terms.SHORTER,
    terms.NAME_THE_CURVE,  # at every delay in reach, before parts carry the leader's out of it
    terms.SETTLE,
    links.JOIN,
    *parts.ADDITIONS,
    terms.SKIP_THE_START,
    terms.WHITEN,
    rough.ROUGHEN,
    surveys.SEASONS,
    rivals.WAVES,
    rivals.DRIFTING_GAIN,  # only for a long delay that plainer models have not displaced
    rivals.LAG_FOR_THE_DELAY,
    rivals.LAG_CHAIN,
    delays.FURTHER_DELAY,
    terms.REMOVE_THE_DELAY,
    terms.FINISH,
)
