"""One attempt at a step: by an embedded Runge-Kutta method with one of torchdiffeq's tableaus, or by Radau's."""

from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.solve.equation import Stages
from torchtide.solve.history import History
from torchtide.solve.radau import NODES, PROBE, Radau

with torch.device("cpu"), torch.inference_mode(False):  # it builds its tableaus when it is imported
    from torchdiffeq._impl.odeint import SOLVERS  # no public name gives them


class Step(NamedTuple):
    after: Tensor  # (members, features)
    rate: Tensor  # there
    powers: Tensor  # (members, 5, features): its polynomial
    error: Tensor  # (members, features)
    jacobian: Tensor | None = None  # (members, blocks, size, size), of an implicit method


class Stepper(Protocol):
    order: int  # of the error estimate
    places: list[float]  # of the stages, as shares of the step

    def __call__(self, stages: Stages, x: Tensor, rate: Tensor | None, width: Tensor) -> Step:
        """`rate` is that at the start, if it is known."""


@cache
def _tableau(name: str) -> tuple[int, list[float], list[list[float]], list[list[float]]]:
    """The order, the places, each stage's weights of the earlier ones, and those of four powers and the error.

    The last stage is the rate at the step's end, and so the first of the next. They are plain numbers, since a tensor
    would keep the mode and the device of the first solve.
    """
    if name == "rk4":
        order, places, rows = 3, [0.5, 0.5, 1.0], [[0.5], [0, 0.5], [0, 0, 1.0]]
        parts = [[1 / 6, 1 / 3, 1 / 3, 1 / 6], [0.0], [0.0]]
    else:
        solver = SOLVERS[name]
        order, places, rows = solver.order, solver.tableau.alpha.tolist(), [row.tolist() for row in solver.tableau.beta]
        parts = [solver.tableau.c_sol.tolist(), solver.tableau.c_error.tolist(), solver.mid.tolist()]
    if parts[0] != [*rows[-1], 0]:
        places, rows = [*places, 1.0], [*rows, parts[0]]
    identity = torch.eye(len(rows) + 1, dtype=torch.float64, device="cpu")
    weights, error, middle = (pad(identity.new_tensor(part), (0, len(identity) - len(part))) for part in parts)
    first, last = identity[0], identity[-1]
    cube = first + last - 2 * weights
    # Where the method has a good midpoint, a quartic goes through it too.
    bulge = 16 * (middle - weights / 2 - (first - last) / 8) * (order > 3)
    summary = torch.stack([first, weights - first - cube + bulge, cube - 2 * bulge, bulge, error])
    return order, [0.0, *places], [[], *rows], summary.tolist()


class Explicit:
    def __init__(self, name: str, history: History, like: Tensor) -> None:
        self.order, self.places, rows, summary = _tableau(name)
        self.rows = [[(k, weight) for k, weight in enumerate(row) if weight] for row in rows]
        self.summary, self.shape, self.time_shape = like.new_tensor(summary), history.shape, history.time_shape

    def __call__(self, stages: Stages, x: Tensor, rate: Tensor | None, width: Tensor) -> Step:
        start, wide = x.view(self.shape), width.view(self.time_shape)
        rates = [(stages(0, start) if rate is None else rate.view(self.shape)).expand(self.shape)]
        for stage, row in enumerate(self.rows[1:], 1):
            state = start
            for earlier, weight in row:
                state = state.addcmul(wide, rates[earlier], value=weight)
            slope = stages(stage, state)
            rates.append(slope if slope.shape == self.shape else slope.expand(self.shape))
        stack = torch.stack(rates).view(len(rates), -1)
        summary = (self.summary @ stack).view(5, *x.shape) * width[:, None]
        powers, error = torch.cat([x[None], summary[:4]]).transpose(0, 1), summary[4].detach()
        if self.order > 5:  # its steps outrun a quartic, whose next term is estimated from the last two
            bulge, rise = powers[:, 4].detach().abs() / 16, powers[:, 1:4].detach().abs().sum(1)
            error = error.abs() + bulge * (bulge / rise).nan_to_num(0) ** (1 / 3)
        return Step(state.view(x.shape), stack[-1].view(x.shape), powers, error)


class Implicit:
    order, places = 4, [0.0, *NODES, PROBE]

    def __init__(self, history: History, rtol: float) -> None:
        self.radau = Radau(history.shape, max(rtol / 100, 100 * torch.finfo(history.dtype).eps))

    def __call__(self, stages: Stages, x: Tensor, rate: Tensor | None, width: Tensor) -> Step:
        step = self.radau.step(stages, 1, x, width)
        rate = (x.new_tensor([1, 2, 3]) @ step.powers) / width[:, None].where(width[:, None] > 0, 1.0)
        powers = pad(torch.cat([x[:, None], step.powers], 1), (0, 0, 0, 1))
        return Step(x + step.powers.sum(1), rate, powers, self.radau.error(stages, 4, x, width, step), step.jacobian)
