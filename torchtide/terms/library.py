"""The candidate terms of one fit, offered at every delay, with the user's prior knowledge."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchtide.errors import MAX_TERMS, MAX_WEIGHTS, InputError, shorten
from torchtide.terms import tree
from torchtide.terms.custom import CustomTerm, Pointwise, describe
from torchtide.terms.evaluate import Functions
from torchtide.terms.families import Families
from torchtide.terms.parse import parse
from torchtide.terms.tree import Node
from torchtide.terms.unknown import Unknown

TermLike = str | CustomTerm | Callable[..., Tensor]
Entry = tuple[int, int]  # state and term
_CONSTANT_COST = 1.5
OWN_STATE_COST = -3.0  # in the default library: most real states grow or decay in proportion to themselves


class Direct(NamedTuple):
    """An input that shows in a column at once, as a force does in an acceleration."""

    column: str
    input: str

    @property
    def name(self) -> str:
        """Of the constant that is its gain."""
        return f"direct_{self.input}_{self.column}"


@dataclass(frozen=True)
class Library:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    terms: tuple[Node, ...]
    functions: Functions
    required: frozenset[Entry] = frozenset()
    forbidden: frozenset[Entry] = frozenset()
    extra_costs: Mapping[Node, float] = field(default_factory=dict)  # of the terms that the user did not give
    higher_order_costs: Mapping[Node, float] = field(default_factory=dict)  # the same, in a derivative's equation
    fixed: frozenset[Entry] = frozenset()  # always in, with the weight one
    hidden: tuple[str, ...] = ()  # the states that no column measures
    own_delay_names: tuple[str, ...] = ()  # of a model file, by slot
    filters: tuple[str, ...] = ()  # hidden states that only filter another, so that nothing forces them
    baselines: tuple[str, ...] = ()  # hidden states that only wander
    direct: tuple[Direct, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [tree.spell(self.named(term)) for term in self.terms]

    def named(self, node: Node) -> Node:
        """With each delayed variable under its full name, such as x_tau."""
        names = self.own_delay_names
        return tree.rewrite(node, lambda n: Node(n.op, name=f"{n.name}_{names[n.slot - 1]}") if n.slot and names else n)

    @property
    def delay_names(self) -> list[str]:
        return list(self.own_delay_names or map(tree.delay_name, range(1, self.delay_count + 1)))

    @cached_property
    def index(self) -> dict[Node, int]:
        return {term: index for index, term in enumerate(self.terms)}

    @property
    def measured(self) -> tuple[str, ...]:
        return tuple(state for state in self.states if state not in self.hidden)

    @cached_property
    def slots(self) -> list[list[int]]:
        return [tree.slots(term) for term in self.terms]

    @cached_property
    def variables(self) -> list[list[tree.Variable]]:
        return [tree.variables(term) for term in self.terms]

    @cached_property
    def state_slots(self) -> set[int]:
        """The delays at which some term reads a state."""
        return {
            slot for _, k in {*self.allowed, *self.fixed} for name, slot in self.variables[k] if name in self.states
        }

    @cached_property
    def plant_feedback(self) -> set[int]:
        """The default terms that are the past of a driven state."""
        offered = (self.index[t] for t in self.extra_costs if self.inputs and t in self.index and not t.args)
        return {k for k in offered if any(slot and name in self.states for name, slot in self.variables[k])}

    @cached_property
    def readable(self) -> list[int]:
        """The terms that name no derivative which these states lack."""
        known = {*self.states, *self.inputs, tree.TIME}
        return [k for k, variables in enumerate(self.variables) if all(name in known for name, _ in variables)]

    @cached_property
    def driven(self) -> list[int]:
        """For each measured state, the state whose rate has its terms: itself, or its last hidden derivative."""
        rates = {s: self.states.index(self.names[k]) for s, k in self.fixed if self.names[k] in self.hidden}
        found = [*map(self.states.index, self.measured)]
        while any(state in rates for state in found):
            found = [rates.get(state, state) for state in found]
        return found

    @cached_property
    def allowed(self) -> list[Entry]:
        """The weights that may be inferred, in an order that does not depend on how the terms were listed."""
        terms = sorted(self.readable, key=lambda k: (len(self.names[k]), self.names[k]))
        entries = itertools.product(range(len(self.states)), terms)
        return [entry for entry in entries if entry not in self.forbidden and entry not in self.fixed]

    @cached_property
    def defined(self) -> list[int]:
        """The states that follow their equation exactly: filters, and those whose rate is another, hidden state."""
        lone = [
            s
            for s, k in self.fixed
            if self.names[k] in self.hidden and sum(row_state == s for row_state, _ in self.fixed) == 1
        ]
        return sorted(set(lone) - {state for state, _ in self.allowed} | {*map(self.states.index, self.filters)})

    @property
    def unknowns(self) -> dict[str, int]:
        """The unknown functions, and how many coefficients each has."""
        return {name: function.size for name, function in self.functions.items() if isinstance(function, Unknown)}

    @cached_property
    def baseline_states(self) -> list[int]:
        return [*map(self.states.index, self.baselines)]

    @cached_property
    def constants(self) -> list[list[str]]:
        return [tree.constants(term) for term in self.terms]

    @cached_property
    def constant_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.constants for name in names)) + [d.name for d in self.direct]

    def cost(self, entry: Entry) -> float:
        """Log prior odds against a term in one equation."""
        state, term = entry
        extra = self.extra_costs.get(self.terms[term])
        if extra is not None and self.names[term] in (self.states[state], *self._integrals(state)):
            return OWN_STATE_COST
        return (extra or 0.0) + _CONSTANT_COST * len(self.constants[term])

    def _integrals(self, state: int) -> list[str]:
        return [self.states[row_state] for row_state, term in self.fixed if self.names[term] == self.states[state]]

    @property
    def delay_count(self) -> int:
        return len(self.own_delay_names) or max((slot for slots in self.slots for slot in slots), default=0)

    def moved(self, term: int, mapping: dict[int, int]) -> int:
        """The same term at other delays."""
        return self.index[tree.move_slots(self.terms[term], mapping)]

    def without(self, terms: set[int]) -> "Library":
        """Forbid terms in every equation; they keep their place, so that results still list them."""
        return replace(self, forbidden=self.forbidden | set(itertools.product(range(len(self.states)), terms)))


def build_library(
    terms: Sequence[TermLike],
    states: Sequence[str],
    inputs: Sequence[str],
    max_delays: int,
    require: Mapping[str, Sequence[str]],
    forbid: Mapping[str, Sequence[str]],
    costs: Mapping[str, float] | None = None,
    higher_order_costs: Mapping[str, float] | None = None,
    derivatives: Sequence[str] = (),
) -> Library:
    """Beside the columns, terms may name these `derivatives`."""
    columns = [*states, *inputs, *derivatives]
    families = Families(states, inputs, " ".join(t for t in terms if isinstance(t, str)))
    texts, trained = list[str](), list[str]()
    functions: dict[str, Pointwise] = {}
    for term in terms:
        if isinstance(term, str):
            texts += families.expand(term.strip()) if term.strip().startswith("@") else [term]
            continue
        if not isinstance(term, CustomTerm) and not callable(term):
            raise InputError(f"A term must be text, a function or a module, not {shorten(term)}.")
        custom = (
            term
            if isinstance(term, CustomTerm)
            else describe(term, [*states, *inputs], derivatives, len(functions) + 1)
        )
        taken = custom.name in functions and functions[custom.name].function is not custom.function
        if taken or custom.name in (*columns, *tree.FUNCTIONS) or not custom.name.isidentifier():
            raise InputError(f"The custom term {shorten(custom.name)} needs a name of its own, like a Python name.")
        if custom.train:
            trained.append(custom.name)
        else:
            functions[custom.name] = Pointwise(custom.name, custom.function)
        texts.append(custom.text)
    if len(set(texts)) > MAX_TERMS:
        raise InputError(f"The library has more than the limit of {MAX_TERMS} terms.")

    def read(text: str) -> Node:
        node = parse(text, columns, functions, trained)
        if max(tree.slots(node), default=0) > max(max_delays, 1):
            raise InputError(f"The term {shorten(text)} needs --max-delays {max(tree.slots(node))}.")
        return node

    def read_rules(rules: Mapping[str, Sequence[str]]) -> list[tuple[int, Node]]:
        for state in rules.keys() - set(states):
            raise InputError(f"There is no state {shorten(state)} to require or forbid a term in.")
        return [(states.index(state), read(text)) for state, listed in rules.items() for text in listed]

    required, forbidden = read_rules(require), read_rules(forbid)
    given = [*map(read, texts), *(node for _, node in required)]
    nodes = list(dict.fromkeys(offer for node in given for offer in offers_of(node, max_delays)))
    if len(nodes) * len(states) > MAX_WEIGHTS:
        raise InputError(f"The equations have more than the limit of {MAX_WEIGHTS:,} candidate weights in all.")
    if not nodes:
        raise InputError("The library has no terms.")
    for _, node in required + forbidden:
        if node not in nodes:
            raise InputError(f"The term {tree.spell(node)} is required or forbidden, but is not in the library.")
    musts = frozenset((state, nodes.index(node)) for state, node in required)
    bans = frozenset((state, nodes.index(offer)) for state, node in forbidden for offer in offers_of(node, max_delays))
    for state, index in musts & bans:
        raise InputError(f"The term {tree.spell(nodes[index])} is both required and forbidden for {states[state]}.")
    first, higher = (
        {offer: cost for text, cost in (table or {}).items() for offer in offers_of(read(text), max_delays)}
        for table in (costs, higher_order_costs)
    )
    return Library(tuple(states), tuple(inputs), tuple(nodes), functions, musts, bans, first, higher)


def offers_of(node: Node, max_delays: int) -> list[Node]:
    """The term at each of so many delays."""
    slots = tree.slots(node)
    choices = itertools.permutations(range(1, max_delays + 1), len(slots))
    return [tree.move_slots(node, dict(zip(slots, choice, strict=True))) for choice in choices]
