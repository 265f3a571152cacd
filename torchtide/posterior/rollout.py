"""Solves the equations of many posterior draws as one batch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.data.signals import interpolate
from torchtide.errors import MAX_STEPS, InputError
from torchtide.posterior.drive import history_of
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.solve.ddeint import ddeint
from torchtide.terms.rates import Input, Rates

_TRIAL_DRAWS, _TRIAL_STEPS, _MAX_HALVINGS = 16, 100, 5
_INPUT_SAMPLES, _MAX_INPUT_SAMPLES = 64, 4_000_000  # for each step of the path, and in all
_STEP_ERROR = 0.05  # of the spread between draws


def path_end(run: Run) -> float:
    """The last node of the fitted path, where a forecast from the record takes over."""
    return float(run.path.times[-1])


@dataclass(frozen=True)
class Rollout:
    run: Run
    history: Any  # None goes on from the record
    inputs: dict[str, Input]

    @property
    def start(self) -> float:
        return path_end(self.run) if self.history is None else 0.0

    def _tail(self, which: Tensor) -> tuple[Tensor, Tensor]:
        tail = self.run.draws.tail[which].transpose(0, 1)
        back = torch.arange(1 - len(tail), 1, dtype=tail.dtype, device=tail.device)
        return self.start + back * self.run.path.step, tail

    def _solve(self, which: Tensor, times: Tensor, step: float, forcing: Tensor | None) -> Tensor:
        run, draws, path = self.run, self.run.draws, self.run.path
        weights, delays = draws.weights[which], draws.delays[which]
        entries = (weights != 0).any(0).nonzero().tolist()
        delays = delays[:, : int(delays.isfinite().any(0).sum())]
        lags = list(delays.nan_to_num(max(float(delays.nan_to_num(0).sum(1).max()), path.step)).unbind(1))
        constants = dict(zip(run.library.constant_names, draws.constants[which].nan_to_num(1).unbind(1), strict=True))
        rates = Rates(
            run.library, {(s, k): weights[:, s, k].contiguous() for s, k in entries}, constants, lags, self.inputs
        )
        rows, any_log = torch.arange(len(which), device=which.device), bool(path.is_log.any())

        def forced(t: Tensor, x: Tensor, past: Tensor) -> Tensor:
            assert forcing is not None
            push = forcing[((t.reshape(-1) - self.start) / path.step).long().clamp(0, len(forcing) - 1), rows]
            return rates(t, x, past) + (torch.where(path.is_log, push * (x + path.offset), push) if any_log else push)

        history = self._tail(which) if self.history is None else history_of(run, self.history, len(which))
        return ddeint(rates if forcing is None else forced, history, times, lags, step=step)

    def _choose_step(self, count: int, until: float) -> float:
        """Halve the fit's own step until the solver's error is small beside the spread of a few draws."""
        step, like = self.run.path.step, self.run.data.like
        shared = not isinstance(self.history, Tensor) or self.history.dim() < 2
        which = torch.arange(min(count, _TRIAL_DRAWS) if shared else count, device=like.device)
        times = self.start + torch.linspace(
            0, min(until - self.start, _TRIAL_STEPS * step), 25, dtype=like.dtype, device=like.device
        )
        floor, coarse = 1e-5 * self.run.path.mean.std(0), self._solve(which, times, step, None)
        for _ in range(_MAX_HALVINGS):
            fine = self._solve(which, times, step / 2, None)
            spread = (fine - fine.nanmedian(1, True).values).abs().nanmedian(1).values.nan_to_num(0, 0, 0).mean(0)
            error = (
                (coarse - fine)
                .abs()
                .nan_to_num(math.inf)
                .median(1)
                .values[fine.median(1).values.isfinite().all(1)]
                .mean(0)
            )
            if (error <= _STEP_ERROR * spread + floor).all() and coarse.isfinite().sum() >= fine.isfinite().sum():
                break
            step, coarse = step / 2, fine
        return max(step, (until - self.start) / (0.99 * MAX_STEPS))

    def _forcing(self, rng: Generator, which: Tensor, until: float) -> Tensor | None:
        """(intervals, draws, states): what is unexplained goes on as the AR process that was fitted."""
        draws = self.run.draws
        sd, (first, second) = draws.forcing_sd[which], draws.forcing_memory[which].unbind(-1)
        if not sd.any():
            return None
        warm_up = 0 if self.history is None else 100
        shocks = (
            random.normal(rng, sd, warm_up + math.ceil((until - self.start) / self.run.path.step) + 1, *sd.shape) * sd
        )
        latest, earlier = (draws.forcing_last[which] * (self.history is None) * (sd > 0)[..., None]).unbind(-1)
        for shock in shocks:
            latest, earlier = shock.addcmul_(first, latest).addcmul_(second, earlier), latest
        return shocks[warm_up:]

    def _tabulated(self, function: Input, until: float) -> Input:
        """An input sampled once on a fine grid, because the solver asks for it at every stage."""
        like, step = self.run.data.like, self.run.path.step
        first = self.start - float(self.run.draws.delays.nan_to_num(0).sum(1).max()) - step
        count = min(math.ceil((until - first) / step + 2) * _INPUT_SAMPLES, _MAX_INPUT_SAMPLES)
        spacing = (until + 2 * step - first) / count
        table = function(first + spacing * torch.arange(count + 1, dtype=like.dtype, device=like.device)).contiguous()
        rises = table.diff()

        def look_up(t: Tensor) -> Tensor:
            place = ((t - first) / spacing).clamp(0, count - 1)
            index = place.long()
            return table.take(index).addcmul(rises.take(index), place.frac())

        return look_up

    def _before_start(self, rng: Generator, which: Tensor, times: Tensor) -> Tensor:
        """Inside the record, the fitted path with its uncertainty."""
        path = self.run.path
        last = path.record == path.record[-1]
        mean, sd = (
            torch.stack([interpolate(path.times[last], c, times) for c in part[last].T], 1)
            for part in (path.mean, path.sd)
        )
        return mean[:, None] + sd[:, None] * random.normal(rng, mean, len(which), mean.shape[1])

    def __call__(self, rng: Generator, times: Tensor, count: int) -> Tensor:
        """(times, draws, states)."""
        until = float(times[-1])
        if (until - self.start) / self.run.path.step > MAX_STEPS / 20:
            limit = self.start + self.run.path.step * MAX_STEPS / 20
            raise InputError(
                f"The forecast is longer than the limit of {MAX_STEPS // 20:,} steps, which reaches time {limit:.6g}."
            )
        which = torch.arange(count, device=times.device) % len(self.run.draws.weights)
        early = int((times < self.start).sum())
        parts = [self._before_start(rng, which, times[:early])] if early else []
        if early < len(times):
            later = times[early:]
            grid = later if later[0] == self.start else torch.cat([later.new_tensor([self.start]), later])
            quick = replace(self, inputs={name: self._tabulated(u, until) for name, u in self.inputs.items()})
            step = quick._choose_step(count, until) if until > self.start else self.run.path.step
            parts.append(quick._solve(which, grid, step, self._forcing(rng, which, until))[-len(later) :])
        return torch.cat(parts) if len(parts) > 1 else parts[0]
