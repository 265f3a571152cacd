"""A discovery: every model of the space that the budget reaches, weighed by the density of the same measurements."""

import math
from dataclasses import replace

from scipy.special import expit
from torch import Generator

from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_SERIES, MAX_STATES, InputError
from torchtide.methods.auto import run as joint
from torchtide.methods.links.run import Links
from torchtide.methods.space import Space
from torchtide.terms.library import Library

# What the budget reaches at an effort of one. The cost of a joint path grows with the square of its states.
_CHEAP_PATH = 1400  # rows times squared states: so small a search is made whatever the links show
_WIDEST_PATH = 10  # states
_NEGLIGIBLE = 0.01  # of the posterior
_CHEAP_PLANTS = 16  # paths from an input to an output


def _can_be_joint(space: Space) -> bool:
    """A search over terms cannot promise a required link, since any of many terms could stand for it."""
    return not space.links.required and len(space.data.states) + len(space.data.inputs) <= MAX_STATES


def joint_library(space: Space) -> Library | None:
    """The terms of equations that the series follow together; None if those are beyond the rules or the budget."""
    data, settings = space.data, space.settings
    if space.has_links and settings.method == "auto":
        is_in_reach = len(data.states) <= _WIDEST_PATH or settings.terms
        return space.library if _can_be_joint(space) and is_in_reach else None
    if space.links.required:
        raise InputError(
            "A link can be required only among several series with the default terms: here, require a term of it, "
            "such as y:x_tau."
        )
    check_width(len(data.states) + len(data.inputs))
    return space.library


def check_width(columns: int) -> None:
    if columns > MAX_STATES:
        raise InputError(
            f"There are {columns} columns, more than the limit of {MAX_STATES} for terms or a model of your own: "
            f"choose some with --states. A fit with no such setting finds the links among up to {MAX_SERIES}."
        )


def _is_cheap(space: Space) -> bool:
    data, effort = space.data, space.settings.effort
    paths = len(data.inputs) * len(data.states)
    return data.row_count * len(data.states) ** 2 < effort * _CHEAP_PATH or 0 < paths <= effort * _CHEAP_PLANTS


def _may_be_a_copy(space: Space) -> bool:
    """One output, of its inputs."""
    is_free = not (any(space.required) or any(space.forbidden))
    return space.has_plants and len(space.data.states) == 1 and is_free


def discover(space: Space, library: Library | None, rng: Generator, monitor: Monitor) -> Outcome:
    """The links are cheap, so they are always scored. A joint search that is dear is made if they leave it room."""
    # An update keeps to the kind that has won.
    has_links = (space.has_links or _may_be_a_copy(space)) and "equations" not in space.starts
    links = Links(space.data, space.link_settings, space.links, monitor, space.starts) if has_links else None
    # Of one output, the plants and equations hold every model but a delayed copy.
    if links and not (space.has_links or links.have_a_late_copy or "links" in space.starts):
        links = None
    is_due = not links or (
        "links" not in space.starts
        and library
        and (space.settings.terms or _is_cheap(space) or links.leaves_room_for_joint_equations())
    )
    to_beat = links.log_evidence if links else -math.inf
    equations = joint.run(space, library, rng, monitor, to_beat) if library and is_due else None
    if not links:
        assert equations
        return equations
    if not equations:
        return links.outcome(rng, monitor)
    lead = links.log_evidence - equations.diagnostics["log_marginal"]
    share = float(expit(-abs(lead)))
    if lead > 0:
        return replace(links.outcome(rng, monitor), other=(equations, share) if share > _NEGLIGIBLE else None)
    return replace(equations, other=(links.outcome(rng, Monitor()), share) if share > _NEGLIGIBLE else None)
