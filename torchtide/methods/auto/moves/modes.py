"""The move to a linear equation of higher order. A clean record of a few decaying modes follows one exactly.

A linear equation with a delay can match those modes too, so a delay must beat it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import inflate_forcing
from torchtide.engine.plant.response import characteristic
from torchtide.methods.auto.moves.surveys import may_hide_states, once
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import MOST_MODES, PENCIL_WINDOW
from torchtide.model.form import Form
from torchtide.terms.tree import ONE, variable

_ORDERS = range(3, MOST_MODES + 1)  # the surveys find the lower ones


@dataclass(frozen=True)
class Modes:
    level: Tensor
    poles: Tensor  # (order,), complex
    parts: Tensor  # (nodes, order), complex: with the level, they sum to the path

    def derivative(self, count: int) -> Tensor:
        return (self.parts @ self.poles**count).real + (0 if count else self.level)


def decaying_modes(path: Tensor, step: float, noise: float) -> Modes | None:
    """The fewest that follow the path within its noise, by the matrix pencil (Hua and Sarkar, 1990)."""
    if (window := min(len(path) // 3, PENCIL_WINDOW)) < 2 * MOST_MODES:  # a third is the least sensitive to noise
        return None
    hankel = path.unfold(0, window, 1)
    basis = torch.linalg.svd(hankel - hankel.mean(0), full_matrices=False).Vh.T  # the means take out the level
    times = step * torch.arange(len(path), dtype=path.dtype, device=path.device)
    for order in range(1, _ORDERS[-1] + 1):
        shift = torch.linalg.pinv(basis[:-1, :order]) @ basis[1:, :order]
        poles = torch.linalg.eigvals(shift).log() / step
        # A mode that lasts is a harmonic of a cycle, which any mechanism has; one that alternates is no flow's.
        if not ((poles.real * times[-1] < -1) & (poles.imag.abs() * step < math.pi / 2) & poles.isfinite()).all():
            continue
        columns = torch.nn.functional.pad((times[:, None] * poles).exp(), (0, 1), value=1.0)
        sizes = torch.linalg.pinv(columns) @ (path + 0j)
        if ((columns @ sizes).real - path).square().mean().sqrt() < noise:
            return Modes(sizes[-1].real, poles, (columns * sizes)[:, :-1])
    return None


def linear_modes(search: Search, _: list[Fit]) -> Starts:
    plain = search.empty.problem
    levels = plain.levels[:, 0]
    noise = plain.smooth.log_noise[0].exp() * plain.scale.gain(plain.levels).square().mean().sqrt()
    modes = decaying_modes(levels, plain.grid.step, float(noise))
    if modes is None or len(modes.poles) not in _ORDERS:
        return
    order = len(modes.poles)
    problem, start = search.forms[form := Form(derivatives=order - 1)], search.forms.carry(search.empty, form)
    library, decay = problem.library, characteristic(modes.poles[None])[0].tolist()
    weights = {variable(state): -decay[k] for k, state in enumerate(library.states)} | {
        ONE: decay[0] * float(modes.level)
    }
    entries = {(order - 1, library.index.get(term, -1)): weight for term, weight in weights.items()}
    entries = {entry: weight for entry, weight in entries.items() if entry in library.allowed}
    path = problem.scale.standardise(torch.stack([*map(modes.derivative, range(order))], 1))
    starts = (entries, {entry: weight for entry, weight in entries.items() if library.terms[entry[1]] != ONE})
    points = (problem.with_equation(replace(start, path=path), chosen, {}, False) for chosen in starts)
    yield problem, [inflate_forcing(problem, point, False) for point in points]


def _is_one_free_record(search: Search) -> list[Fit]:
    data = search.forms.searched
    alone = len(data.states) == len(data.records) == 1 and not data.inputs
    return [search.empty] if alone and may_hide_states(search, "second-order") else []


LINEAR_MODES = Move(linear_modes, _is_one_free_record, once, essential=True)
