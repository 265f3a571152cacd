"""A fitted plant as a differential equation, with the components, draws and path that every fit hands on.

Its states are the output and a chain of hidden ones: x' = x_dot + g1 u, x_dot' = x_ddot + g2 u, and so on, where the g
are the derivatives of the impulse response at its start. With no zeros, all but the last are zero.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.importance import Effort
from torchtide.engine.outcome import OTHER_PRIORS, Bell, Path, StateForcing
from torchtide.engine.plant.disturbance import errors_of
from torchtide.engine.plant.fit import PlantFit, sampled, solve, with_enough_draws
from torchtide.engine.plant.plant import GAIN_SD, ar_variance
from torchtide.engine.plant.response import characteristic
from torchtide.engine.plant.volatility import later_sizes
from torchtide.engine.side_by_side import Drawn, Named, Printed
from torchtide.model.form import BASELINE, DERIVATIVE
from torchtide.model.model import bend_of
from torchtide.sampler import random
from torchtide.terms.library import Direct, Library
from torchtide.terms.parse import curve_for
from torchtide.terms.tree import ONE, Node, variable

_DISTINCT = (16, 160)  # draws of the parameters, for a slight share of the mixture and for a large one
_CELLS = 2_000_000  # of those draws times the rows
_SLIGHT = Effort(batch=48, rounds=1, enough=0)  # for a plant that had no sample when it was weighed
_SWEEPS = 6  # of the chains that take over from a poor sample
_FOLLOWING = 1.5  # for each step: the fastest decay that leaves a forecast its step


class Members(NamedTuple):
    """Draws of equal weight. The first is the mode."""

    standard: Tensor  # (members, size)
    linear: list[Tensor]  # (members, linear parameters) for each output
    log_noise: Tensor  # (members, outputs)


def members_of(rng: Generator, fit: PlantFit, count: int) -> Members:
    assert fit.sample
    standard = torch.cat([fit.standard[None], fit.sample.places[random.resampled(rng, fit.sample.log_weights, count)]])
    solved, linear = [solve(fit.plant, standard, output) for output in range(fit.plant.outputs)], []
    for solution in solved:
        shocks = random.normal(rng, solution.linear)[..., None]
        shocks[0] = 0
        linear.append(solution.linear + torch.linalg.solve_triangular(solution.root.mT, shocks, upper=True)[..., 0])
    return Members(standard, linear, torch.stack([solution.log_noise for solution in solved], 1))


class PlantDraws:
    def __init__(
        self, fit: PlantFit, nodes: list[Tensor], step: float, rng: Generator, columns: Sequence[str], share: float
    ) -> None:
        """Its path lies on these `nodes` of each record, which are a `step` apart.

        `columns` are all of the record's, and `share` is its weight over the leader's.
        """
        most = min(_DISTINCT[1], _CELLS // fit.plant.experiment.data.row_count)
        self.distinct = max(min(round(4 * share * _DISTINCT[1]), most), _DISTINCT[0])
        fit = fit if fit.sample else sampled(rng, fit, _SLIGHT)
        fit = with_enough_draws(rng, fit, Effort(max(most, self.distinct), _SWEEPS, share * self.distinct / 3))
        self.members = members_of(rng, fit, self.distinct)
        self.fit, self.nodes, self.step, self.rng = fit, nodes, step, rng
        self.plant, self.experiment, self.data = fit.plant, fit.plant.experiment, fit.plant.experiment.data
        hidden = fit.form.hidden(self.data.states, columns)
        self.chains = list(zip(self.data.states, *hidden[DERIVATIVE], strict=True))
        self.baselines = [name for row in hidden[BASELINE] for name in row]
        self.states = (*self.data.states, *(name for row in hidden[DERIVATIVE] for name in row), *self.baselines)
        lengths = self.plant.dead_times(fit.standard[None])[0].tolist()
        self.delayed = sorted(fit.form.dead_times, key=lengths.__getitem__)  # the inputs, in the order of their slots
        slots = [self.delayed.index(k) + 1 if k in self.delayed else 0 for k in range(len(lengths))]
        self.reads = [variable(name, slot) for name, slot in zip(self.data.inputs, slots, strict=True)]
        number = columns.index(self.data.states[0])
        self.valves = {k: curve_for(number, self.reads[k]) for k in self.plant.valves}
        self.functions = {self.valves[k].name: valve.curve for k, valve in self.plant.valves.items()}
        self.rate_bend = curve_for(number, variable(self.data.states[0]))
        self.rate_bend = self.rate_bend._replace(name=self.rate_bend.name.replace("curve", "rate_bend", 1))
        self.functions |= {self.rate_bend.name: self.plant.parts.bends[0].curve} if fit.form.nonlinear_rate else {}
        self.functions |= {
            bend_of(s).name: bend.curve for s, bend in zip(self.data.states, self.plant.bends, strict=False)
        }

    def effective_draws(self, count: int) -> float:
        return min(self.fit.sample.effective if self.fit.sample else 0.0, self.distinct, count)

    @cached_property
    def weights(self) -> dict[Named, Tensor]:
        """By state and term, for each member of the sample."""
        (standard, linear, _), experiment, found = self.members, self.experiment, dict[Named, Tensor]()
        order, zeros, one = self.plant.order, self.fit.form.zeros, standard.new_ones(len(standard))
        for output, chain in enumerate(self.chains):
            modes = [self.plant.modes(standard, output, block)[:2] for block in self.plant.blocks]
            decay = characteristic(torch.cat([poles for poles, _ in modes], 1))
            found |= {(state, variable(rate)): one for state, rate in zip(chain, chain[1:], strict=False)}
            found |= {
                (chain[-1], variable(s)): -decay[:, k] for k, s in enumerate(chain) if k >= self.fit.form.integrator
            }
            found[chain[-1], ONE], taken = decay[:, 0] * experiment.centre[output], 1
            for block, (poles, residues) in zip(self.plant.blocks, modes, strict=True):
                powers = poles[..., None] ** torch.arange(order, device=poles.device)
                markov = (residues @ powers).real * experiment.spread[output]
                if block is self.plant.blocks[0]:  # the level is a constant input of the first
                    for row in range(block.order - 1, order):
                        found[chain[row], ONE] = (
                            found.get((chain[row], ONE), 0) + linear[output][:, 0] * markov[:, 0, row]
                        )
                for k in block.inputs:
                    numerator, taken = linear[output][:, taken : taken + block.zeros + 1], taken + block.zeros + 1
                    gains, read = (numerator[..., None] * markov).sum(1) / experiment.input_spread[k], self.reads[k]
                    for row in range(max(block.order - 1 - block.zeros, 0), order):
                        found[chain[row], Node("+", (read, self.valves[k])) if k in self.valves else read] = gains[
                            :, row
                        ]
                        level = found.get((chain[row], ONE), 0)
                        found[chain[row], ONE] = level - gains[:, row] * experiment.input_centre[k]
            if self.fit.form.nonlinear_rate:
                markov = (self.plant.rate_residues(standard) @ powers).real
                gains = (linear[output][:, taken : taken + order, None] * markov).sum(1)
                found |= {(state, self.rate_bend): gains[:, row] for row, state in enumerate(chain)}
            if zeros == order:  # the state takes over the level that the direct part would add at the input's mean
                offset = sum(
                    self.direct[Direct(chain[0], name)] * mean
                    for name, mean in zip(self.data.inputs, experiment.input_centre, strict=True)
                )
                found[chain[-1], ONE] = found[chain[-1], ONE] - decay[:, 0] * offset
        return found

    @cached_property
    def direct(self) -> dict[Direct, Tensor]:
        """The gain by which each input shows in each output at once, where there are as many zeros as poles."""
        experiment, count = self.experiment, self.fit.form.zeros + 1
        return {
            Direct(state, name): GAIN_SD
            * self.members.linear[output][:, (k + 1) * count]
            * experiment.spread[output]
            / experiment.input_spread[k]
            for output, state in enumerate(self.data.states if count > self.plant.order else ())
            for k, name in enumerate(self.data.inputs)
        }

    def used(self) -> Library:
        terms = tuple(dict.fromkeys([*(node for _, node in self.weights), *map(variable, self.baselines)]))
        hidden = self.states[len(self.data.states) :]
        return Library(self.states, self.data.inputs, terms, self.functions, hidden=hidden, direct=tuple(self.direct))

    @cached_property
    def dead_times(self) -> Tensor:
        """(draws, inputs). All weighted draws serve here, since an interval needs more of them than a forecast does."""
        sample = self.fit.sample
        assert sample
        return self.plant.dead_times(
            sample.places[random.resampled(self.rng, sample.log_weights, 2 * len(sample.places))]
        )

    def printed(self) -> Printed:
        weights = {key: Bell.around(float(values[0]), values[1:]) for key, values in self.weights.items()}
        modes = self.plant.dead_times(self.fit.standard[None])[0].tolist()
        delays = {slot: Bell.around(modes[k], self.dead_times[:, k]) for slot, k in enumerate(self.delayed, 1)}
        constants = {direct.name: Bell.around(float(values[0]), values[1:]) for direct, values in self.direct.items()}
        return Printed(weights, delays, constants)

    def prior_factors(self) -> Tensor:
        """See `Component`. Here the weights are the levels and numerators, and a term is a pole or a zero."""
        blocks, outputs = self.plant.blocks, self.plant.outputs
        count = 1 + sum(len(block.inputs) * (block.zeros + 1) for block in blocks)
        squares = sum(linear[:, :count].square().sum(1) for linear in self.members.linear)
        more, wide = self.fit.standard.new_tensor(OTHER_PRIORS).T
        by_width = ((1 - wide[:, None] ** -2) * squares / 2).logsumexp(1) - math.log(len(self.members.standard))
        return by_width - outputs * (
            count * wide.log() - sum(block.order + block.zeros for block in blocks) * more.log()
        )

    @cached_property
    def _paths(self) -> tuple[Tensor, Tensor]:
        """(members, nodes, states) in the user's units, and (members, nodes, outputs): what the sensors show."""
        (standard, linear, _), experiment, states, shown = self.members, self.experiment, dict[Any, Tensor](), []
        for output, chain in enumerate(self.chains):
            centre, spread = experiment.centre[output], experiment.spread[output]
            backward = range(len(chain) - 1, -1, -1)
            for state in [*backward, None] if self.direct else backward:
                series = [
                    (linear[output][:, None] @ design)[:, 0] for design in self.plant.design(standard, output, state)
                ]
                at_nodes = torch.cat(
                    [experiment.at(k, *pair) for k, pair in enumerate(zip(series, self.nodes, strict=True))], 1
                )
                states |= {} if state is None else {chain[state]: at_nodes * spread + centre * (not state)}
            for name, mean in zip(self.data.inputs, experiment.input_centre, strict=True) if self.direct else ():
                states[chain[0]] = states[chain[0]] - self.direct[Direct(chain[0], name)][:, None] * mean
            shown.append(self.plant.sense(standard, output, at_nodes)[0] * spread + centre)
            if self.baselines:
                states[self.baselines[output]] = self._disturbance(output, series) * spread
                shown[-1] = shown[-1] + states[self.baselines[output]]
        return torch.stack([states[name] for name in self.states], -1), torch.stack(shown, -1)

    def _disturbance(self, output: int, series: list[Tensor]) -> Tensor:
        """(members, nodes): a draw of the share of the residuals that is not noise."""
        (standard, _, log_noise), experiment = self.members, self.experiment
        shown = self.plant.sense(standard, output, torch.cat(experiment.sampled(output, series), 1))[0]
        sds, noise = experiment.noise_shapes[output], log_noise[:, output, None].exp()
        errors = (torch.cat(experiment.samples(output)) - shown) / (sds * noise)
        drawn = errors_of(self.plant, standard, output).disturbance(self.rng, errors, self.nodes)
        return (
            drawn
            * noise
            * pad(experiment.disturbance_shapes[output], (0, 1))[experiment.nearest_samples(output, self.nodes)]
        )

    def path(self, numbers: list[int]) -> Path:
        states, shown = self._paths
        whole = torch.cat([shown, states[..., shown.shape[2] :]], -1)
        record = torch.cat(
            [torch.full_like(own, k, dtype=torch.long) for k, own in zip(numbers, self.nodes, strict=True)]
        )
        times, none = torch.cat(self.nodes), torch.zeros_like(whole[0, 0])
        offset = torch.cat([none.new_tensor(self.experiment.offsets), none[self.plant.outputs :]])
        return Path(self.step, record, times, whole[0], whole.std(0), none.bool(), offset, whole[0] - states[0])

    @property
    def noise(self) -> Tensor:
        return self.members.log_noise[0].exp() * self.experiment.spread

    @property
    def unexplained(self) -> dict[str, float]:
        """Here the share of each output's variance that is left to the disturbance."""
        wander: Any = (
            (self._paths[0][0, :, len(self.states) - len(self.baselines) :].std(0) / self.experiment.spread) ** 2
            if self.baselines
            else []
        )
        return {state: min(float(share), 1.0) for state, share in zip(self.data.states, wander, strict=False)}

    def draws(self, rng: Generator, count: int, nodes: int) -> Drawn:
        standard, _, log_noise = self.members
        rows = 1 + torch.arange(count, device=standard.device) % (len(standard) - 1)
        standard, path, experiment = standard[rows], self._paths[0][rows, -nodes:], self.experiment
        weights = {key: values[rows] for key, values in self.weights.items()}
        dof = standard.new_tensor([sum(map(len, experiment.samples(k))) for k in range(self.plant.outputs)])
        noise, forcing = random.scattered_sds(rng, log_noise[rows].exp() * experiment.spread, dof, count), {}
        # The baseline follows its forcing within a step, and that is the disturbance.
        ratio, first, second = self.plant.disturbances(standard, self.step / experiment.step)
        rate = _FOLLOWING / self.step
        for output, name in enumerate(self.baselines):
            weights[name, variable(name)] = standard.new_full((count,), -rate)
            size = ratio[:, output] * noise[:, output] * experiment.disturbance_shapes[output][-1]
            size = size * later_sizes(random.seeded(rng.initial_seed(), size), self.fit.last_errors(output), count)
            memory = torch.stack([first[:, output], second[:, output]], 1)
            last = rate * path[:, -2:, self.states.index(name)].flip(1)
            forcing[name] = StateForcing(rate * size / ar_variance(*memory.T).sqrt(), memory, last)
        parts, coefficients = self.plant.split(standard), {}
        for index, (k, valve) in enumerate(self.plant.valves.items()):
            coefficients[self.valves[k].name] = valve.coefficients(parts["valves"][:, index])
        for state, bend, shape in zip(self.data.states, self.plant.bends, parts["bends"].unbind(1), strict=False):
            coefficients[bend_of(state).name] = bend.coefficients(shape)
        if self.fit.form.nonlinear_rate:
            coefficients[self.rate_bend.name] = self.plant.parts.bends[0].coefficients(self.plant.rate_shape(standard))
        return Drawn(
            weights=weights,
            delays=self.plant.dead_times(standard)[:, self.delayed],
            noise=noise * experiment.noise_units,
            tails=dict(zip(self.states, path.unbind(2), strict=True)),
            constants={direct.name: gains[rows] for direct, gains in self.direct.items()},
            coefficients=coefficients,
            forcing=forcing,
        )
