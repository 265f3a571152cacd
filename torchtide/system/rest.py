"""Where a fitted system rests: under given readings, or by itself."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.model.form import BASELINE, FILTER
from torchtide.model.model import HISTORY
from torchtide.system.disturbance import disturbed_states
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import expand
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator

_STARTS, _STEPS = 24, 30
_NEAR = 0.5  # of a state's range: how far beyond it a steady state still counts
_SINGULAR, _SAME, _SOLVED = 1e-9, 1e-5, 1e-9
_LONGEST_STEP = 0.3  # of a state's range
_MISSED = 1e-3  # of a column's range: a reading that the nearest state misses by more cannot be given


def _given_levels(system: FittedSystem) -> dict[int, Tensor]:
    """Of the hidden states whose history the model states. A baseline is zero."""
    model = system.model
    levels = {system.states.index(name): system.like for name, (role, _) in model.roles.items() if role == BASELINE}
    for state, (node, *_) in enumerate(model.history):
        left_open = any(c.startswith(HISTORY) and model.is_inferred(c) for c in tree.constants(node))
        is_stated = not left_open and {*tree.constants(node)} <= system.constants.keys()
        if is_stated and system.states[state] in system.library.hidden:
            levels[state] = Evaluator(system.constants, system.like, {}).column(node)
    return levels


def _first_guess(system: FittedSystem, readings: Tensor) -> Tensor:
    levels = []
    for state, name in enumerate(system.states):
        if name in system.model.roles:
            role, owner = system.model.roles[name]
            levels.append(readings[..., owner] * (role == FILTER))
        elif name in system.columns:
            levels.append(readings[..., system.columns.index(name)])
        else:
            levels.append(system.domain.path[:, state].mean().to(readings).expand(readings.shape[:-1]))
    return torch.stack(levels, -1)


def _in_order_of_priority(demands: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The step that best meets each linear demand (matrix, gap), without giving up anything of those before it."""
    matrix = demands[0][0]
    step = matrix.new_zeros(*matrix.shape[:-2], matrix.shape[-1], 1)
    free = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    for matrix, gap in demands:
        if matrix.shape[-2]:
            norms = matrix.norm(dim=-1, keepdim=True)
            matrix, gap = (part / norms.where(norms > 0, torch.inf) for part in (matrix, gap[..., None]))
            inverse = torch.linalg.pinv(matrix @ free, atol=100 * torch.finfo(matrix.dtype).eps ** 0.75)
            step, free = step + inverse @ (gap - matrix @ step), free - inverse @ matrix @ free
    return step[..., 0]


def at_rest(
    system: FittedSystem,
    readings: Tensor,
    inputs: Mapping[str, Tensor],
    time: Tensor,
    disturbed: Collection[int] | None = None,
) -> Tensor:
    """(..., states): the states that hold `readings`, (..., columns), steady under these inputs.

    Where not everything can be at rest, the readings come first, then the model's own history. Next come the rates that
    merely define a derivative, so that a steady reading has no slope; then those of the hidden states, and the rest.
    With `disturbed`, the disturbances take up what rest leaves of the readings: the system's own, and one on each of
    these columns, which is then not among the states.
    """
    readings = readings + system.like[..., None]
    if system.shows_its_states and not disturbed:
        return readings
    count, given, levels = len(system.states), _given_levels(system), _first_guess(system, readings)
    size = system.domain.size.to(levels)
    size = size.where(size > 1e-99, size[0] if size[0] > 1e-99 else 1.0)  # a state that only rivals have
    identity = torch.diag(size).expand(*levels.shape[:-1], -1, -1)
    hidden = levels.new_tensor([name in system.library.hidden for name in system.states]).bool()
    bound = ~disturbed_states(system) if disturbed is not None and given else torch.ones_like(hidden)
    shown = levels.new_tensor([column not in (disturbed or ()) for column in range(len(system.columns))]).bool()
    for number in range(_STEPS):
        here = expand(system, levels, inputs, time)
        slopes = here.matrices(range(here.values.shape[-1]), system.states, None)[..., 0, :, :] * size
        rates, gaps = slopes[..., :count, :], -here.values[..., :count].nan_to_num(0, 0, 0)
        missed = (readings - here.values[..., count:]).nan_to_num(0, 0, 0)
        defines = rates.diagonal(dim1=-2, dim2=-1) == 0
        stated = torch.stack([levels[..., 0], *(value - levels[..., k] for k, value in given.items())], -1)[..., 1:]
        demands = [(slopes[..., count:, :] * shown[:, None], missed)]
        demands += [((identity * bound[..., None])[..., list(given), :], stated)]
        demands += [(rates * (rows & bound)[..., None], gaps) for rows in (defines, hidden, ~hidden)]
        step = _in_order_of_priority(demands)
        # The first steps are whole ones, which solve a linear system at once.
        levels = levels + size * step / (1 if number < 3 else step.detach().abs().amax(-1, True).clamp_min(1))
        if not (step.abs() > 1e4 * torch.finfo(step.dtype).eps * (1 + levels.abs() / size)).any():
            break
    reach = slopes[..., count:, :].abs().sum(-1)
    lost = (missed.abs() > _MISSED * (reach + readings.abs())) & (reach > 0) & shown
    for column in (name for name, share in zip(system.columns, _shares(lost), strict=True) if share > 0.5):
        raise InputError(
            f"No state of the model gives the reading of {column} in the history: give every state's value."
        )
    return levels


