"""Characteristic roots of linear delay equations, and the delay at which one crosses the imaginary axis.

The eigenvalues of a Chebyshev discretisation (Breda, Maset and Vermiglio, 2005) are polished by Newton's method.
"""

import math

import torch
from torch import Tensor

from torchtide.solve.spread import gamma_nodes
from torchtide.system.linear import Linear

_LEAST_NODES, _MOST_NODES = 8, 60
_POLISHED = 3  # eigenvalues of each member
_NEWTON_STEPS = 12
_SCAN, _SCAN_CHUNK = (0.05, 60.0, 64), 16  # delays times the fastest rate: the least, the most, and how many


def fastest(linear: Linear) -> Tensor:
    """(members,): no root in the right half-plane is larger than this."""
    total = linear.slopes.abs().sum(1)
    return total[:, 0, 0] if total.shape[1] == 1 else torch.linalg.eigvals(total).abs().amax(1)


def _with_a_past(linear: Linear) -> Linear:
    """Delays that only inputs read move no root."""
    read = linear.slopes.abs().sum((0, 2, 3)) > 0
    return Linear(linear.slopes, linear.delays * read, linear.spreads * read)


def _eigenvalues(linear: Linear) -> Tensor:
    (members, _, states, _), delays, shares = linear.slopes.shape, linear.delays[..., None], linear.delays.new_ones(1)
    if not delays.any():
        return torch.linalg.eigvals(linear.slopes.sum(1))
    if linear.spreads.any():
        delays, shares = gamma_nodes(linear.delays.clamp_min(1e-100), linear.spreads)
    reach = delays.flatten(1).amax(1).maximum(1e-3 / fastest(linear).clamp_min(1e-100))
    count = min(_LEAST_NODES + int(0.35 * float((fastest(linear) * reach).max())), _MOST_NODES)
    nodes = (
        math.pi * torch.arange(count + 1, dtype=reach.dtype, device=reach.device) / count
    ).cos()  # 1 is now, and -1 the longest delay
    weights = (-1.0) ** torch.arange(count + 1, dtype=reach.dtype, device=reach.device)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes).fill_diagonal_(math.inf)
    derivative -= torch.diag(derivative.sum(1))
    apart = (1 - 2 * delays / reach[:, None, None])[..., None] - nodes
    readings = weights / apart.masked_fill(apart.abs() < 1e-14, 1e-14)
    readings = (readings / readings.sum(-1, True) * shares[..., None]).sum(2)
    matrix = (
        torch.kron(derivative, torch.eye(states, dtype=reach.dtype, device=reach.device)) * (2 / reach)[:, None, None]
    )
    matrix[:, :states] = torch.einsum("mkn,mkij->minj", readings, linear.slopes).reshape(members, states, -1)
    return torch.linalg.eigvals(matrix.nan_to_num(0, 0, 0))


def _determinant(linear: Linear, roots: Tensor) -> Tensor:
    """(members, roots): of the characteristic matrix."""
    matrix = linear.characteristic(roots)[0]
    return matrix[..., 0, 0] if matrix.shape[-1] == 1 else torch.linalg.det(matrix)


def leading_roots(linear: Linear) -> Tensor:
    """(members,): the root with the largest real part, in the upper half-plane."""
    linear = _with_a_past(linear)
    found, size = _eigenvalues(linear), fastest(linear)[:, None].clamp_min(1e-100)
    ranked = found.real.masked_fill(found.imag < 0, -math.inf).topk(min(_POLISHED, found.shape[1])).indices
    roots = first = found.gather(1, ranked)
    for _ in range(_NEWTON_STEPS if linear.delays.any() else 0):
        value, moved = _determinant(linear, torch.cat([roots, roots + 1e-7 * size], 1)).chunk(2, 1)
        roots = roots - (step := value * 1e-7 * size / (moved - value))
        if (settled := step.abs() < 1e-10 * size)[:, 0].all():
            break
    if linear.delays.any():
        roots = torch.where(settled | (step.abs() < 1e-5 * size), roots, first)
    best = roots.gather(1, roots.real.nan_to_num(-math.inf).argmax(1, True))[:, 0]
    return torch.complex(best.real, best.imag.abs() * (best.imag.abs() > 1e-7 * size[:, 0]))


def growth_by_delay(linear: Linear, delays: Tensor) -> Tensor:
    """(members, delays): the leading root as the first delay varies."""
    members = torch.arange(len(linear.delays), device=delays.device)
    many = linear.take(members.repeat_interleave(len(delays))).at_delay(delays.repeat(len(members)))
    return leading_roots(many).view(len(members), -1)


def _crossing(linear: Linear, frequency: Tensor, delay: Tensor) -> Tensor:
    """(members,): by Newton's method in the logarithms, the delay near this one at which a root is imaginary."""
    count = len(linear.delays)
    thrice, logs = (
        linear.take(torch.arange(3 * count, device=delay.device) % count),
        torch.stack([frequency, delay]).log(),
    )
    logs, nudges = logs.expand(count, 2), 1e-7 * torch.eye(3, dtype=delay.dtype, device=delay.device)[:, None, 1:]
    for _ in range(2 * _NEWTON_STEPS):
        frequencies, delays = (logs + nudges).exp().flatten(0, 1).T
        value, by_frequency, by_delay = _determinant(thrice.at_delay(delays), 1j * frequencies[:, None]).view(3, count)
        a, b = (by_frequency - value) / 1e-7, (by_delay - value) / 1e-7
        step = torch.stack([(value.conj() * b).imag, (a.conj() * value).imag], 1) / (a.conj() * b).imag[:, None]
        logs = logs - step / (step.abs().amax(1, True) / 0.3).clamp_min(1)
        if not (step.abs().amax(1) > 1e-10).any():
            break
    return logs[:, 1].exp().masked_fill(~(step.abs().amax(1) < 1e-6), math.nan)


def critical_delays(linear: Linear) -> Tensor | None:
    """(members,): the shortest first delay at which stability changes; NaN where a member has none.

    It is sought for member 0, and the others follow from there.
    """
    centre = linear.take(slice(1))
    # With a real positive root at zero delay and an odd number of them, no delay can help.
    if linear.delays.shape[1] < 2 or not centre.slopes[:, 1].any() or torch.linalg.det(-centre.slopes.sum(1)) <= 0:
        return None
    least, most, count = _SCAN
    grid = torch.linspace(
        math.log(least), math.log(most), count, dtype=linear.delays.dtype, device=linear.delays.device
    ).exp() / fastest(centre)
    grid[0], roots = grid[0] / 100, linear.delays.new_zeros(0, dtype=torch.complex128)
    for part in grid.split(_SCAN_CHUNK):
        roots = torch.cat([roots, growth_by_delay(centre, part)[0]])
        if len(changes := ((roots.real > 0) != (roots.real[0] > 0)).nonzero()):
            pair = slice(int(changes[0]) - 1, int(changes[0]) + 1)
            unstable, share = roots[pair][roots.real[pair].argmax()], roots.real[pair][0] / -roots.real[pair].diff()[0]
            return _crossing(linear, unstable.imag, torch.lerp(grid[pair][0], grid[pair][1], share))
    return None
