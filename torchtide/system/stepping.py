"""A fitted system stepped on even nodes, whose past may be changed between the steps.

A filter corrects that past, and an exponent rescales it. Each member may have a clock of its own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.data.quadrature import window_rule
from torchtide.data.signals import Signal
from torchtide.solve.fixed import runge_kutta_step
from torchtide.solve.history import History
from torchtide.solve.rates import Input, Rates, averaged
from torchtide.solve.spread import Spread, gamma_nodes
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import fastest_rate
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator

_STAGES = (0.0, 0.5, 1.0)  # the shares of a step at which Runge-Kutta's method reads the rate
_POINTS = 4  # of the cubic between nodes
_RESOLVED, _MOST_PARTS = 1.2, 200  # a rate times the step; and the most steps in one of the fit's
_PROBED = 20_000  # cells of the Jacobians whose eigenvalues are found
_LONGER = 2.0  # a delay that varies may come to be this many times its longest along the record


def _stencil(back: Tensor, newest: Tensor | float, oldest: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights, (..., 4), for the time `back` steps ago. Nodes count backwards, from `newest` to `oldest`."""
    back = back.nan_to_num(0).clamp_max(oldest)  # a delay is not a number where its member has run away
    first = (back.floor() - 1).clamp_min(newest).clamp_max(oldest - _POINTS + 1)
    a = back - first
    b, c, d = a - 1, a - 2, a - 3
    weights = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)
    return first.long()[..., None] + torch.arange(_POINTS, device=back.device), weights


