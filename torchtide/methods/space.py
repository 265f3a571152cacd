"""The space of models that a discovery weighs, as the user's settings have edited its one prior.

`terms`, `require`, `forbid`, `delays` and `max_delays` edit it here. Every scorer obeys the result.
"""

import itertools
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torchtide.config import Settings
from torchtide.data.names import respell
from torchtide.data.records import Dataset
from torchtide.errors import MAX_DELAYS, MAX_SERIES, MAX_STATES, InputError, shorten
from torchtide.methods.default_terms import DefaultTerms, default_terms
from torchtide.methods.links.rules import Rules, rules_of, terms_only, without_forbidden_links
from torchtide.model.form import Form, derivative_names
from torchtide.terms import tree
from torchtide.terms.library import Library, build_library
from torchtide.terms.parse import parse
from torchtide.terms.tree import Node, variable

DEFAULT = "@default"
_WIDEST_PATH = 10  # states, beyond which the default terms are too many to build


def check_width(columns: int) -> None:
    if columns > MAX_STATES:
        raise InputError(
            f"There are {columns} columns, more than the limit of {MAX_STATES} for terms or a model of your own: "
            f"choose some with --states. A fit with no such setting finds the links among up to {MAX_SERIES}."
        )


@dataclass(frozen=True)
class Space:
    data: Dataset
    settings: Settings
    starts: Mapping[str, Any] = field(default_factory=dict)  # if any, only the neighbours of these models are weighed

    def weighs(self, rival: str) -> bool:
        return self.settings.weighs(rival)

    @property
    def has_default_terms(self) -> bool:
        return DEFAULT in (self.settings.terms or [DEFAULT])

    @property
    def delay_count(self) -> int:
        """Of the delays that terms share: one; or with the default terms, one for each input or driven state."""
        if self.settings.max_delays is not None:
            return self.settings.max_delays
        is_default = self.settings.method == "auto" and not self.settings.terms
        inputs, states = len(self.data.inputs), len(self.data.states)
        return min(max(inputs, states), MAX_DELAYS) if is_default and inputs else 1

    @cached_property
    def _derivatives(self) -> list[list[str]]:
        return derivative_names(self.data.states, self.data.columns)

    def _by_state(self, rules: Mapping[str, tuple[str, ...]]) -> dict[str, list[str]]:
        labels = self.data.labels
        names = {label: name for name, label in labels.items() if label not in labels}
        resolved: dict[str, list[str]] = {}
        for state, listed in terms_only(rules).items():  # no state means every state
            for name in [names.get(state, state)] if state else self.data.states:
                if name not in self.data.states:
                    raise InputError(f"There is no state {shorten(name)} to require or forbid a term in.")
                resolved.setdefault(name, []).extend(respell(term, labels) for term in listed)
        return resolved

    @cached_property
    def library(self) -> Library:
        """Every term that an equation of any order may have."""
        data, settings = self.data, self.settings
        given = [respell(term, data.labels) if isinstance(term, str) else term for term in settings.terms or [DEFAULT]]
        defaults = default_terms(data, settings) if self.has_default_terms else DefaultTerms({}, {})
        terms = [part for term in given for part in (defaults.first_order if term == DEFAULT else [term])]
        first, higher = ({term: cost for term, cost in table.items() if term not in given} for table in defaults)
        rules = self._by_state(settings.require), self._by_state(settings.forbid)
        derivatives = [*itertools.chain(*self._derivatives)]
        library = build_library(terms, data.states, data.inputs, self.delay_count, *rules, first, higher, derivatives)
        return without_forbidden_links(library, rules_of(data, settings))

    @property
    def joint_library(self) -> Library | None:
        """The terms of equations that the series follow together; None if those are beyond the rules or the limits.

        A search over terms cannot promise a required link, since any of many terms could stand for it.
        """
        states, columns = len(self.data.states), len(self.data.columns)
        if self.has_links and self.settings.method == "auto":
            is_in_reach = columns <= MAX_STATES and (states <= _WIDEST_PATH or self.settings.terms)
            return self.library if is_in_reach and not self.links.required else None
        if self.links.required:
            raise InputError(
                "A link can be required only among several series with the default terms: here, require a term of it, "
                "such as y:x_tau."
            )
        check_width(columns)
        return self.library

    @property
    def library_note(self) -> str:
        """Lists the terms, if the user did not."""
        if self.settings.terms:
            return ""
        names = dict.fromkeys(tree.spell(tree.at_any_delay(term)) for term in self.library.terms)
        return f"No library was given, so these terms were tried: {', '.join(names)}."

    @cached_property
    def simplest_form(self) -> Form:
        """A state has at least the derivatives that the user's terms name."""
        library = self.library
        own = [k for k, term in enumerate(library.terms) if term not in library.extra_costs]
        named = {name for k in [*own, *(k for _, k in library.required)] for name, _ in library.variables[k]}
        counts = [
            max((order for order, name in enumerate(names, 1) if name in named), default=0)
            for names in zip(*self._derivatives, strict=True)
        ]
        fewer = tuple(max(counts) - count for count in counts)
        return Form(derivatives=max(counts), fewer_derivatives=fewer if any(fewer) else ())

    def _terms_of(self, rules: Mapping[str, tuple[str, ...]]) -> list[set[Node]]:
        """For each state. Among many series they are not looked up in a library, which would be too large to build."""
        texts, names = self._by_state(rules), [*self.data.columns, *itertools.chain(*self._derivatives)]
        custom = self.library.functions if texts and self.settings.terms else ()
        return [{tree.at_any_delay(parse(text, names, custom)) for text in texts.get(s, ())} for s in self.data.states]

    @cached_property
    def required(self) -> list[set[Node]]:
        return self._terms_of(self.settings.require)

    @cached_property
    def forbidden(self) -> list[set[Node]]:
        return self._terms_of(self.settings.forbid)

    @cached_property
    def links(self) -> Rules:
        """What the rules say of linear paths between columns, whether they name links or terms."""
        rules, settings = rules_of(self.data, self.settings), self.settings

        def pairs(slot: int) -> frozenset[tuple[int, int]]:
            return frozenset(
                (source, target)
                for target, terms in enumerate(self.forbidden)
                for source, name in enumerate(self.data.columns if terms else ())
                if variable(name, slot) in terms
            )

        late, prompt = pairs(0), pairs(1)
        return replace(
            rules,
            forbidden=rules.forbidden | {pair for pair in prompt if pair in late or pair[0] == pair[1]},
            late=late,
            prompt=prompt,
            known_delays=settings.delays,
            free_delays=settings.max_delays is None or settings.max_delays > len(settings.delays),
        )

    def linear_terms(self, state: int, order: int, decays: bool = True) -> set[Node]:
        """Those by which a linear equation of this order reads its own state."""
        names = [self.data.states[state]] * decays + [row[state] for row in self._derivatives[: order - 1]]
        return {tree.ONE, *map(variable, names)}

    def allows(self, state: int, term: Node) -> bool:
        columns = self.data.columns
        sources = (
            columns.index(name)
            for name, slot in tree.variables(term)
            if name in columns and (slot or name != columns[state])
        )
        return term not in self.forbidden[state] and all((k, state) not in self.links.forbidden for k in sources)

    def admits(self, state: int, terms: Set[Node]) -> bool:
        """Whether an equation with just these `terms` keeps the rules."""
        read = {name for term in terms for name, _ in tree.variables(term)}
        sources = {self.data.columns[source] for source, target in self.links.required if target == state}
        return sources <= read and self.required[state] <= terms and all(self.allows(state, term) for term in terms)

    @property
    def has_plants(self) -> bool:
        """Linear equations of any order, and the curves that go with them, come with the default terms."""
        return self.has_default_terms and bool(self.data.inputs)

    @property
    def may_be_a_copy(self) -> bool:
        """Whether the only output may be a later copy of its inputs, which is a link and no plant."""
        return self.has_plants and len(self.data.states) == 1 and not (any(self.required) or any(self.forbidden))

    @cached_property
    def has_links(self) -> bool:
        """A link may be spelt in several ways, so it cannot promise a required term."""
        states = range(len(self.data.states))
        has_own_terms = all(self.allows(state, term) for state in states for term in self.linear_terms(state, 1))
        return self.has_default_terms and len(states) > 1 and has_own_terms and not any(self.required)

    @property
    def link_settings(self) -> Settings:
        """A forbidden derivative keeps the series at first order."""
        states = range(len(self.data.states))
        if all(self.allows(state, term) for state in states for term in self.linear_terms(state, 2)):
            return self.settings
        return replace(self.settings, ignore=(*self.settings.ignore, "second-order"))
