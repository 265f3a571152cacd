"""Solves the equations of many posterior draws as one batch."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.signals import interpolate
from torchtide.errors import MAX_STEPS, InputError
from torchtide.forecast.drive import history_of
from torchtide.model.doses import occasions_of, periods_of
from torchtide.model.form import DERIVATIVE, role_of
from torchtide.model.rollout import Simulation
from torchtide.posterior.run import Run, once_per_run
from torchtide.sampler import random
from torchtide.solve.rates import Input
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node, variable

_TRIAL_DRAWS, _TRIAL_STEPS, _MAX_HALVINGS = 16, 100, 5
_INPUT_SAMPLES, _MAX_INPUT_SAMPLES = 64, 4_000_000  # for each step of the path, and in all
_SMALL_FUNCTION = 20  # coefficients
_STABLE = 2.2  # a rate times the step; RK4 runs away beyond 2.8
_STEP_ERROR = 0.05  # of the spread between draws


@dataclass(frozen=True)
class _Table:
    """An input on an even grid; of a held one, its integral.

    Each draw's dead time puts the jumps of a held input elsewhere. Averaged over one step of the solver, they have
    their exact effect wherever they fall.
    """

    first: float
    spacing: float
    values: Tensor
    held: bool
    width: float = 0.0

    def _read(self, t: Tensor) -> Tensor:
        place = ((t - self.first) / self.spacing).clamp(0, len(self.values) - 2)
        return torch.lerp(self.values.take(index := place.long()), self.values.take(index + 1), place.frac())

    def __call__(self, t: Tensor) -> Tensor:
        if not self.held:
            return self._read(t)
        return (self._read(t + self.width / 2) - self._read(t - self.width / 2)) / self.width


@once_per_run
def _stable_step(run: Run) -> float:
    """The fit's own step, or less where the linear terms of some draw decay too fast for it."""
    if run.model.stiff:
        return run.path.step
    library, weights = run.library, run.draws.weights
    columns = [library.index.get(variable(state), -1) for state in library.states]
    rates = torch.linalg.eigvals(pad(weights, (0, 1))[..., columns].nan_to_num(0, 0, 0)).abs()
    return run.path.step / min(max(run.path.step * float(rates.max()) / _STABLE, 1), 2**_MAX_HALVINGS)


