"""A plant: each output is a linear block of its inputs, with dead times, static curves and a wandering disturbance.

That needs no latent path. The `standard` values, (members, size), set what the outputs are not linear in. The levels,
numerators and starts are linear. All have the prior N(0, 1).
"""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.engine.plant.experiment import Experiment
from torchtide.engine.plant.response import Passage, mode_sums, responses_to, section_poles
from torchtide.model.form import SHARED_POLES, Form
from torchtide.model.priors import Prior
from torchtide.terms.unknown import Curve

CURVE_SIZE = 4  # the leading coefficients of a static curve, which are all that a plant infers
_TABLE = 256
_CURVE_SHARE = 0.3  # the usual size of a curve, in sds of its argument
GAIN_SD = 5.0  # of levels and numerators, in sds of the output over those of the input
# Of their logarithms, about an equal share of the record's time scale and about critical damping.
_RATE_SD, _DAMPING_SD = 1.5, 1.3
# The mean and sd of the logarithms of its sd over the noise's, its frequency in radians a sample, and its damping.
_DISTURBANCE = ((1.0, 2.0), (-2.0, 1.3), (0.3, 1.0))
_DOUBT_SD = 2.0  # of the logarithm of a factor on a variance
_INTEGRATOR = 1e-5  # the pole that stands for zero, times the record's length