def reach_of(system: FittedSystem, inputs: Mapping[str, Input], of_inputs: bool = False) -> float:
    """How far back a member reads its states; or also its inputs."""
    read = (variable for node in system.nodes for variable in tree.variables(node))
    slots = {slot for name, slot in read if slot and (of_inputs or name in system.states)}
    delays, reach, domain = system.delays(inputs), 0.0, system.domain
    for delay in (delays[slot - 1] for slot in slots):
        if callable(delay):
            rows = slice(None, None, 1 + len(domain.times) // 50)
            delay = _LONGER * delay(domain.times[rows, None, None], domain.path[rows, None] + system.like[:, None])
        elif isinstance(delay, Spread):
            delay = gamma_nodes(*map(torch.as_tensor, (delay.mean, delay.sd)))[0]
        reach = max(reach, float(delay.nan_to_num(0, 0, 0).max()))
    return reach


def usual_reach(system: FittedSystem, inputs: Mapping[str, Input], of_inputs: bool = False) -> float:
    """As `reach_of`, but of the terms that most members have: an improbable link may have any delay at all."""
    shares = {entry: float(weight.ne(0).double().mean()) for entry, weight in system.weights.items()}
    rare = {entry for entry, share in shares.items() if share < 0.5 and system.library.slots[entry[1]]}
    if not system.library.own_delay_names or system.model.history or not rare:
        return reach_of(system, inputs, of_inputs)
    usual = (entry for entry in shares if entry not in rare)
    slots = {slot: entry for entry in usual for slot in system.library.slots[entry[1]]}
    delays = system.delays(inputs)
    return max(
        (float(delays[k - 1][system.weights[entry] != 0].quantile(0.9)) for k, entry in slots.items()), default=0.0
    )


def steps_in_one(system: FittedSystem, longest: float) -> int:
    """Into how many steps each of the fit's is cut, so that none is too long for its fastest mode or over `longest`."""
    path, members = system.domain.path, system.take(slice(max(_PROBED // len(system.states) ** 2, 1)))
    levels = path[:: 1 + len(path) * members.members * len(system.states) ** 2 // (8 * _PROBED) + len(path) // 30]
    fastest, step = fastest_rate(members, levels[:, None]), system.forcing.step
    return max(min(math.ceil(step * fastest / _RESOLVED), _MOST_PARTS), math.ceil(step / longest - 0.01), 1)


def _over_each_step(signal: Input, step: float) -> Input:
    """A held input by its mean over a step, at all stages of that step.

    Its jumps then have their effect wherever they fall.
    """
    if not isinstance(signal, Signal) or not signal.held:
        return signal
    return lambda t: signal(t[..., 1:2, :], step).expand(t.shape)


class Stepper:
    """Keeps the latest nodes, (nodes, members, states), and takes steps of Runge-Kutta's method of order four."""

    def __init__(
        self, system: FittedSystem, inputs: Mapping[str, Input], step: float, past: Tensor, now: Tensor
    ) -> None:
        """`past` ends at the times `now`, (members,), and has at least four nodes."""
        self.system, self.inputs, self.step, self.now, self.kept = system, inputs, step, now, len(past)
        self.delays = system.delays(inputs)
        averages = {name: _over_each_step(signal, step) for name, signal in inputs.items()}
        self.rates = Rates(system.library, system.weights, system.constants, self.delays, averages)
        self._nodes, self._newest = past.new_empty(2 * len(past) + 16, *past.shape[1:]), len(past) - 1
        self._nodes[: len(past)] = past
        self._rows = torch.arange(past.shape[1], device=past.device)[:, None] * past.shape[2]
        self._stages, self._width = past.new_tensor(_STAGES)[:, None], past.new_tensor(step)
        self._reads = [(key, state) for key, state in self.rates.state_reads if key[1]]
        slots = {slot for (_, slot), _ in self._reads}
        self._varying = [slot for slot in slots if callable(self.delays[slot - 1])]
        self._taps = {slot: self._taps_of(self.delays[slot - 1]) for slot in slots if slot not in self._varying}
        # A delay shorter than a step reads the step's own end, which a first pass guesses.
        self._passes = (
            2
            if self._varying or any((offsets > self._rows + past.shape[2]).any() for offsets, _ in self._taps.values())
            else 1
        )

    @property
    def past(self) -> Tensor:
        """A view, which may be changed in place."""
        return self._nodes[self._newest + 1 - self.kept : self._newest + 1]

    def _taps_of(self, delay: Any) -> tuple[Tensor, Tensor]:
        """Places relative to the newest node, and their weights: (stages, members, taps) each."""
        if isinstance(delay, Spread):
            lengths, shares = gamma_nodes(torch.as_tensor(delay.mean), torch.as_tensor(delay.sd))
        else:
            lengths, shares = delay[..., None], None
        back = lengths / self.step - self._stages[..., None]
        nodes, weights = _stencil(back, -1.0 * (back < 0), self.kept - 1)
        weights = weights if shares is None else weights * shares[..., None]
        return self._rows - nodes.flatten(-2) * self._nodes[0].numel(), weights.flatten(-2)

    def _read(self, taps: tuple[Tensor, Tensor], state: int) -> Tensor:
        return (self._nodes.take(taps[0] + (self._newest * self._nodes[0].numel() + state)) * taps[1]).sum(-1)

    def advance(self) -> None:
        if self._newest + 2 == len(self._nodes):
            self._nodes[: self.kept], self._newest = self.past.clone(), self.kept - 1
        x, after, step = self._nodes[self._newest], self._nodes[self._newest + 1], self.step
        times = self.now + step * self._stages
        torch.sub(2 * x, self._nodes[self._newest - 1], out=after)
        for _ in range(self._passes):
            states = torch.lerp(x, after, self._stages[..., None]) if self.system.model.has_varying_delay else None
            for slot in self._varying:
                self._taps[slot] = self._taps_of(self.delays[slot - 1](times[..., None], states))
            delayed = {key: self._read(self._taps[key[1]], state) for key, state in self._reads}
            after.copy_(runge_kutta_step(self.rates.staged_from(times, delayed, states), 0, x, self._width)[0])
        self._newest, self.now = self._newest + 1, self.now + step

    def states(self, ago: Tensor | float = 0.0) -> Tensor:
        """(members, states), so long before the newest node."""
        if isinstance(ago, float) and ago < 1e-6 * self.step:
            return self._nodes[self._newest]
        nodes, weights = _stencil((self.now * 0 + ago) / self.step, 0.0, self.kept - 1)
        members = torch.arange(len(nodes), device=nodes.device)[:, None]
        return (self._nodes[self._newest - nodes, members] * weights[..., None]).sum(1)

    def _means(self, columns: Sequence[int], ago: Tensor | float) -> Tensor:
        system, now, x = self.system, self.now - ago, self.states(ago)
        means, values = [system.model.readings[column].mean for column in columns], dict[Any, Any](system.constants)
        for name, slot in {variable for mean in means for variable in tree.variables(mean)}:
            delay = self.delays[slot - 1] if slot else 0.0
            if name in system.states:
                values[name, slot] = (self.states(ago + delay) if slot else x)[:, system.states.index(name)]
            elif isinstance(delay, Spread):
                values[name, slot] = averaged(self.inputs[name], now, delay)
            else:  # by a hair later, so that rounding does not put a sample before the jump that it shows
                values[name, slot] = now if name == tree.TIME else self.inputs[name](now - delay + 1e-6 * self.step)
        evaluator = Evaluator(values, now, system.library.functions)
        return torch.stack([*map(evaluator.column, means)], -1)

    def readings(self, ago: Tensor | float = 0.0, columns: Sequence[int] | None = None) -> Tensor:
        """(members, columns), so long before the newest node. A summed column covers the data's usual interval."""
        model = self.system.model
        means = self._means(columns := columns or range(len(model.readings)), ago)
        lengths = [*map(model.covered_by, columns)]
        for length in sorted({*lengths} - {0.0}):
            rule = window_rule(length / self.step)
            sums = torch.stack([share * self._means(columns, ago + length * (0.5 - at)) for at, share in rule])
            means = torch.where(means.new_tensor(lengths) == length, sums.sum(0), means)
        return means * means.new_tensor([*map(model.gain_of, columns)]) if model.looks_back else means


class ForcedStepper(Stepper):
    """With the system's forcing, which is held over `parts` steps."""

    def __init__(
        self, system: FittedSystem, inputs: Mapping[str, Input], parts: int, past: Tensor, now: Tensor, forcing: Tensor
    ) -> None:
        self.forcing = forcing  # (members, states, 2): its present value, and the one before
        forced, pushes = system.with_forcing(lambda state: lambda t: self.forcing[:, state, 0])
        super().__init__(forced, {**inputs, **pushes}, system.forcing.step / parts, past, now)

    def force(self, shocks: Tensor, due: Tensor | None = None) -> None:
        """Begin the forcing's next interval: for all members, or for those that are `due`."""
        later = self.system.forcing.advance(self.forcing, shocks)
        self.forcing = later if due is None else later.where(due[:, None, None], self.forcing)


def nodes_needed(system: FittedSystem, inputs: Mapping[str, Input], step: float) -> int:
    return math.ceil((reach_of(system, inputs) + system.model.interval * system.model.looks_back) / step) + _POINTS


def roll_out_on_nodes(
    system: FittedSystem, inputs: Mapping[str, Input], history: Any, start: float, times: Tensor, step: float
) -> Tensor:
    """(times, members, columns): the measured ones, then the hidden states."""
    back = step * torch.arange(1 - nodes_needed(system, inputs, step), 1, dtype=times.dtype, device=times.device)
    past = History(history, times.new_tensor(start), torch.Size())((start + back)[None])[0]
    stepper = Stepper(system, inputs, step, past.view(len(back), system.members, -1), system.like + start)
    taken, rows, measured = 0, [], len(system.library.measured)
    for time in times.tolist():
        while start + taken * step < time - 1e-6 * step:
            stepper.advance()
            taken += 1
        ago = start + taken * step - time
        rows.append(torch.cat([stepper.readings(ago), stepper.states(ago)[:, measured:]], 1))
    return torch.stack(rows)