@dataclass(frozen=True)
class Rollout:
    run: Run
    history: Any  # None goes on from the record
    inputs: dict[str, Input]
    origin: float | None = None  # with a history, where it ends if not at zero
    rough: bool = False  # whether the fit's own step will do
    replay: bool = False  # whether it starts with the last record, from the model's own history

    @property
    def start(self) -> float:
        """From the record, a forecast takes over at the last node of the fitted path."""
        if self.replay:
            return self.run.model.start_of(self.run.data.records[-1].times[0])
        return float(self.run.path.times[-1]) if self.history is None else self.origin or 0.0

    def _past(self, which: Tensor) -> Any:
        if self.history is not None:
            return history_of(self.run, self.history, len(which))
        tail = self.run.draws.tail[which].transpose(0, 1)
        back = torch.arange(1 - len(tail), 1, dtype=tail.dtype, device=tail.device)
        return self.start + back * self.run.path.step, tail

    def _forced(self, weights: dict[Entry, Any], forcing: Tensor) -> tuple[Library, dict[str, Input]]:
        """The forcing of each state joins as one more term and input. On the log scale it is relative."""
        library, path, inputs = self.run.library, self.run.path, dict[str, Input]()
        rows, terms = torch.arange(forcing.shape[1], device=forcing.device), list(library.terms)

        def held(values: Tensor, t: Tensor) -> Tensor:
            return values[((t - self.start) / path.step).long().clamp(0, len(values) - 1), rows]

        for state in forcing.flatten(0, 1).any(0).nonzero()[:, 0].tolist():
            own = state
            if not self.run.is_given and library.states[state] in library.hidden:  # a derivative goes with its state
                role, owner = role_of(library.states[state], library.measured)
                own = owner if role == DERIVATIVE else state
            name, level = f"forcing of {library.states[state]}", Node("variable", name=library.states[own])
            own = self.run.shown.index(level.name)
            level = Node("+", (level, Node("number", number=float(path.offset[own])))) if path.offset[own] else level
            weights[state, len(terms)], push = 1.0, Node("variable", name=name)
            terms.append(Node("*", (push, level)) if path.is_log[own] else push)
            inputs[name] = partial(held, forcing[..., state])
        return replace(library, terms=tuple(terms)), inputs

    def _solve(self, which: Tensor, times: Tensor, step: float, forcing: Tensor | None) -> Tensor:
        """(times, draws, columns): the measured ones, then the hidden states."""
        run, spread = self.run, self.run.draws.spreads[which].any(1)
        # A spread, or a function of several states, would slow down the draws that do not have it.
        slow = [spread, *(own.any(1) for own in run.coefficients(which).values() if own.shape[1] > _SMALL_FUNCTION)]
        if (mixed := next((own for own in slow if own.any() and not own.all()), None)) is not None and not _per_draw(
            self.history
        ):
            rows = [mixed.nonzero()[:, 0], (~mixed).nonzero()[:, 0]]
            parts = [self._solve(which[own], times, step, None if forcing is None else forcing[:, own]) for own in rows]
            return torch.cat(parts, 1)[:, torch.cat(rows).argsort()]
        inputs = {name: replace(u, width=step) if isinstance(u, _Table) else u for name, u in self.inputs.items()}
        weights, constants, delays = run.equations(which, inputs)
        library, pushes = (run.library, {}) if forcing is None else self._forced(weights, forcing)
        model = replace(run.model, library=library)
        like, last = times.new_zeros(len(which)), run.data.records[-1:]
        past = (
            Simulation.of_given(model, constants, inputs, self.start, like).history
            if self.replay
            else self._past(which)
        )
        occasions = occasions_of(model, [periods_of(model, run.data, last[0])], constants, like)
        simulation = Simulation(model, weights, constants, delays, inputs | pushes, past, occasions)
        return simulation.shown(*simulation(times, self.start, step, quick=bool(spread.any())))

    def _choose_step(self, count: int, until: float) -> float:
        """Halve the fit's own step until the solver's error is small beside the spread of a few draws."""
        step, like = _stable_step(self.run), self.run.data.like
        which = torch.arange(count if _per_draw(self.history) else min(count, _TRIAL_DRAWS), device=like.device)
        which, reach = which % len(self.run.draws.weights), min(until - self.start, _TRIAL_STEPS * step)
        times = self.start + torch.linspace(0, reach, 25, dtype=like.dtype, device=like.device)
        floor, coarse = 1e-5 * self.run.path.mean.std(0), self._solve(which, times, step, None)
        for _ in range(_MAX_HALVINGS):
            fine = self._solve(which, times, step / 2, None)
            spread = (fine - fine.nanmedian(1, True).values).abs().nanmedian(1).values.nan_to_num(0, 0, 0).mean(0)
            error = (coarse - fine).abs().nan_to_num(math.inf).median(1).values[fine.median(1).values.isfinite().all(1)]
            if (
                error.mean(0) <= _STEP_ERROR * spread + floor
            ).all() and coarse.isfinite().sum() >= fine.isfinite().sum():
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

    def _tabulated(self, function: Input, until: float, held: bool) -> Input:
        """An input sampled once on a fine grid, because the solver asks for it at every stage."""
        like, step, draws = self.run.data.like, self.run.path.step, self.run.draws
        if self.run.model.has_varying_delay or self.replay:  # there is no telling how far back it will be read
            return function
        first = (
            self.start
            - float((draws.delays.nan_to_num(0) + 8 * draws.spreads).sum(1).max())
            - step
            - self.run.model.interval
        )
        count = min(math.ceil((until - first) / step + 2) * _INPUT_SAMPLES, _MAX_INPUT_SAMPLES)
        spacing = (until + 2 * step - first) / count
        values = function(
            first + spacing * (torch.arange(count + 1, dtype=like.dtype, device=like.device) + 0.5 * held)
        ).contiguous()
        return _Table(first, spacing, pad(values.cumsum(0) * spacing, (1, 0)) if held else values, held)

    def _before_start(self, rng: Generator, which: Tensor, times: Tensor) -> Tensor:
        """Inside the record, the fitted path with its uncertainty."""
        path = self.run.path
        last = path.record == path.record[-1]
        mean, sd = (
            torch.stack([interpolate(path.times[last], c, times) for c in part[last].T], 1)
            for part in (path.mean, path.sd)
        )
        return mean[:, None] + sd[:, None] * random.normal(rng, mean, len(which), mean.shape[1])

    def __call__(self, rng: Generator, times: Tensor, count: int, forced: bool = True) -> Tensor:
        """(times, draws, columns): the measured ones, then the hidden states."""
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
            pairs = zip(self.inputs.items(), self.run.signals, strict=True)
            quick = replace(self, inputs={name: self._tabulated(u, until, own.held) for (name, u), own in pairs})
            step = quick._choose_step(count, until) if until > self.start and not self.rough else _stable_step(self.run)
            parts.append(quick._solve(which, later, step, self._forcing(rng, which, until) if forced else None))
        return torch.cat(parts) if len(parts) > 1 else parts[0]


def _per_draw(history: Any) -> bool:
    return isinstance(history, Tensor) and history.dim() >= 2
