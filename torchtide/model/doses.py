"""States that jump at known times. The solver takes each such state less all its doses so far, which is continuous."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtide.data.records import Dataset, Record
from torchtide.model.model import Model
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.tree import Node


@dataclass(frozen=True)
class Doses:
    """Into one state. Both are (members, doses)."""

    times: Tensor
    amounts: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        """The sum so far. The last axis of `t` is the members', or has one entry."""
        return ((t[..., None] >= self.times) * self.amounts).sum(-1)

    def after(self, start: float, inclusive: bool) -> "Doses":
        """Those still to come; or if `inclusive`, all."""
        return replace(self, amounts=self.amounts * (inclusive | (self.times > start)))


def doses_of(
    model: Model, data: Dataset, records: Sequence[Record], constants: Mapping[str, Any], like: Tensor
) -> dict[str, Doses]:
    """The members, which `like` counts, are those of each record in turn."""
    found, evaluator = {}, Evaluator(constants, like, {})
    for dose in model.doses:
        rows = (torch.stack([r.times, r.table[:, data.columns.index(dose.amount)].nan_to_num(0)], 1) for r in records)
        table = pad_sequence([own[own[:, 1] != 0] for own in rows], batch_first=True)
        times, amounts = table.repeat_interleave(len(like) // len(records), 0).unbind(2)
        found[dose.state] = Doses(times + evaluator.column(dose.lag).clamp_min(0)[:, None], amounts)
    return found


def sum_name(state: str) -> str:
    return f"doses of {state}"


def less_doses(library: Library, states: Sequence[str]) -> Library:
    """The library of the continuous parts of these states. Their doses so far are inputs."""

    def whole(node: Node) -> Node:
        dosed = node.op == "variable" and node.name in states
        return Node("+", (node, node._replace(name=sum_name(node.name)))) if dosed else node

    return replace(library, terms=tuple(tree.rewrite(term, whole) for term in library.terms))
