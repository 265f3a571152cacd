"""Solves all members of a fitted system as one batch."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.errors import MAX_DELAYS, MAX_STEPS, InputError
from torchtide.forecast.drive import Drive, batch_size, for_members
from torchtide.forecast.start import Start
from torchtide.model.doses import occasions_from, occasions_of
from torchtide.model.rollout import Simulation
from torchtide.solve.rates import Input, proportional_states
from torchtide.solve.spread import Spread
from torchtide.system.fitted import FittedSystem
from torchtide.system.stepping import roll_out_on_nodes
from torchtide.terms.tree import variable

_TRIAL_DRAWS, _TRIAL_STEPS, _MAX_HALVINGS = 16, 100, 5
_INPUT_SAMPLES, _MAX_INPUT_SAMPLES = 64, 4_000_000  # for each step of the path, and in all
_SMALL_FUNCTION = 20  # coefficients
_STABLE = 2.2  # a rate times the step; RK4 runs away beyond 2.8
_STEP_ERROR = 0.05  # of the spread between draws
_PROBED = 200_000  # cells of the Jacobians whose eigenvalues are found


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


def _stable_step(system: FittedSystem) -> float:
    """The fit's own step, or less where the linear terms of some member decay too fast for it."""
    step, count = system.forcing.step, len(system.states)
    if system.model.stiff:
        return step
    system = system.take(slice(max(_PROBED // count**2, 2)))
    matrix = system.like.new_zeros(system.members, count, count)
    columns = {system.library.index.get(variable(state), -1): k for k, state in enumerate(system.states)}
    for (state, term), weight in system.weights.items():
        if term in columns:
            matrix[:, state, columns[term]] = weight
    fastest = float(torch.linalg.eigvals(matrix.nan_to_num(0, 0, 0)).abs().max())
    return step / min(max(step * fastest / _STABLE, 1), 2**_MAX_HALVINGS)


@dataclass(frozen=True)
class Rollout:
    system: FittedSystem
    start: Start
    drive: Drive
    rough: bool = False  # whether the fit's own step will do

    def _members_apart(self, system: FittedSystem) -> Tensor | None:
        """A spread, or a function of several states, would slow down the members that do not have it.

        And a rate that is a multiple of its state keeps that state's sign only in a batch where all are.
        """
        spreads = [torch.as_tensor(delay.sd) > 0 for delay in system.delays({}) if isinstance(delay, Spread)]
        large = [
            constant.any(1)
            for constant in system.constants.values()
            if constant.dim() > 1 and constant.shape[1] > _SMALL_FUNCTION
        ]
        signed = []
        for state in system.domain.is_log.nonzero()[:, 0].tolist():
            own = (entry for entry in system.weights if entry[0] == state)
            others = [system.weights[e] != 0 for e in own if not proportional_states(system.library, [e])[state]]
            signed += [torch.stack(others).any(0)] if others else []
        return next((rows for rows in (*spreads, *large, *signed) if rows.any() and not rows.all()), None)

    def _solve(self, rows: Tensor, times: Tensor, step: float, forcing: Tensor | None) -> Tensor:
        """(times, rows, columns): the measured ones, then the hidden states."""
        system, start = self.system.take(rows), self.start
        if (apart := self._members_apart(system)) is not None:
            groups = [apart.nonzero()[:, 0], (~apart).nonzero()[:, 0]]
            parts = [self._solve(rows[group], times, step, forcing) for group in groups]
            return torch.cat(parts, 1)[:, torch.cat(groups).argsort()]
        inputs = {name: replace(u, width=step) if isinstance(u, _Table) else u for name, u in self.drive.inputs.items()}
        inputs |= {name: for_members(u, rows, step) for name, u in inputs.items() if batch_size(u)}
        delays = system.delays(inputs)
        if forcing is not None:
            system, pushes = system.with_forcing(system.forcing.held(forcing, start.time, rows))
            inputs |= pushes
        model, constants = system.model, system.constants
        occasions = occasions_of(model, [self.drive.periods], constants, system.like)
        if start.history is None:
            past = Simulation.of_given(model, constants, inputs, start.time, system.like).history
        else:
            past, occasions = start.history(rows), occasions_from(occasions, start.time)
        if len(delays) > MAX_DELAYS and not model.history:
            # The solver reads every state at every delay, which costs too much where each link has its own.
            return roll_out_on_nodes(system, inputs, past, start.time, times, step)
        simulation = Simulation(model, system.weights, constants, delays, inputs, past, occasions)
        quick = any(isinstance(delay, Spread) for delay in delays)
        return simulation.shown(*simulation(times, start.time, step, quick))

    def _choose_step(self, until: float) -> float:
        """Halve the fit's own step until the solver's error is small beside the spread of a few draws."""
        step, like, begin = _stable_step(self.system), self.system.like, self.start.time
        rows = torch.arange(min(len(like), _TRIAL_DRAWS), device=like.device)
        times = begin + torch.linspace(
            0, min(until - begin, _TRIAL_STEPS * step), 25, dtype=like.dtype, device=like.device
        )
        coarse = self._solve(rows, times, step, None)
        floor = 1e-5 * coarse.nan_to_num(0, 0, 0).flatten(0, 1).std(0).nan_to_num(0) + 1e-12 * coarse[0, 0].abs()
        for _ in range(_MAX_HALVINGS):
            fine = self._solve(rows, times, step / 2, None)
            spread = (fine - fine.nanmedian(1, True).values).abs().nanmedian(1).values.nan_to_num(0, 0, 0).mean(0)
            error = (coarse - fine).abs().nan_to_num(math.inf).median(1).values[fine.median(1).values.isfinite().all(1)]
            close = (error.mean(0) <= _STEP_ERROR * spread + floor).all()
            if close and coarse.isfinite().sum() >= fine.isfinite().sum():
                break
            step, coarse = step / 2, fine
        return max(step, (until - begin) / (0.99 * MAX_STEPS))

    def _forcing(self, rng: Generator, until: float) -> Tensor | None:
        """(steps, members, states): what is unexplained goes on as the process that was fitted."""
        forcing, inferred, span = self.system.forcing, self.start.inferred_forcing, until - self.start.time
        if not forcing.sd.any():
            return None
        if inferred is None:
            return forcing.drawn(rng, span, self.start.forcing)
        return torch.cat([inferred, forcing.drawn(rng, span, inferred[-2:].flip(0).permute(1, 2, 0))])

    def _tabulated(self, name: str, until: float) -> Input:
        """An input sampled once on a fine grid, because the solver asks for it at every stage."""
        system, function, held = self.system, self.drive.inputs[name], name in self.drive.held
        # With these there is no telling how far back it will be read.
        if system.model.has_varying_delay or self.start.history is None or batch_size(function):
            return function
        reaches = [d.mean + 8 * d.sd if isinstance(d, Spread) else d for d in system.delays({})]
        step = system.forcing.step
        first = self.start.time - float((system.like + sum(reaches)).max()) - step - system.model.interval
        count = min(math.ceil((until - first) / step + 2) * _INPUT_SAMPLES, _MAX_INPUT_SAMPLES)
        spacing = (until + 2 * step - first) / count
        values = function(
            first + spacing * (torch.arange(count + 1, dtype=system.like.dtype, device=system.like.device) + 0.5 * held)
        ).contiguous()
        return _Table(first, spacing, pad(values.cumsum(0) * spacing, (1, 0)) if held else values, held)

    def __call__(self, rng: Generator, times: Tensor, forced: bool = True) -> Tensor:
        """(times, members, columns): the measured ones, then the hidden states. No time is before the start."""
        until, longest = float(times[-1]), self.system.forcing.step * MAX_STEPS / 20
        if until - self.start.time > longest:
            raise InputError(
                f"The forecast is longer than the limit of {MAX_STEPS // 20:,} steps, "
                f"which reaches time {self.start.time + longest:.6g}."
            )
        tables = {name: self._tabulated(name, until) for name in self.drive.inputs}
        quick = replace(self, drive=replace(self.drive, inputs=tables))
        step = quick._choose_step(until) if until > self.start.time and not self.rough else _stable_step(self.system)
        rows = torch.arange(self.system.members, device=times.device)
        return quick._solve(rows, times, step, self._forcing(rng, until) if forced else None)