class Static:
    """The leading shapes of a curve, in a table."""

    def __init__(self, curve: Curve, points: Tensor, size: int = CURVE_SIZE) -> None:
        """Only the first `size` shapes are used."""
        self.used = torch.arange(CURVE_SIZE, device=points.device) < size
        self.curve, margin = curve, (points.max() - points.min()) / 2
        self.first, self.spacing = points.min() - margin, 4 * margin / _TABLE
        at = self.first + self.spacing * torch.arange(_TABLE + 1, dtype=points.dtype, device=points.device)
        leading = curve.columns(points, [points])[:, :1].square().sum(1).mean().sqrt().clamp_min(1e-12)
        self.scale = _CURVE_SHARE * float(points.std() / leading)
        self.shapes = (
            self.coefficients(torch.eye(CURVE_SIZE, dtype=at.dtype, device=at.device)) @ curve.columns(at, [at]).T
        )

    def coefficients(self, standard: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.scale * standard * self.used, (0, self.curve.size - standard.shape[-1]))

    def __call__(self, standard: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Its values and slopes at `levels`, (members or 1, samples).

        It is a quadratic spline: if the slopes jumped, so would the density of a plant that is linearised with them.
        """
        table = standard @ self.shapes
        place = ((levels - self.first) / self.spacing - 0.5).nan_to_num(0).clamp(0, _TABLE - 1 - 1e-9)
        index, past = place.long().expand(len(table), -1), place.frac()
        rise, bend = table.diff(dim=1).gather(1, index), table.diff(n=2, dim=1).gather(1, index)
        values = table.gather(1, index) + rise / 2 + past * (rise + past * bend / 2)
        return values, (rise + past * bend) / self.spacing


class Parts(NamedTuple):
    """What the plants of one experiment share."""

    dead_time: Prior
    valves: dict[int, Static]  # by input
    bends: list[Static]  # of each output: for its sensor, or for its rate


class Block(NamedTuple):
    """Inputs that reach an output through the same poles."""

    inputs: tuple[int, ...]
    first: int  # of its poles, among the plant's
    order: int
    zeros: int


def _blocks(form: Form, inputs: int) -> list[Block]:
    if not form.paths:
        return [Block(tuple(range(inputs)), 0, form.order, form.zeros)]
    firsts = itertools.accumulate((order for order, _ in form.paths), initial=0)
    return [
        Block((k,), first, *path) for k, (first, path) in enumerate(zip(firsts, form.paths, strict=False)) if path[0]
    ]


class Plant:
    def __init__(self, experiment: Experiment, form: Form, parts: Parts) -> None:
        self.experiment, self.form, self.parts, self.dead_time = experiment, form, parts, parts.dead_time
        self.blocks = _blocks(form, len(experiment.inputs))
        present = [k for block in self.blocks for k in block.inputs]
        self.valves = {k: parts.valves[k] for k in present if form.valve and k in parts.valves}
        self.bends = parts.bends if form.bend else []
        self.outputs, self.order = len(experiment.centre), form.order
        counts = {
            "poles": (self.outputs, self.order - form.integrator),
            "dead_times": (len(form.dead_times), 1),
            "valves": (len(self.valves), CURVE_SIZE),
            "bends": (len(self.bends), CURVE_SIZE),
            "nonlinear_rate": (int(form.nonlinear_rate), CURVE_SIZE - 1),
            "disturbances": (self.outputs * form.baseline, len(_DISTURBANCE)),
            "doubts": (int(form.baseline), experiment.gaps.errors.shape[-2] if experiment.gaps else 0),
        }
        *firsts, self.size = itertools.accumulate(map(math.prod, counts.values()), initial=0)
        self.shapes, self._firsts = counts, dict(zip(counts, firsts, strict=True))

    def split(self, standard: Tensor) -> dict[str, Tensor]:
        """Each part as (members, rows, width)."""
        return {name: self._part(standard, name) for name in self.shapes}

    def _part(self, standard: Tensor, name: str) -> Tensor:
        (rows, width), first = self.shapes[name], self._firsts[name]
        return standard[:, first : first + rows * width].view(standard.shape[0], rows, width)

    @cached_property
    def pole_prior(self) -> tuple[Tensor, Tensor]:
        """The means and sds of what `section_poles` takes.

        Lags in a row add their squared times, and together have the record's time scale: the more, the faster each.
        Under control that time scale is the loop's, and the plant's lags do not share it.
        """
        rows = []
        for count in (block.order - self.form.integrator for block in self.blocks):
            rate = (1.0 if self.experiment.data.controlled else math.sqrt(count)) / self.experiment.time_scale
            rows += [(0.0, _DAMPING_SD) if k % 2 else (math.log(rate), _RATE_SD) for k in range(count)]
        return self.experiment.centre.new_tensor(rows).view(len(rows), 2).unbind(1)  # type: ignore[return-value]

    @property
    def parameter_count(self) -> int:
        """Of its response to the inputs in one record, the linear parameters included."""
        numerators = sum(len(block.inputs) * (block.zeros + 1) for block in self.blocks)
        linear = 1 + numerators + self.order * (self.form.free_start + self.form.nonlinear_rate)
        return self.moving + self.outputs * linear

    @property
    def log_odds(self) -> float:
        """Of its form."""
        sharing = sum(len(block.inputs) - 1 for block in self.blocks) if self.outputs == 1 else 0
        return self.form.log_odds + SHARED_POLES * sharing

    @property
    def log_orderings(self) -> float:
        """Second-order sections may come in any order, so each mode stands for at least that many equal ones."""
        return self.outputs * sum(math.lgamma((block.order - self.form.integrator) // 2 + 1) for block in self.blocks)

    @cached_property
    def pole_groups(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The poles that can be paired in several ways: their cells, and the means and sds of their prior."""
        (mean, sd), groups = self.pole_prior, []
        for output, block in itertools.product(range(self.outputs), self.blocks):
            if (count := block.order - self.form.integrator) > 2:
                own, first = slice(block.first, block.first + count), output * len(mean) + block.first
                groups.append((slice(first, first + count), mean[own], sd[own]))
        return groups

    def poles(self, standard: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """(members, outputs, its order), and the time (members, outputs) that scales the powers of s."""
        (mean, sd), extra = self.pole_prior, self.form.integrator
        logs = (mean + sd * self._part(standard, "poles"))[..., block.first : block.first + block.order]
        poles = section_poles(logs, self.experiment.step)
        time = (-(poles.abs().log().sum(-1) - extra * math.log(self.experiment.time_scale)) / block.order).exp()
        origin = -_INTEGRATOR / self.experiment.data.longest_span
        return torch.nn.functional.pad(poles, (0, int(extra)), value=origin), time

    def dead_times(self, standard: Tensor) -> Tensor:
        """(members, inputs)."""
        found = standard.new_zeros(len(standard), len(self.experiment.inputs))
        inferred, known = self.dead_time.value(self._part(standard, "dead_times")[..., 0]), self.form.known_dead_times
        found[:, list(self.form.dead_times)] = standard.new_tensor(known) if known else inferred
        return found.clamp_min(0)

    def disturbance_poles(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """(members, outputs): its sd over the noise's; and (members, outputs, 2): its poles, for each sample."""
        mean, sd = standard.new_tensor(_DISTURBANCE).T
        logs = mean + sd * self._part(standard, "disturbances")
        return logs[..., 0].exp(), section_poles(logs[..., 1:], 1.0)

    def doubt_sizes(self, standard: Tensor) -> Tensor:
        """(members, some inputs): the factors on the errors of their paths, whose effect is known only roughly."""
        return (_DOUBT_SD * self._part(standard, "doubts")[:, 0]).exp()

    def disturbances(self, standard: Tensor, samples: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """(members, outputs) thrice: that sd, and its AR coefficients over so many samples."""
        ratio, poles = self.disturbance_poles(standard)
        kept = (poles * samples).exp()
        return ratio, kept.sum(-1).real, -kept.prod(-1).real

    def modes(self, standard: Tensor, output: int, block: Block) -> tuple[Tensor, Tensor, Tensor]:
        """The poles; the residues (members, zeros + 1, order) of the numerator's terms; and those of the starts."""
        poles, time = (part[:, output] for part in self.poles(standard, block))
        powers = (poles * time[:, None])[:, None] ** torch.arange(block.order + 1, device=poles.device)[:, None]
        starts = torch.linalg.inv_ex(powers[:, :-1]).inverse.mT
        return (
            poles,
            GAIN_SD * powers[:, : block.zeros + 1] * starts[:, -1:] / time[:, None, None],
            GAIN_SD * starts,
        )

    def rate_shape(self, standard: Tensor) -> Tensor:
        """(members, CURVE_SIZE): of a nonlinear rate. Its first shape has size one, as the numerator scales it."""
        return torch.nn.functional.pad(self._part(standard, "nonlinear_rate")[:, 0], (1, 0), value=1.0)

    def _through_the_nonlinear_rate(self, standard: Tensor, record: int, poles: Tensor, residues: Tensor) -> Tensor:
        """(members, order, even times). The curve is read at the measured output, so the block stays linear."""
        drive, spread = self.experiment.own_drives[record], self.experiment.spread[0]
        levels = self.parts.bends[0](self.rate_shape(standard), drive.levels[None])[0] / spread
        at_rest = -(residues / poles[:, None]).sum(2, True).real * levels[:, :1, None]
        if self.form.free_start:
            first = standard.new_zeros(len(standard))
            sums = mode_sums(poles, residues / poles[:, None], first, drive.step, len(drive.elapsed))
            at_rest = sums * levels[:, :1, None]
        passage = Passage(drive, drive.spectrum_of(levels), poles, residues, standard.new_zeros(len(standard)))
        return responses_to([passage])[0] + at_rest

    def rate_residues(self, standard: Tensor) -> Tensor:
        """(members, order, order): the bend may enter before any of the lags, so its numerator has every power."""
        block = self.blocks[0]
        return self.modes(standard, 0, block._replace(zeros=block.order - 1))[1] / GAIN_SD

    @property
    def moving(self) -> int:
        """How many of the standard values change the outputs. The others, which come last, change their spectrum."""
        return self._firsts["disturbances"]

    def _values_of(self, output: int, block: Block, k: int) -> list[int]:
        """The places of the standard values that move the path from input `k`."""
        first, moved = output * self.shapes["poles"][1] + block.first, list[int]()
        moved += range(first, first + block.order - self.form.integrator)
        if k in self.form.dead_times:
            moved.append(self._firsts["dead_times"] + self.form.dead_times.index(k))
        if k in self.valves:
            first = self._firsts["valves"] + CURVE_SIZE * list(self.valves).index(k)
            moved += range(first, first + CURVE_SIZE)
        return moved

    @property
    def groups(self) -> list[list[int]]:
        """Of the standard values, which the data leave nearly independent: those of each block, and the others."""
        paths = ([(o, block, k) for o in range(self.outputs) for k in block.inputs] for block in self.blocks)
        groups = [sorted({place for path in own for place in self._values_of(*path)}) for own in paths]
        others = sorted({*range(self.size)}.difference(*groups))
        return [group for group in (*groups, others) if group]

    def _levels(self, standard: Tensor, record: int, k: int) -> tuple[Tensor, Tensor]:
        """(members or 1, ...): of input `k` behind its valve, the level before the record and the drive's spectrum."""
        experiment, drive = self.experiment, self.experiment.drives[record][k]
        levels = plain = drive.levels[None]
        if valve := self.valves.get(k):
            levels = levels + valve(self._part(standard, "valves")[:, list(self.valves).index(k)], levels)[0]
        before = (levels[:, :1, None] - experiment.input_centre[k]) / experiment.input_spread[k]
        return before, drive.spectrum if levels is plain else drive.spectrum_of(levels)

    def _paths(
        self, standard: Tensor, output: int, modes: list[list[Tensor]], nudged: bool
    ) -> dict[tuple[int, int], tuple[Tensor, Tensor]]:
        """By record and input: its standardised level before the record, and the responses to its changes."""
        experiment, dead_times, size = self.experiment, self.dead_times(standard), 1 + self.moving
        keys, befores, passages, copies = [], [], [], []
        for block, (poles, residues, _) in zip(self.blocks, modes, strict=True):
            for k in block.inputs:
                parts, back = [standard, poles, residues / experiment.input_spread[k], dead_times[:, k]], None
                if nudged and len(own := [0, *(1 + j for j in self._values_of(output, block, k))]) < size:
                    firsts = size * torch.arange(len(standard) // size, device=standard.device)[:, None]
                    places = [own.index(row) if row in own else 0 for row in range(size)]
                    rows, back = firsts + firsts.new_tensor(own), firsts // size * len(own) + firsts.new_tensor(places)
                    parts, back = [part.index_select(0, rows.flatten()) for part in parts], back.flatten()
                for record, drives in enumerate(experiment.drives):
                    before, spectrum = self._levels(parts[0], record, k)
                    keys.append((record, k))
                    befores.append(before if back is None or len(before) == 1 else before[back])
                    passages.append(Passage(drives[k], spectrum, *parts[1:]))
                    copies.append(back)
        found = zip(keys, befores, responses_to(passages), copies, strict=True)
        return {key: (before, one if back is None else one.index_select(0, back)) for key, before, one, back in found}

    def design(self, standard: Tensor, output: int, state: int | None = None, nudged: bool = False) -> list[Tensor]:
        """For each record (members, linear parameters, even times): the level, the numerators, then the starts.

        It gives the output, or the `state` of that number. The first state lacks what an input adds directly.
        If `nudged`, each point is followed by itself with each of the `moving` values nudged in turn.
        """
        experiment, designs, modes = self.experiment, [], []
        for poles, *shapes in (self.modes(standard, output, block) for block in self.blocks):
            modes.append([poles, *(shape * poles[:, None] ** state if state else shape for shape in shapes)])
        paths = self._paths(standard, output, modes, nudged)
        for record, drives in enumerate(experiment.drives):
            count, parts, free = len(drives[0].elapsed), list[Tensor](), list[Tensor]()
            for block, (poles, residues, starts) in zip(self.blocks, modes, strict=True):
                weights = residues / poles[:, None]
                # The response to an input that has always been one, or in a free start has been so from the first time.
                if self.form.free_start:
                    first = standard.new_zeros(len(standard))
                    sums = mode_sums(poles, torch.cat([weights, starts], 1), first, experiment.step, count)
                    constant = sums[:, : -block.order]
                    free.append(sums[:, -block.order :] + starts.sum(2, True).real)
                else:
                    constant = -weights.sum(2, True).real.expand(-1, -1, count)
                parts = parts or [constant[:, :1]]
                for k in block.inputs:
                    before, response = paths[record, k]
                    parts.append(response.addcmul(before, constant))
                    if self.form.earlier_step and k in self.form.dead_times:
                        # The response to another level before the record, which arrives until the dead time is over.
                        times = (drives[k].elapsed - self.dead_times(standard)[:, k, None]).relu()
                        late = (weights[:, :1] @ (poles[..., None] * times[:, None]).expm1()).real
                        free.append((constant[:, :1] - late) / GAIN_SD)
                    if block.zeros == block.order and state is None:
                        levels = (drives[k].levels[1:] - experiment.input_centre[k]) / experiment.input_spread[k]
                        parts[-1][:, -1] += GAIN_SD * levels
            if self.form.nonlinear_rate:
                poles = modes[0][0]
                residues = self.rate_residues(standard) * poles[:, None] ** (state or 0)
                parts.append(self._through_the_nonlinear_rate(standard, record, poles, residues))
            parts += [decay * (other == record) for other in range(len(experiment.drives)) for decay in free]
            designs.append(torch.cat(parts, 1))
        return designs

    def sense(self, standard: Tensor, output: int, states: Tensor) -> tuple[Tensor, Tensor]:
        """What the sensor shows of standardised states (members, samples), and its slope there."""
        if not self.bends:
            return states, torch.ones_like(states[:, :1])
        centre, spread = self.experiment.centre[output], self.experiment.spread[output]
        bend, slope = self.bends[output](self._part(standard, "bends")[:, output], centre + spread * states)
        return states + bend / spread, 1 + slope


def ar_variance(first: Tensor, second: Tensor) -> Tensor:
    """Of the AR(2) process with these coefficients and innovations of variance one."""
    return (1 - second) / ((1 + second) * (1 - second - first) * (1 - second + first))
