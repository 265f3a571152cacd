"""The state behind new samples, by an ensemble square-root Kalman filter (Whitaker and Hamill, 2002).

Each member of the system gets an ensemble of its own, whose state is the recent path and the forcing. The shocks are
drawn orthogonal to the ensemble where there is room, so for a linear system with no delayed state this is Kalman's
filter.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.limits import Limits
from torchtide.data.records import Record
from torchtide.data.signals import interpolate
from torchtide.errors import MAX_STEPS, InputError
from torchtide.model import censoring, noise
from torchtide.model.form import DERIVATIVE, role_of
from torchtide.sampler import random
from torchtide.solve.rates import Input
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import expand
from torchtide.system.rest import at_rest
from torchtide.system.stepping import ForcedStepper, nodes_needed, reach_of, steps_in_one, usual_reach

_ENSEMBLE = (12, 64)  # its least and its largest size
_MEMBERS = 1300  # of all ensembles together: where each must be large, fewer draws get one
_WIDE, _WIDE_IF_LINEAR = 1.5, 10.0  # the first guess of a hidden state, in its sds along the fitted path
_MEMORY, _LOST = 0.9, 3.0  # of a running mean of the squared standard errors, and the mean that says the track is lost
_INFLATION = 1.3  # of the ensemble's spread, at each sample while it is lost


@dataclass(frozen=True)
class Prediction:
    """Of one row from those before it, on the scale on which each column's noise is even. Each is (draws, columns)."""

    row: int
    errors: Tensor  # NaN where nothing was measured; of a limit, a random one within it
    variances: Tensor


def _typical_sizes(system: FittedSystem) -> Tensor:
    """(states,). A hidden state that only rivals of the leading equation have is as large as what it belongs to."""
    domain = system.domain
    sizes = domain.path.std(0)
    speeds = (domain.path.diff(dim=0).std(0) / sizes / system.forcing.step).nan_to_num(0)
    for state, name in enumerate(system.states):
        if not sizes[state] and system.column_of(name) not in (None, name):
            role, owner = role_of(name, system.library.measured)
            order = name.rstrip("_").rpartition("_")[2].count("d") if role == DERIVATIVE else 0
            sizes[state] = sizes[owner] * speeds[owner] ** order
    return sizes


