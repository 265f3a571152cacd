"""Everything that can refuse a fit, done before the fit: the roles of the columns, the hold-out, the model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset, Record, check_states, hold_out, split_at_voids, with_first_steps
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_SERIES, MAX_STATES, MIN_SAMPLES, InputError
from torchtide.methods.auto import run as auto
from torchtide.methods.given import run as given
from torchtide.methods.library import delay_count, library_for
from torchtide.methods.links import run as links
from torchtide.methods.links.rules import rules_of
from torchtide.methods.paper import run as paper
from torchtide.methods.paper.regression import check_suitable
from torchtide.methods.ranges import check_delays
from torchtide.model.columns import choose_columns
from torchtide.model.given import given_model
from torchtide.model.model import BETWEEN, HISTORY
from torchtide.terms.unknown import Curve


@dataclass(frozen=True)
class Earlier:
    """What an earlier fit of the same plan has settled."""

    functions: Mapping[str, Curve]
    guesses: Mapping[str, Sequence[float]]  # a few draws of each constant


@dataclass(frozen=True)
class Plan:
    data: Dataset
    held_out: Record | None
    settings: Settings  # as they are stored
    note: str  # what was chosen for the user
    run: Callable[[Earlier, Generator, Monitor], Outcome]
    finds_links: bool = False


def make_plan(data: Dataset, settings: Settings) -> Plan:
    file, data = choose_columns(settings.model, data) if settings.model is not None else (None, data)
    data = with_first_steps(data if file and (file.doses or file.start is not None) else split_at_voids(data))
    data, held = hold_out(data, settings.holdout) if settings.holdout else (data, None)
    check_states(data, 2 if file else MIN_SAMPLES)
    if file:
        _check_width(data)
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
            return given.run(data, model, settings, rng, monitor)

        return Plan(data, held, settings, note, fit_given)
    check_delays(data, settings.delay_range, settings.delays)
    rules = rules_of(data, settings)
    if not links.applies(data, settings):
        if rules.required:
            raise InputError(
                "A link can be required only where links are searched for, among several series with no terms or "
                "--max-delays given: here, require a term of it, such as y:x_tau."
            )
        return _for_equations(data, held, settings)
    # An equation search cannot keep a required link, since any of many terms could stand for it.
    joint = (
        None if rules.required or len(data.states) > links.MOST_FOR_EQUATIONS else _for_equations(data, held, settings)
    )

    def find_links(earlier: Earlier, rng: Generator, monitor: Monitor) -> Outcome:
        return links.run(
            data, settings, rules, partial(joint.run, earlier, rng, monitor) if joint else None, rng, monitor
        )

    return Plan(data, held, settings, joint.note if joint else "", find_links, finds_links=True)


def _check_width(data: Dataset) -> None:
    if (count := len(data.states) + len(data.inputs)) > MAX_STATES:
        raise InputError(
            f"There are {count} columns, more than the limit of {MAX_STATES} for terms or a model of your own: choose "
            f"some with --states. A fit with no such setting finds the links among up to {MAX_SERIES}."
        )


def _for_equations(data: Dataset, held: Record | None, settings: Settings) -> Plan:
    _check_width(data)
    library, note = library_for(data, settings)
    if settings.method == "paper":
        check_suitable(data, library, settings)
    # The default library is stored by name, because its terms alone would lose their prior odds.
    terms = settings.terms if all(isinstance(term, str) for term in settings.terms) else tuple(library.names)
    stored = replace(settings, terms=terms or ("@default",), max_delays=delay_count(data, settings))
    if data.inputs and settings.method == "auto" and settings.has_a_dead_time_for_each_path:
        stored = settings  # stored terms or a number of delays would limit the paths' dead times
    method = paper if settings.method == "paper" else auto

    def discover(earlier: Earlier, rng: Generator, monitor: Monitor) -> Outcome:
        refined = replace(library, functions={**library.functions, **earlier.functions})
        return method.run(data, refined, settings, rng, monitor)

    return Plan(data, held, stored, note, discover)
