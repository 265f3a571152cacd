"""Everything that can refuse a fit, done before the fit: the roles of the columns, the hold-out, the model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset, Record
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MIN_SAMPLES
from torchtide.methods.bounds import with_bounds
from torchtide.methods.checks import with_step_times
from torchtide.methods.discovery import discover
from torchtide.methods.given import run as given
from torchtide.methods.paper import run as paper
from torchtide.methods.paper.regression import check_suitable
from torchtide.methods.ranges import check_delays
from torchtide.methods.space import Space, check_width
from torchtide.model.columns import choose_columns
from torchtide.model.given import given_model
from torchtide.model.model import BETWEEN, HISTORY
from torchtide.prepare.columns import prepared
from torchtide.prepare.records import check_states, hold_out, split_at_voids, with_first_steps
from torchtide.prepare.windows import at_the_middles, windows_of
from torchtide.terms.unknown import Curve


@dataclass(frozen=True)
class Earlier:
    """What an earlier fit of the same plan has settled."""

    functions: Mapping[str, Curve]
    guesses: Mapping[str, Sequence[float]]  # a few draws of each constant
    starts: Mapping[str, Any] = field(default_factory=dict)  # a discovery's best models, as its result has them
    suffices: Callable[[Outcome], bool] = lambda outcome: True  # whether a fit from these can stand


@dataclass(frozen=True)
class Plan:
    data: Dataset
    held_out: Record | None
    settings: Settings  # as they are stored
    note: str  # what was chosen for the user
    run: Callable[[Earlier, Generator, Monitor], Outcome]
    finds_links: bool = False
    windows: Sequence[float] = ()  # of a discovery's columns: its outcome has the levels alone


def make_plan(data: Dataset, settings: Settings) -> Plan:
    file, data = choose_columns(settings.model, data, settings.sd) if settings.model is not None else (None, data)
    data = prepared(data, settings)
    data = with_first_steps(data if file and (file.doses or file.start is not None) else split_at_voids(data))
    data, held = hold_out(data, settings.holdout) if settings.holdout else (data, None)
    check_states(data, 2 if file else MIN_SAMPLES)
    if file:
        check_width(len(data.states) + len(data.inputs))
        model = given_model(file, data)
        wide = [
            f"{name}: {prior}"
            for name, prior in model.priors.items()
            if name.partition("[")[0] not in (*file.priors, *file.population * ("[" in name))
            and prior.width
            and not name.startswith((HISTORY, BETWEEN))
        ]
        note = (
            f"These were left out, and got wide priors from the scales of the data. {'; '.join(wide)}." if wide else ""
        )

        def fit_given(earlier: Earlier, rng: Generator, monitor: Monitor) -> Outcome:
            model = replace(given_model(file, data, earlier.functions), guesses=earlier.guesses)
            return with_step_times(rng, data, given.run(data, model, settings, rng, monitor))

        return Plan(data, held, settings, note, fit_given)
    check_delays(data, settings.delay_range, settings.delays)
    centred = at_the_middles(data, windows := windows_of(data, settings.window))
    space = Space(centred, settings)
    library = space.joint_library
    if library and settings.method == "paper":
        check_suitable(data, library, settings)

    def search(earlier: Earlier, rng: Generator, monitor: Monitor) -> Outcome:
        refined = library and replace(library, functions={**library.functions, **earlier.functions})
        if refined and settings.method == "paper":
            return paper.run(data, refined, settings, rng, monitor)

        def fit(read: Dataset) -> Outcome:
            is_planned = read is centred and not earlier.starts
            return discover(space if is_planned else Space(read, settings, earlier.starts), refined, rng, monitor)

        return with_step_times(rng, data, with_bounds(centred, fit))

    stored = settings
    if library and not all(isinstance(term, str) for term in settings.terms):  # Python code is stored by name
        stored = replace(settings, terms=tuple(library.names), max_delays=space.delay_count)
    return Plan(data, held, stored, space.library_note if library else "", search, space.has_links, windows)