class Filter:
    def __init__(
        self,
        rng: Generator,
        system: FittedSystem,
        record: Record,
        annotations: Sequence[str],
        inputs: Mapping[str, Input],
        kept: float = 0.0,
    ) -> None:
        """`annotations` names those of the record. It has `kept` at least so much of the past."""
        self.rng, self.record = rng, record
        self.limits = [Limits.of(record, annotations, column) for column in system.columns]
        self.known = system.known_errors(record, annotations)
        self.filled = torch.stack([*map(Limits.filled, self.limits, record.states.T)], 1)
        for name, values in zip(system.columns, self.filled.T, strict=True):
            if not values.isfinite().any():
                raise InputError(f"The new samples have no value of {name}.")
        self.parts = steps_in_one(system, float(record.times.diff().median()) if len(record.times) > 1 else math.inf)
        self.step = system.forcing.step / self.parts
        if record.span / self.step > MAX_STEPS / 20:
            raise InputError(
                f"The new record is longer than the limit of {MAX_STEPS // 20:,} steps: give a part of it."
            )
        nodes, self.forced = nodes_needed(system, inputs, self.step), system.forcing.sd.any(0).nonzero()[:, 0]
        self.remembered = nodes if reach_of(system, inputs) else 1  # the nodes on which the future depends
        nodes = max(nodes, math.ceil(kept / self.step) + 4)
        # A sample says little of nodes that only an improbable link reads, and correcting them would cost the most.
        self.corrected = nodes - math.floor((reach_of(system, inputs) - usual_reach(system, inputs)) / self.step)
        self.dimension = self.remembered * len(system.states) + 2 * len(self.forced)
        self.size = min(max(self.dimension + len(self.forced) + 2, _ENSEMBLE[0]), _ENSEMBLE[1])
        self.draws = system = system.take(slice(_MEMBERS // self.size))
        self.system = system.take(torch.arange(system.members, device=record.times.device).repeat_interleave(self.size))

        # Until a whole delay has passed the equation cannot be applied, so those samples are simply the history.
        self.reach = usual_reach(system, inputs, of_inputs=True)
        end, interval = float(record.times[-1]), system.forcing.step
        self.begin = end - interval * math.floor(max(record.span - self.reach, 0) / interval + 1e-9)
        times = self.begin + self.step * torch.arange(
            1 - nodes, 1, dtype=record.times.dtype, device=record.times.device
        )
        forcing, past = self.system.forcing.stationary(rng), self._first_past(times, inputs)
        self.stepper = ForcedStepper(self.system, inputs, self.parts, past, self.system.like + self.begin, forcing)
        self.taken, self.lost = 0, system.like.new_ones(system.members, 1)
        self.updated, self.surprise = self._updated_states(), torch.ones_like(system.noise)

    def _first_past(self, times: Tensor, inputs: Mapping[str, Input]) -> Tensor:
        """(nodes, members, states): at rest under the samples, and scattered widely in all that they do not show."""
        system, record, count = self.draws, self.record, len(self.draws.states)
        levels, doubts = [], []
        for column, values in enumerate(self.filled.T):
            middles = record.times - system.model.covered_by(column) / 2
            levels.append(level := interpolate(middles[values.isfinite()], values[values.isfinite()], times))
            seen = pad(middles[record.states[:, column].isfinite()], (0, 1), value=math.inf)
            after = torch.searchsorted(seen, times)
            gaps = (seen[torch.stack([after - 1, after])] - times).abs().amin(0)
            unseen = (gaps / (3 * system.forcing.step)).clamp_max(1) * system.column_sds[column]
            nearest = torch.searchsorted(middles, times).clamp_max(len(values) - 1)
            variance = self._noise_variance(column, nearest, level[:, None] + system.like, evened=False)
            doubts.append((variance + unseen[:, None].square()).sqrt())
        now = times[-1]
        first_inputs = {name: signal(now) for name, signal in inputs.items()}
        resting = at_rest(system, torch.stack(levels, 1)[:, None], first_inputs, now)
        errors = torch.stack(doubts, -1)[:, :, None] * self._centred(len(times), system.members, self.size, len(levels))
        if system.shows_its_states:
            past = resting[:, :, None] + errors
        else:
            moves = torch.zeros_like(resting[0], dtype=torch.bool)
            for (state, _), weight in system.weights.items():
                moves[:, state] |= weight != 0
            moves |= system.forcing.sd > 0
            sizes = _typical_sizes(system) * moves * (_WIDE_IF_LINEAR if system.is_linear else _WIDE)
            scatter = sizes[:, None] * self._centred(system.members, self.size, count)
            here = expand(system, resting[-1], first_inputs, now)
            slopes = here.matrices(range(count, here.values.shape[-1]), system.states, None)[:, 0]
            gain = sizes[..., None] * torch.linalg.pinv(slopes * sizes[:, None])
            past = resting[:, :, None] + scatter + (errors - scatter @ slopes.mT) @ gain.mT
        if not system.is_linear:  # an amount must not start on the other side of zero
            positive = (system.domain.path > 0).all(0)
            past = past.where(~positive | (past > 0), 0.1 * system.domain.path.amin(0))
        return past.flatten(1, 2)

    def _centred(self, *shape: int) -> Tensor:
        """Normal draws whose mean over the ensemble, the last axis but one, is zero and whose variance is one."""
        draws = random.normal(self.rng, self.record.times, *shape)
        return (draws - draws.mean(-2, True)) / draws.std(-2, keepdim=True)

    def _updated_states(self) -> list[list[int] | slice]:
        """For each column, the states that it corrects. Among many series, an ensemble this small would see chance
        correlations, so there each column corrects only its own."""
        system = self.system
        if system.model.history or len(system.columns) <= 3:
            return [slice(None)] * len(system.columns)
        return [[k for k, name in enumerate(system.states) if system.column_of(name) == c] for c in system.columns]

    def _shocks(self) -> Tensor:
        shape, stepper = (self.draws.members, self.size), self.stepper
        shocks = self._centred(*shape, len(self.forced))
        if self.dimension + len(self.forced) < self.size:
            known = torch.cat([*stepper.past[-self.remembered :], stepper.forcing[:, self.forced].flatten(1)], 1)
            known = known.view(*shape, -1)
            columns = torch.cat([torch.ones_like(known[..., :1]), known - known.mean(1, True), shocks], 2)
            shocks = torch.linalg.qr(columns).Q[..., -len(self.forced) :] * math.sqrt(self.size - 1)
        return torch.zeros_like(self.system.forcing.sd).index_copy_(1, self.forced, shocks.flatten(0, 1))

    def _evened(self, column: int, values: Tensor) -> Tensor:
        if self.system.model.readings[column].law != "lognormal":
            return values
        return (values + self.system.noise_offset[column]).clamp_min(1e-6 * self.system.column_sds[column]).log()

    def _noise_variance(self, column: int, rows: Tensor | int, means: Tensor, evened: bool) -> Tensor:
        """`means` is (draws,) for one row, and else (rows, draws)."""
        reading, scale = self.draws.model.readings[column], self.draws.noise_with(self.known[rows, None])[..., column]
        if evened and reading.law == "lognormal":
            return scale.square()
        variance = noise.variance(reading.law, means + self.draws.noise_offset[column], scale, reading.floor)
        return variance + 0.25 * (reading.law in noise.COUNTS)  # a mean of zero does not make a count certain

    def _correct(self, column: int, row: int, ago: float) -> tuple[Tensor, Tensor]:
        stepper, shape, states = self.stepper, (self.draws.members, self.size), self.updated[column]
        predicted = self._evened(column, stepper.readings(ago, [column])).view(shape)
        mean = predicted.mean(1, True)
        error, apart = self._evened(column, self.record.states[row, column]) - mean, predicted - mean
        noise_variance = self._noise_variance(column, row, mean[:, 0], evened=True)[:, None]
        variance = apart.square().sum(1, True) / (self.size - 1) + noise_variance
        told = error[:, 0], variance[:, 0]
        if self.record.states[row, column].isnan():
            law, offset = self.system.model.readings[column].law, self.system.noise_offset[column]
            limits, sd = censoring.evened(law, self.limits[column].take(row), offset), variance.sqrt()
            told = censoring.drawn_error(limits, mean, sd, random.uniform(self.rng, sd, 1))[:, 0], variance[:, 0]
            _, pull, shrink = censoring.Site.of(limits, mean, sd)
            error, noise_variance, variance = (
                pull / shrink,
                noise_variance + variance * (1 / shrink - 1),
                variance / shrink,
            )
        self.lost = torch.lerp((error.square() / variance).clamp_max(5 * _LOST), self.lost, _MEMORY).nan_to_num(1)
        moves = (error - apart / (1 + (noise_variance / variance).sqrt()))[..., None]
        weights = (apart / variance / (self.size - 1))[:, None]
        inflation = ((self.lost > _LOST) * (_INFLATION - 1))[..., None] if (self.lost > _LOST).any() else None

        def corrected(values: Tensor) -> Tensor:
            values = values + moves * (weights @ values)
            return values if inflation is None else values + inflation * (values - values.mean(-2, True))

        domain, recent = self.system.domain, stepper.past[-self.corrected :]
        past = recent[..., states].unflatten(1, shape)
        if (logs := domain.is_log[states]).any():
            offset = domain.offset[states]
            past = corrected(past.where(~logs, (past + offset).clamp_min(1e-6 * domain.size[states]).log()))
            recent[..., states] = past.where(~logs, past.exp() - offset).flatten(1, 2)
        else:
            recent[..., states] = corrected(past).flatten(1, 2)
        if len(self.forced):
            forcing = stepper.forcing[:, states]
            stepper.forcing[:, states] = corrected(forcing.reshape(*shape, -1)).view(forcing.shape)
        return told

    def _revive(self) -> None:
        """Members that ran away are replaced by others: of their own draw, if any is left."""
        past, forcing = self.stepper.past, self.stepper.forcing
        alive = (past[-1].abs() < 1e6 * (self.system.domain.size + self.system.domain.path[0].abs() + 1)).all(1)
        if alive.all():
            return
        if not alive.any():
            time = self.begin + self.taken * self.step
            raise InputError(
                f"The model runs away near time {time:g} of the new record: check its units and its range."
            )
        chances = alive.view(-1, self.size).double()
        donors = torch.multinomial(chances + 1e-30, self.size, True, generator=self.rng)
        donors = (donors + self.size * torch.arange(len(donors), device=donors.device)[:, None]).flatten()
        donors = donors.where(alive[donors], torch.multinomial(alive.double(), len(alive), True, generator=self.rng))
        past[:, ~alive], forcing[~alive] = past[:, donors[~alive]], forcing[donors[~alive]]

    def __iter__(self) -> Iterator[Prediction]:
        """Takes in one row after another. While a row is yielded, the ensemble is that given all rows up to it."""
        record, blank = self.record, self.draws.noise * torch.nan
        for row, (time, seen) in enumerate(zip(record.times.tolist(), self.filled.isfinite().tolist(), strict=True)):
            if time < self.begin + 1e-6 * self.step:
                continue
            while self.begin + self.taken * self.step < time - 1e-6 * self.step:
                if len(self.forced) and self.taken % self.parts == 0:
                    self.stepper.force(self._shocks())
                self.stepper.advance()
                self.taken += 1
            self._revive()
            errors, variances, ago = blank.clone(), blank.clone(), self.begin + self.taken * self.step - time
            for column in (column for column, flag in enumerate(seen) if flag):
                errors[:, column], variances[:, column] = self._correct(column, row, ago)
            squares = errors.square() / variances
            self.surprise = torch.lerp(squares, self.surprise, _MEMORY).where(squares.isfinite(), self.surprise)
            yield Prediction(row, errors, variances)

    def surprising(self) -> list[str]:
        """The columns whose latest samples most draws did not expect. Unlike for `lost`, one sample can decide."""
        flags = (self.surprise.median(0).values > _LOST).tolist()
        return [name for name, flag in zip(self.system.columns, flags, strict=True) if flag]

    def members(self, count: int, turn: int = 0) -> Tensor:
        """The rows of so many members, spread evenly over the draws. Another `turn` takes others of each ensemble."""
        numbers = torch.arange(count, device=self.record.times.device)
        draws = numbers % self.draws.members
        return draws * self.size + (numbers // self.draws.members + draws + turn) % self.size
