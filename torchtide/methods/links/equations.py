"""A target's draws as terms and weights in the user's units, so that a network is a system like any other."""

import math
from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.engine.linear.draws import TargetDraws
from torchtide.engine.linear.equation import Context, Kind, Part
from torchtide.engine.side_by_side import Named
from torchtide.model.form import DERIVATIVE, Form
from torchtide.terms import tree
from torchtide.terms.parse import curve_for
from torchtide.terms.tree import ONE, Node
from torchtide.terms.unknown import Curve

KEPT = 0.01  # the least probability of a link that gets terms
_BENT = 0.1  # and of a bend: a rarer one would slow every rollout, and leaving it out changes neither mean nor slope


def _number(value: float) -> Node:
    return Node("number", number=value)


class Terms:
    """Each link has a delay of its own, and a term for the draws in which it acts at once."""

    def __init__(self, context: Context, data: Dataset, draws: TargetDraws, slots: Mapping[Hashable, int]) -> None:
        """The `slots` are of what has a delay in some draw: a source, or a factor of a product."""
        self.context, self.columns, self.slots = context, data.states + data.inputs, slots
        measured = self.columns[draws.equation.target]
        derivatives = Form(derivatives=draws.order - 1).hidden([measured], self.columns)[DERIVATIVE]
        self.states = (measured, *(row[0] for row in derivatives))
        self.weights = dict[Named, Tensor]()  # (draws,)
        self.curves = dict[str, tuple[Curve, Tensor]]()  # with (draws, coefficients)
        self._add_equation(draws)

    def _level(self, column: int, slot: int = 0) -> Node:
        node, offset = tree.variable(self.columns[column], slot), float(self.context.series[column].scale.offset)
        return Node("+", (node, _number(offset))) if offset else node

    def _on_its_scale(self, column: int, slot: int = 0) -> Node:
        level = self._level(column, slot)
        return Node("call", (level,), "log") if self.context.series[column].scale.any_log else level

    def _add(self, state: str, term: Node, weight: Tensor) -> None:
        if weight.any():
            self.weights[state, term] = self.weights.get((state, term), 0) + weight

    def _add_equation(self, draws: TargetDraws) -> None:
        target, step, ones = draws.equation.target, self.context.nodes.step, torch.ones_like(draws.level)
        state, series, bends = self.columns[target], self.context.series, dict[tuple[int, int], Tensor]()
        unit = series[target].scale.spread / step**draws.order  # of the highest derivative
        if draws.order == 2:
            slope = tree.variable(self.states[1])
            self._add(state, slope, ones)
            self._add(state := slope.name, slope, -draws.decay[:, 1] / step)
            if series[target].scale.any_log:
                self._add(state, Node("/", (Node("**", (slope, _number(2.0))), self._level(target))), ones)

        def push(term: Node, weight: Tensor) -> None:
            """On the log scale, every term is relative to the level."""
            if series[target].scale.any_log:
                term = self._level(target) if term == ONE else Node("*", (self._level(target), term))
            self._add(state, term, weight)

        def push_line(term: Node, weight: Tensor, centre: Tensor | float, spread: Tensor | float) -> None:
            push(term, unit * weight / spread)
            push(ONE, -unit * weight * centre / spread)

        def push_column(column: int, slot: int, weight: Tensor) -> None:
            push_line(
                self._on_its_scale(column, slot), weight, series[column].scale.centre, series[column].scale.spread
            )

        def push_product(part: Part, weight: Tensor) -> None:
            (first, second), (early, late) = (
                part.factors,
                (self.slots.get((part, k), 0) for k in part.factors),
            )
            one, other, weight = (
                self._on_its_scale(first, early),
                series[second].scale,
                weight / series[first].scale.spread,
            )
            push(Node("*", (one, self._on_its_scale(second, late))), unit * weight / other.spread)
            push(one, -unit * weight * other.centre / other.spread)
            push_column(second, late, -weight * series[first].scale.centre)

        def push_bends(column: int, slot: int, weights: Tensor) -> None:
            if weights.any(1).double().mean() > _BENT:
                bends[column, slot] = bends.get((column, slot), 0) + weights

        push(ONE, unit * draws.level)
        push_column(target, 0, -draws.decay[:, 0])
        for place in kept_places(draws):
            source, delays = draws.sources[place], draws.delays[:, place]
            for slot, having in ((0, delays == 0), (self.slots.get(source, 0), delays > 0)):
                weights = draws.weights[:, place] * having[:, None]
                push_column(self.context.prior.column_of(source), slot, weights[:, 0])
                if share := self.context.own_share(source, target):
                    push_column(target, slot, -share * weights[:, 0])
                else:
                    push_bends(source, slot, weights[:, 1:])
        for part, weights in draws.parts.items():
            if part.kind == Kind.BEND:
                push_bends(target, 0, weights)
            elif part.kind == Kind.PRODUCT:
                push_product(part, weights[:, 0])
            elif part.kind == Kind.TREND:
                push_line(tree.variable(tree.TIME), weights[:, 0], *self.context.ramp)
            else:
                turns = Node("*", (Node("*", (_number(2.0), _number(math.pi))), tree.variable(tree.TIME)))
                phase = Node("/", (turns, _number(period_of(self.context.lines[part.number], step))))
                for name, weight in zip(("sin", "cos"), weights.T, strict=True):
                    push(Node("call", (phase,), name), unit * weight)
        for (column, slot), weights in bends.items():
            call = curve_for(target, self._on_its_scale(column, slot))
            self.curves[call.name] = series[column].curve, unit * weights
            push(call, weights.any(1).to(weights))


def period_of(line: float, step: float) -> float:
    """In the user's units, and with few enough digits to be printed in a term."""
    return float(f"{2 * math.pi * step / line:.6g}")


def kept_places(draws: TargetDraws) -> list[int]:
    """An unmeasured driver gets no term, since it is part of the forcing."""
    return (draws.visits[..., : draws.measured].isfinite().double().mean((0, 1)) > KEPT).nonzero()[:, 0].tolist()


def usual_rows(draws: TargetDraws) -> Tensor:
    """(draws,): which have the commonest set of links, and among those the commonest timing and shapes."""
    kept, rows = kept_places(draws), torch.ones_like(draws.level, dtype=torch.bool)
    delays, bends = draws.delays[:, kept], draws.weights[:, kept, 1:]
    for flags in (delays.isfinite(), delays > 0, bends.any(2)):
        codes = (flags * 2.0 ** torch.arange(len(kept), dtype=delays.dtype, device=delays.device)).sum(1)
        rows &= codes == codes[rows].mode().values
    return rows
