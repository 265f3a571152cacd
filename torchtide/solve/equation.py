"""A delay equation in the flat layout that both solvers use. Their times are elapsed since the start."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.solve.history import History
from torchtide.solve.pieces import Pieces
from torchtide.solve.spread import Gamma

Rate = Callable[[Tensor, Tensor, Tensor], Tensor]
Stages = Callable[[int, Tensor], Tensor]  # from the number of a stage, and the state there, to the rate
Delay = Tensor | Gamma | Callable[[Tensor, Tensor], Any]  # a tensor is (members,)
_MAX_KINKS = 150
_BELOW_ZERO = 1e-3  # of the whole span: a delay that vanishes may dip this far by the solver's own error


class Solution(NamedTuple):
    path: Tensor  # (members, times, features)
    unstable: bool = False  # whether a fixed step was too long
    undeclared_jump: float | None = None  # a time at which the rate jumped, in a solve that wants gradients


class Noise(NamedTuple):
    """Adds `size(t, x, past) dW` to the equation, in Ito's sense."""

    size: Rate
    generator: torch.Generator


@dataclass(frozen=True)
class Equation:
    f: Rate
    history: History
    delays: Sequence[Delay]
    start: Tensor
    length: float
    jumps: Tensor  # (jumps,) or (members, jumps): elapsed times at which the rate jumps
    switches: Sequence[Rate] = ()  # each changes its sign where the rate jumps
    look_backs: int = 0  # how many of them, the last, are the times by which a delay misses a jump of the past
    noise: Noise | None = None

    def initial(self) -> Tensor:
        return self.history(self.start.expand(self.history.members, 1))[:, 0]

    @cached_property
    def constant(self) -> Tensor:
        """(members, constant delays)."""
        lengths = [delay for delay in self.delays if isinstance(delay, Tensor)]
        return torch.stack(lengths, 1) if lengths else self.start.new_zeros(self.history.members, 0)

    @cached_property
    def varying(self) -> bool:
        return any(map(callable, self.delays))

    @cached_property
    def zero(self) -> Tensor | None:
        """(delays, members, 1): where the past is the present."""
        nothing = self.start.new_ones(self.history.members)
        zero = torch.stack([nothing, *(d if isinstance(d, Tensor) else nothing for d in self.delays)])[1:] == 0
        return zero[..., None] if zero.any() else None

    @property
    def _vanishing(self) -> Tensor:
        """(delays, members, 1): all zero, with the gradient of each constant delay that is zero."""
        nothing = self.start.new_zeros(self.history.members)
        return torch.stack([d * (d == 0) if isinstance(d, Tensor) else nothing for d in self.delays])[..., None]

    @cached_property
    def shortest(self) -> Tensor:
        """(members,): how far a step can go without reading its own past."""
        padded = torch.nn.functional.pad(self.constant.detach(), (0, 1))
        shortest = padded.masked_fill(padded == 0, torch.inf).amin(1)
        return shortest if self.constant.shape[1] == len(self.delays) else torch.zeros_like(shortest)

    @cached_property
    def longest(self) -> Tensor:
        spreads = [delay.longest[:, None] for delay in self.delays if isinstance(delay, Gamma)]
        ends = torch.nn.functional.pad(
            torch.cat([self.constant, *spreads], 1), (0, 1), value=torch.inf if self.varying else 0
        )
        return ends.detach().amax(1)

    def echoes(self, depth: int) -> Tensor:
        """(members, sums): the sums of up to `depth` constant delays, or of fewer where they would be too many."""
        count, sums = self.constant.shape[1], list[tuple[int, ...]]()
        for size in range(1, depth + 1):
            total = 1 + len(sums) + math.comb(count + size - 1, size)
            if size > 1 and total * (1 + self.jumps.shape[-1]) > _MAX_KINKS:
                break
            sums += itertools.combinations_with_replacement(range(count), size)
        counts = [[chosen.count(delay) for delay in range(count)] for chosen in sums]
        return self.constant @ self.constant.new_tensor(counts).view(len(sums), count).T

    def kinks(self, depth: int) -> Tensor:
        """(members, kinks): the slope jumps at the start and at `jumps`, and each sum of delays echoes that."""
        echoes = self.echoes(depth)
        after_jumps = self.jumps.expand(len(echoes), -1)[..., None] + torch.nn.functional.pad(echoes, (1, 0))[:, None]
        return torch.cat([echoes, after_jumps.flatten(1)], 1)

    def rate_jumps(self) -> Tensor:
        """(members, jumps): the kinks at which the rate itself may jump."""
        return self.kinks(1)[:, self.constant.shape[1] * self.history.is_constant :]

    def inside(self, times: Tensor, inward: Tensor) -> Tensor:
        """The ends of a step move `inward` by a hair, so that they read the past on their own side of any jump.

        It does not depend on the length of the solve, so a longer one repeats a shorter one even in chaos.
        """
        return times + inward * (8 * torch.finfo(times.dtype).eps * (times.detach().abs() + self._reach))

    @cached_property
    def _reach(self) -> float:
        """The size of the times that are read. A history function is asked on the user's clock, and may jump there."""
        clock = 0.0 if self.history.is_constant else abs(float(self.start.detach()))
        return float(torch.nn.functional.pad(self.constant.detach(), (0, 1)).max()) + clock

    @cached_property
    def clock_resolution(self) -> float:
        """How far the times that `f` and the history are told can be from the true ones."""
        return 16 * torch.finfo(self.start.dtype).eps * abs(float(self.start.detach()))

    def switch_values(self, pieces: Pieces | None, elapsed: Tensor, x: Tensor) -> list[Tensor]:
        """Each as (members, values), just before the times `elapsed`."""
        back, found = elapsed.new_tensor([-1.0]), []
        times, batch = self.inside(elapsed[:, None], back), self.history.batch
        for switch in self.switches:
            value = replace(self, f=switch).stages(pieces, times, self.clock(times, back))(
                0, x.view(self.history.shape)
            )
            value = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            found.append(
                (value if value.shape[: len(batch)] == batch else value.expand(*batch, *value.shape)).reshape(
                    len(x), -1
                )
            )
        return found

    def clock(self, times: Tensor, inward: Tensor) -> Tensor:
        """What `f` is told: (stages, members). The ends of a step move `inward` by what its dtype can tell apart."""
        told = times + self.start
        return told.addcmul(inward, told.detach().abs(), value=2 * torch.finfo(self.history.dtype).eps).T.to(
            self.history.dtype
        )

    def _read(self, pieces: Pieces | None, asked: Tensor, settled: bool) -> Tensor:
        before = None if settled else asked <= 0
        if before is not None and (pieces is None or before.all()):
            return self.history(self.start + asked.clamp_max(0))
        assert pieces is not None
        if before is None or not before.any():
            return pieces(asked)
        return torch.where(before[..., None], self.history(self.start + asked.clamp_max(0)), pieces(asked.clamp_min(0)))

    def _average(self, pieces: Pieces | None, gamma: Gamma, times: Tensor, settled: bool) -> Tensor:
        def integral(delays: Tensor, shares: Tensor, recent: bool) -> Tensor:
            asked = (times[..., None] - delays).flatten(1)
            values = pieces(asked) if recent and pieces else self.history(self.start + asked.clamp_max(0))
            return (values.view(*times.shape, -1, values.shape[-1]) * shares[..., None].to(values.dtype)).sum(2)

        if settled:
            return integral(*gamma.whole, True)
        delays, shares = gamma.side(times, True)
        if self.history.is_constant:
            return (
                integral(delays, shares, True)
                + (1 - shares.sum(2, True)).to(self.history.dtype) * self.initial()[:, None]
            )
        return integral(delays, shares, True) + integral(*gamma.side(times, False), False)

    def look_back(self, pieces: Pieces | None, times: Tensor) -> Tensor:
        """(stages, delays, members, features) for `times` (members, stages). Delays that vary are left at zero."""
        settled = pieces is not None and bool((times[:, 0] > self.longest).all())
        asked = times[..., None] - self.constant[:, None]
        if self.zero is not None:  # the present takes their place, so they read a time that is known already
            asked = asked.where(self.constant[:, None] > 0, times[:, :1, None].detach() * (1 - 1e-9) - 1e-300)
        asked = asked.flatten(1)
        features = self.history.shape.numel() // len(times)
        values = self._read(pieces, asked, settled) if asked.numel() else self.initial()[:, :0]
        values = values.view(*times.shape, self.constant.shape[1], features)
        if self.constant.shape[1] < len(self.delays):
            fixed = iter(values.unbind(2))
            parts = [
                next(fixed) if isinstance(delay, Tensor)
                else self._average(pieces, delay, times, settled) if isinstance(delay, Gamma)
                else values.new_zeros(*times.shape, features)
                for delay in self.delays
            ]  # fmt: skip
            values = torch.stack(parts, 2)
        return values.permute(1, 2, 0, 3).contiguous()

    def lag(self, delay: Callable[[Tensor, Tensor], Any], t: Tensor, x: Tensor) -> Tensor:
        """(members,)."""
        value = torch.as_tensor(delay(t, x), dtype=self.start.dtype, device=self.start.device)
        return value.reshape(-1).expand(self.history.members)

    def check_delays(self, elapsed: Tensor, x: Tensor) -> None:
        t = (self.start + elapsed).to(x.dtype).view(self.history.time_shape)
        for delay in filter(callable, self.delays):
            if (wrong := self.lag(delay, t, x.view(self.history.shape)) < -_BELOW_ZERO * self.length).any():
                time = float(t.reshape(-1)[wrong][0].detach())
                raise InputError(f"A delay is negative at time {time:g}: the future cannot be read.")

    def stages(self, pieces: Pieces | None, times: Tensor, told: Tensor) -> Stages:
        """The rate at each of `times`, (members, stages). Whatever does not depend on the state is done at once."""
        shape, f, zero = self.history.shape, self.f, self.zero
        pasts = self.look_back(pieces, times)
        if zero is None and not self.varying and hasattr(f, "staged"):
            return f.staged(told.reshape(len(told), *self.history.time_shape), pasts.view(*pasts.shape[:2], *shape))
        clock = told.reshape(len(told), *self.history.time_shape).unbind()
        if zero is None and not self.varying:
            plain = pasts.view(*pasts.shape[:2], *shape).unbind()
            return lambda stage, x: f(clock[stage], x, plain[stage])

        def rate(stage: int, x: Tensor) -> Tensor:
            past, flat = pasts[stage], x.reshape(len(times), -1)
            if self.varying:
                parts = list(past)
                for index, delay in enumerate(self.delays):
                    if callable(delay):
                        lag = self.lag(delay, clock[stage], x).nan_to_num(0).clamp_min(0)[:, None]
                        parts[index] = torch.where(
                            lag > 0, self._read(pieces, times[:, stage, None] - lag, False)[:, 0], flat
                        )
                past = torch.stack(parts)
            if zero is not None:
                past = torch.where(zero, flat, past)
                if self.constant.requires_grad:  # x(t - d) is x - d x' there: no change, but a gradient in d
                    slope = f(clock[stage], x, past.view(len(past), *shape)).detach().expand(shape).reshape(flat.shape)
                    past = past - self._vanishing.to(flat.dtype) * slope
            return f(clock[stage], x, past.view(len(past), *shape))

        return rate
