"""The candidate terms of a discovery, from its settings and its data."""

from collections.abc import Mapping

from torchtide.config import Settings
from torchtide.data.names import respell
from torchtide.data.records import Dataset
from torchtide.errors import MAX_DELAYS
from torchtide.methods.links.rules import rules_of, terms_only, without_forbidden_links
from torchtide.terms.families import Families
from torchtide.terms.library import Library, build_library


def delay_count(data: Dataset, settings: Settings) -> int:
    """One; or with the default terms, one for each input."""
    if settings.max_delays is not None:
        return settings.max_delays
    return min(max(len(data.inputs), 1), MAX_DELAYS) if settings.method == "auto" and not settings.terms else 1


def _default_terms(data: Dataset, settings: Settings) -> dict[str, float]:
    seen = {name: (column := data.column(name))[column.isfinite()].sort().values for name in data.states + data.inputs}
    # Noise may push a positive quantity a little below zero.
    positive = [bool(c[len(c) // 50] > -0.25 * c[-1 - len(c) // 50]) for c in map(seen.__getitem__, data.states)]
    levels = {name: count for name in data.inputs if (count := len(seen[name].unique())) > 1}
    taken = " ".join([*data.inputs, *(term for term in settings.terms if isinstance(term, str))])
    families = Families(data.states, list(levels), taken)
    return families.default(positive, [count == 2 for count in levels.values()], settings.method == "auto")


def _by_state(data: Dataset, rules: Mapping[str, tuple[str, ...]]) -> dict[str, list[str]]:
    names = {label: name for name, label in data.labels.items() if label not in data.labels}
    resolved: dict[str, list[str]] = {}
    for state, listed in rules.items():  # no state means every state
        for name in [names.get(state, state)] if state else data.states:
            resolved.setdefault(name, []).extend(respell(term, data.labels) for term in listed)
    return resolved


def library_for(data: Dataset, settings: Settings) -> tuple[Library, str]:
    """The library, and a sentence that lists it if the user did not."""
    given = [respell(term, data.labels) if isinstance(term, str) else term for term in settings.terms or ["@default"]]
    defaults = _default_terms(data, settings) if "@default" in given else {}
    terms = [part for term in given for part in (defaults if term == "@default" else [term])]
    costs = {term: cost for term, cost in defaults.items() if term not in given}
    rules = _by_state(data, terms_only(settings.require)), _by_state(data, terms_only(settings.forbid))
    library = build_library(terms, data.states, data.inputs, delay_count(data, settings), *rules, costs)
    library = without_forbidden_links(library, rules_of(data, settings))
    if settings.terms:
        return library, ""
    return library, f"No library was given, so these terms were tried: {', '.join(dict.fromkeys(terms))}."