def _shares(flags: Tensor) -> list[float]:
    return flags.reshape(-1, flags.shape[-1]).double().mean(0).tolist()


def settle(system: FittedSystem, levels: Tensor, inputs: Mapping[str, Tensor] | None = None) -> tuple[Tensor, ...]:
    """Newton's method on the rates: the levels, whether each is steady, and whether it is one of a continuum."""
    count, size = len(system.states), system.domain.size
    ridge = 1e-14 * torch.eye(count, dtype=levels.dtype, device=levels.device)
    for _ in range(_STEPS):
        here = expand(system, levels, inputs)
        matrix, scale = here.matrices(range(count), system.states, None)[:, 0] * size, torch.zeros_like(levels)
        for (row, name, _), slope in here.slopes.items():
            if row < count and name in system.states:
                scale[:, row] = scale[:, row].maximum(slope.abs() * size[system.states.index(name)])
        scale = scale.clamp_min(1e-300)
        matrix, rates = matrix / scale[..., None], (here.values[:, :count] / scale).nan_to_num(1e6).clamp(-1e6, 1e6)
        if (solved := rates.abs().amax(1) < _SOLVED).all():
            break
        step = torch.linalg.solve_ex(matrix.mT @ matrix + ridge, (matrix.mT @ rates[..., None])[..., 0]).result
        longest = step.abs().amax(1, True).nan_to_num(1).clamp_min(_LONGEST_STEP)
        levels = levels - size * step.nan_to_num(0) / longest * _LONGEST_STEP
    return levels, solved, torch.linalg.svdvals(matrix.nan_to_num(0, 0, 0))[:, -1] < _SINGULAR**0.5


def steady_levels(system: FittedSystem) -> tuple[list[Tensor], bool]:
    """Those of member 0 in or near the range of the data, nearest first; and whether there is a continuum."""
    path, size = system.domain.path, system.domain.size
    low, high = path.amin(0) - _NEAR * size, path.amax(0) + _NEAR * size
    line = torch.lerp(low, high, torch.linspace(0, 1, _STARTS // 2, dtype=path.dtype, device=path.device)[:, None])
    starts = torch.cat([path.mean(0, True), path[:: len(path) // (_STARTS // 2) + 1], line, 0 * path[:1]])
    levels, solved, singular = settle(system.take(slice(1)), starts)
    solved &= ((levels >= low) & (levels <= high)).all(1)
    steady = levels[solved & ~singular]
    steady = steady[((steady - path.mean(0)) / size).norm(dim=1).argsort(stable=True)]
    apart, kept = (((steady[:, None] - steady) / size).abs().amax(2) > _SAME).tolist(), list[int]()
    for row, from_others in enumerate(apart):
        kept += [row] * all(from_others[other] for other in kept)
    many = levels[solved & singular] / size
    return [steady[row] for row in kept], len(many) > 1 and bool((many - many[0]).abs().max() > 0.01)


def operating_point(system: FittedSystem) -> Tensor:
    """(members, states): the steady state nearest to the data, under the mean inputs; or else the mean of the path."""
    found, mean = steady_levels(system)[0], system.domain.path.mean(0).expand(system.members, -1)
    if not found:
        return mean
    levels, solved, _ = settle(system, found[0].expand_as(mean))
    return levels.where(solved[:, None], found[0])
