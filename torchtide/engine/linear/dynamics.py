"""How one series moves by itself: its poles, its random forcing and its measurement noise.

Times are counted in nodes. A row of parameters has a logarithm for each pole, then the logarithms of the sd that the
forcing adds between two usual samples, and of the noise's sd.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.kalman import product

PRIOR_SD = 2.0  # of every parameter
_SLOWEST, _FASTEST, _FASTEST_SWING = 3e-4, 6.0, 2.6  # for each usual gap: two rates, and an angle
_DAMPINGS = (0.003, 20.0)


@dataclass(frozen=True)
class Dynamics:
    """A link passes through `order` of the `poles`. At first order, a second pole is the memory of the forcing.

    At order zero the series is a copy of its sources, and the poles are those of a drifting baseline.
    """

    order: int
    poles: int
    gap: float  # the usual time between its samples
    in_steps: bool = False  # whether the series moves in discrete steps, and not in continuous time

    @property
    def forced(self) -> int:
        """The poles that its forcing passes through."""
        return self.order or self.poles

    @property
    def log_prior(self) -> float:
        """White forcing at first order is the commonest, and forcing with a memory the rarest."""
        return -1.0 * (self.forced == 2) - 2.0 * (self.forced < self.poles)

    def prior_mean(self, like: Tensor) -> Tensor:
        second = 0.0 if self.forced == 2 else -math.log(self.gap)  # a damping ratio, or the rate of the forcing
        return like.new_tensor([*[math.log(0.15 / self.gap), second][: self.poles], -1.5, -2.5])

    def bounded(self, parameters: Tensor) -> Tensor:
        rates = [_SLOWEST / self.gap, (_FASTEST_SWING if self.forced == 2 else _FASTEST) / self.gap]
        bounds = [*[rates, _DAMPINGS if self.forced == 2 else rates][: self.poles], (1e-6, 10.0), (1e-4, 10.0)]
        return parameters.clamp(*parameters.new_tensor(bounds).log().T)

    def roots(self, parameters: Tensor) -> Tensor:
        """(members, poles), complex if there are two. That of the forcing's memory is last."""
        first = parameters[:, : self.poles].exp()
        if self.forced < 2:
            return -first
        frequency, damping = (first + 0j).split(1, 1)
        fast = damping + (damping.square() - 1).sqrt()
        return -frequency * torch.cat([1 / fast, fast], 1)

    def autoregression(self, parameters: Tensor) -> Tensor:
        """(members, forced): the weights of the last nodes in the difference equation."""
        kept = self.roots(parameters)[:, : self.forced].exp()
        return torch.stack([kept.sum(1), -kept.prod(1)], 1).real[:, : self.forced]

    def response(self, parameters: Tensor, count: int) -> Tensor:
        """(members, count): of that difference equation, to a one at the first node."""
        times = torch.arange(count, dtype=parameters.dtype, device=parameters.device)
        if self.forced < 2:
            return _decays(-parameters[:, :1].exp() * times)
        response = _kicked(self.roots(parameters), times + 1)[0]
        return response / response[:, :1]

    def moves(self, parameters: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the series and its slope: the transitions over the `gaps` and the covariances that white forcing of
        intensity one adds, each (poles, poles, members, gaps + 1); and the intensity that it has, (members, 1).

        The `gaps` are of each member, or the same for all. A last one is endless, and has the stationary covariance.
        """
        roots, gaps = self.roots(parameters), pad(pad(gaps, (0, 1), value=1.0), (0, 1), value=self.gap)
        if self.poles == 1:
            transitions = pad(_decays(roots * gaps), (0, 1))[None, None]
            added = (transitions.square() - 1) / (2 * roots)
        else:
            stiffness, friction = roots.prod(1, True).real, -roots.sum(1, True).real
            kick, slope = _kicked(roots + 0j, gaps)
            transitions = pad(torch.stack([slope + friction * kick, kick, -stiffness * kick, slope]), (0, 1))
            transitions, zero = transitions.unflatten(0, (2, 2)), torch.zeros_like(friction)
            stationary = torch.stack([1 / stiffness, zero, zero, zero + 1]) / (2 * friction)
            if self.in_steps:  # the forcing comes as one kick in each step
                squared = torch.einsum("ijm,klm->mikjl", *[transitions[..., -3]] * 2).reshape(-1, 4, 4)
                identity = torch.eye(4, dtype=gaps.dtype, device=gaps.device)
                stationary = torch.linalg.solve_ex(identity - squared, squared[..., 3]).result.T[..., None]
            stationary = stationary.unflatten(0, (2, 2))
            added = stationary - product(product(transitions, stationary), transitions.transpose(0, 1))
        intensity = (2 * parameters[:, -2:-1]).exp() / added[0, 0, :, -2:-1].clamp_min(1e-30)
        transitions, added = (torch.cat([part[..., :-3], part[..., -1:]], -1) for part in (transitions, added))
        return transitions, added, intensity


def _decays(exponents: Tensor) -> Tensor:
    """Numbers near the smallest that there is would slow all arithmetic."""
    return exponents.clamp_min(-40).exp()


def _kicked(roots: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """(members, times): the response of two poles to a kick, and its slope."""
    first, second = roots.split(1, 1)
    second = second.where((first - second).abs() > 1e-5 * first.abs(), first * (1 + 1e-5))
    one, other = (torch.polar(_decays(r.real * times), r.imag * times) / (first - second) for r in (first, second))
    return (one - other).real, (first * one - second * other).real
