"""Links that the user requires or forbids, written as source->target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.errors import InputError, shorten
from torchtide.model.file import likely
from torchtide.terms.library import Library

ARROW = "->"


@dataclass(frozen=True)
class Rules:
    """Pairs of a source and a target, by their places among the states and then the inputs."""

    required: frozenset[tuple[int, int]]
    forbidden: frozenset[tuple[int, int]]
    late: frozenset[tuple[int, int]] = frozenset()  # links that may not act at once
    prompt: frozenset[tuple[int, int]] = frozenset()  # links that may not have a delay
    known_delays: tuple[float, ...] = ()
    free_delays: bool = True  # whether a link may have another delay than the known ones


def terms_only(rules: Mapping[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    kept = {state: tuple(text for text in texts if ARROW not in text) for state, texts in rules.items()}
    return {state: texts for state, texts in kept.items() if texts}


def _pairs(data: Dataset, rules: Mapping[str, tuple[str, ...]]) -> frozenset[tuple[int, int]]:
    names, pairs = data.states + data.inputs, set()
    places = {data.labels.get(name, name): k for k, name in enumerate(names)} | {
        name: k for k, name in enumerate(names)
    }
    for text in (text for texts in rules.values() for text in texts if ARROW in text):
        source, target = (name.strip() for name in text.split(ARROW, 1))
        for name in (name for name in (source, target) if name not in places):
            raise InputError(f"The link {shorten(text)} names no column {shorten(name)}{likely(name, names[:30])}.")
        if places[target] >= len(data.states):
            raise InputError(f"The link {shorten(text)} ends at an input, which has no equation.")
        pairs.add((places[source], places[target]))
    return frozenset(pairs)


def rules_of(data: Dataset, settings: Settings) -> Rules:
    rules, names = Rules(_pairs(data, settings.require), _pairs(data, settings.forbid)), data.states + data.inputs
    for source, target in rules.required & rules.forbidden:
        raise InputError(f"The link {names[source]}{ARROW}{names[target]} is both required and forbidden.")
    return rules


def without_forbidden_links(library: Library, rules: Rules) -> Library:
    """No term of the target reads the source. A series' link to itself is its delayed feedback alone."""
    columns = library.states + library.inputs
    entries = {
        (target, term)
        for source, target in rules.forbidden
        for term, variables in enumerate(library.variables)
        if any(name == columns[source] and (slot or source != target) for name, slot in variables)
    }
    for state, term in entries & library.required:
        raise InputError(f"The term {library.names[term]} is required for {columns[state]}, but its link is forbidden.")
    return replace(library, forbidden=library.forbidden | entries)
