"""A driven equation as control engineers read it: gain, poles and zeros, dead time, and the nearest single lag."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtide.analysis.linear import Equation
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.run import Run, once_per_run
from torchtide.sampler import random
from torchtide.terms import tree

_DRAWS, _TIMES = 200, 160
_MAIN_PATH = 0.8  # of an input's effect, for its delay to be the dead time
_SETTLING = 5.0  # slowest time constants, after which a step response has settled
_AT_THE_ORIGIN = 1e-3  # a pole slower than this, over the record's length, is an integrator


@dataclass(frozen=True)
class Channel:
    """From one input to one output, about the mean of the record. Member 0 has the estimates."""

    output: str
    input: str
    slopes: Tensor  # (members, slots, states, states)
    pushes: Tensor  # (members, slots, states)
    reading: Tensor  # (members, states)
    direct: Tensor  # (members,)
    delays: Tensor  # (members, slots)

    @property
    def has_feedback(self) -> bool:
        return bool(self.slopes[0, 1:].any())

    def response(self, frequencies: Tensor) -> Tensor:
        """(members, frequencies), complex; in radians for each unit of time."""
        s = 1j * frequencies
        late = (-s[:, None] * self.delays[:, None]).exp()
        matrix = -torch.einsum("mfk,mkij->mfij", late, self.slopes + 0j)
        matrix.diagonal(dim1=2, dim2=3).add_(s[:, None])
        return (torch.linalg.solve_ex(matrix, late @ (self.pushes + 0j)).result * self.reading[:, None]).sum(
            -1
        ) + self.direct[:, None]

    def step(self, times: Tensor) -> Tensor:
        """(members, times): the response to a unit step, by modes. Delayed feedback is taken as prompt."""
        poles, vectors = torch.linalg.eig(self.slopes.sum(1))
        residues = ((self.reading[:, None] + 0j) @ vectors) * torch.linalg.solve_ex(
            vectors, self.pushes.mT + 0j
        ).result.mT
        poles = torch.where(poles.abs() * times[-1] < 1e-9, -1e-9 / times[-1], poles)[:, None, :, None]
        elapsed = (times - self.delays[..., None]).clamp_min(0)[:, :, None]
        return (residues[..., None] * (poles * elapsed).expm1() / poles).sum((1, 2)).real + self.direct[:, None]


def _reached(links: Tensor, start: Tensor) -> Tensor:
    for _ in links:
        start = start | (links & start).any(1)
    return start


def _is_step_test(run: Run) -> bool:
    """Whether the only input makes one step, at the very start. A sparse equation cannot tell it from a constant."""
    (signal, *others), alone = run.signals, len(run.data.records) == 1
    return alone and not others and bool(signal.first_step) and bool((signal.values[1:] == signal.values[1]).all())


@once_per_run
def channels(run: Run) -> list[Channel]:
    if run.is_given or not run.data.inputs:
        return []
    equation, found = Equation(run, _DRAWS), []
    count, levels = len(equation.states), equation.path.mean(0).expand(equation.members, -1)
    (linear, pushes), evaluator = equation.linear(levels, slice(None)), equation.evaluator(levels, slice(None))
    if _is_step_test(run) and not pushes.any():  # the step is then whatever rate there is at the start, from rest
        shocks = random.normal(random.seeded(0, levels), levels) * run.path.sd[0, :count]
        starts = torch.zeros_like(levels)
        starts[:, : len(run.data.states)] = (equation.path[0] + shocks)[:, : len(run.data.states)]
        pushes[:, 0, :, 0] = equation.rates(starts, slice(None))[0] / run.signals[0].first_step
    links = linear.slopes[0].any(0)
    for reading in run.model.readings:
        seen, direct = equation.derivatives(evaluator, reading.mean, levels)[:, 0].split(
            [count, len(run.data.inputs)], 1
        )
        for index, name in enumerate(run.data.inputs):
            kept = _reached(links, pushes[0, ..., index].any(0)) & _reached(links.T, seen[0] != 0)
            if kept.any():
                slopes = linear.slopes[:, :, kept][..., kept]
                found.append(
                    Channel(
                        reading.column,
                        name,
                        slopes,
                        pushes[:, :, kept, index],
                        seen[:, kept],
                        direct[:, index],
                        linear.delays,
                    )
                )
    return found


def _interval(values: Tensor) -> dict[str, float]:
    lo, median, hi = values.nanquantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
    return {"value": median, "lo": lo, "hi": hi}


def _dynamics(poles: Tensor) -> dict[str, Any]:
    """Of the slowest poles. `poles` is (members, order), slowest first."""
    if not poles.shape[1]:
        return {"time_constant": None}
    first, *second = poles.T[:2]
    if second and (first.imag != 0).double().mean() > 0.5:
        frequency = (first * second[0]).real.abs().sqrt()
        damping = -(first + second[0]).real / (2 * frequency)
        return {"time_constant": None, "frequency": _interval(frequency), "damping": _interval(damping)}
    times = (_interval(-own.real.reciprocal()) for own in (first, *second))
    return dict(zip(("time_constant", "second_time_constant"), times, strict=False))


def _zeros(channel: Channel) -> list[list[float]]:
    """The roots of the numerator, whose coefficients follow from those of the impulse response."""
    matrix, push = channel.slopes[0].sum(0).cpu().numpy(), channel.pushes[0].sum(0).cpu().numpy()
    unit = max(np.abs(np.linalg.eigvals(matrix)).max(), 1e-300)
    markov = [
        channel.reading[0].cpu().numpy() @ np.linalg.matrix_power(matrix / unit, k) @ push for k in range(len(push))
    ]
    numerator = np.convolve(np.poly(matrix / unit), [unit * float(channel.direct[0]), *markov])[: len(push) + 1]
    roots = unit * np.roots(numerator * (np.abs(numerator) > 1e-9 * np.abs(numerator).max()))
    return [[float(root.real), float(root.imag)] for root in sorted(roots, key=abs)]


def horizon(channel: Channel, run: Run) -> float:
    """How long its step response is worth following."""
    slowest = float(torch.linalg.eigvals(channel.slopes[0].sum(0)).real.abs().min())
    return float(channel.delays[0].max()) + min(_SETTLING / max(slowest, 1e-300), 4 * run.data.longest_span)


def _apparent(channel: Channel, until: float) -> dict[str, dict[str, float]]:
    """The one lag with dead time whose step response is nearest in least squares, for each member."""
    times = torch.linspace(0, until, _TIMES, dtype=channel.delays.dtype, device=channel.delays.device)
    target = channel.step(times).nan_to_num(0, 0, 0)
    grid, members = (
        torch.linspace(-1, 1, 7, dtype=times.dtype, device=times.device),
        torch.arange(len(target), device=times.device),
    )
    best, reach = (
        times.new_tensor([math.log(until / _SETTLING), until / 4]).expand(len(target), 2),
        times.new_tensor([3, until / 4]),
    )
    for _ in range(14):
        trials = best[:, None] + torch.cartesian_prod(grid, grid) * reach
        trials[..., 1].clamp_min_(0)
        falls = (trials[..., 1:] - times).clamp_max_(0).mul_((-trials[..., :1]).exp()).exp_().sub_(1)
        products, energy = -(falls @ target[..., None])[..., 0], falls.norm(dim=2).square().clamp_min(1e-300)
        pick = (products.square() / energy).argmax(1)
        best, gain, reach = trials[members, pick], (products / energy)[members, pick], reach * 0.6
    return {"gain": _interval(gain), "time_constant": _interval(best[:, 0].exp()), "dead_time": _interval(best[:, 1])}


def _dead_time(channel: Channel, run: Run) -> dict[str, float] | None:
    sizes = channel.pushes[0].abs().sum(1)
    delay = run.result["delays"].get(tree.delay_name(int(sizes.argmax())), dict.fromkeys(("mean", "lo", "hi"), 0.0))
    return (
        {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]}
        if sizes.max() > _MAIN_PATH * sizes.sum()
        else None
    )


def process_models(run: Run) -> list[dict[str, Any]]:
    """One entry for each input that reaches an output, unless that runs away."""
    models = []
    for channel in channels(run) if run.result["explanation"] != NO_MECHANISM else ():
        matrix, push = channel.slopes.sum(1), channel.pushes.sum(1)
        poles = torch.linalg.eigvals(matrix)
        poles = poles.gather(1, poles.abs().argsort(dim=1, stable=True))
        integrates = float(poles[0, 0].abs()) * run.data.longest_span < _AT_THE_ORIGIN
        if (poles[0, int(integrates) :].real >= 0).any():
            continue
        slow = 1e-6 / run.data.longest_span  # an integrator's gain is its slope
        still = channel.response(push.new_tensor([slow]))[:, 0] * (1j * slow if integrates else 1)
        simple = not (integrates or channel.has_feedback)
        models.append({
            "state": channel.output,
            "input": channel.input,
            "gain": _interval(still.real),
            # With delayed feedback no such number describes the lag.
            **({"time_constant": None} if channel.has_feedback else _dynamics(poles[:, int(integrates) :])),
            "dead_time": _dead_time(channel, run),
            "order": run.result["orders"],
            "poles": [[0.0, 0.0]] * integrates + [[p.real, p.imag] for p in poles[0, int(integrates) :].tolist()],
            "zeros": _zeros(channel),
            "apparent": _apparent(channel, horizon(channel, run)) if simple else None,
        })  # fmt: skip
    return models
