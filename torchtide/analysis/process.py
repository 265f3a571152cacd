"""A driven equation as control engineers read it: gain, poles and zeros, dead time, and the nearest single lag."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtide.analysis.channels import Channel, channels_of
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.run import Run, once_per_run
from torchtide.sampler import random
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import Expansion, expand
from torchtide.system.rest import operating_point

_DRAWS, _TIMES = 200, 160
_NO_GAIN = 1e-5  # of the largest response at any frequency: less is the rounding of a zero at the origin
_SETTLING = 5.0  # slowest time constants, after which a step response has settled
_NO_LAG = 0.1  # samples: well under the shortest lag that a link's equation can have
_AT_THE_ORIGIN = 1e-3  # a pole slower than this, over the record's length, is an integrator


def _is_step_test(run: Run) -> bool:
    """Whether the only input makes one step, at the very start. A sparse equation cannot tell it from a constant."""
    (signal, *others), alone = run.signals, len(run.data.records) == 1
    return alone and not others and bool(signal.first_step) and bool((signal.values[1:] == signal.values[1]).all())


def _with_the_first_step(run: Run, system: FittedSystem, here: Expansion) -> Expansion:
    """Where no term reads a step test's input, the step is whatever rate there is at the start, from rest."""
    count, columns, name = len(system.states), len(system.columns), run.data.inputs[0]
    starts = system.like.new_zeros(system.members, count)
    shocks = random.normal(random.seeded(0, starts), starts) * run.path.sd[0, :count]
    starts[:, :columns] = (system.domain.path[0] + shocks)[:, :columns]
    rates = expand(system, starts).values / run.signals[0].first_step
    return replace(here, slopes=here.slopes | {(state, name, 0): rates[:, state] for state in range(count)})


@once_per_run
def channels(run: Run) -> list[Channel]:
    if not run.data.inputs:
        return []
    system = leading_system(run, _DRAWS)
    here = expand(system, operating_point(system))
    if _is_step_test(run) and not any(name in run.data.inputs for _, name, _ in here.slopes):
        here = _with_the_first_step(run, system, here)
    return channels_of(system, here, [(source, target) for target in system.columns for source in run.data.inputs])


def _interval(values: Tensor) -> dict[str, float]:
    lo, median, hi = values.nanquantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
    return {"value": median, "lo": lo, "hi": hi}


def _dynamics(poles: Tensor) -> dict[str, Any]:
    """Of the slowest poles. `poles` is (members, order), slowest first."""
    if not poles.shape[1]:
        return {"time_constant": None}
    found = dict[str, Any](time_constant=None)
    for place, name in enumerate(("time_constant", "second_time_constant")[: poles.shape[1]]):
        pole, *following = poles.T[place : place + 2]
        if following and (pole.imag != 0).double().mean() > 0.5:
            frequency = (pole * following[0]).real.abs().sqrt()
            damping = -(pole + following[0]).real / (2 * frequency)
            return found | {"frequency": _interval(frequency), "damping": _interval(damping)}
        found[name] = _interval(-pole.real.reciprocal())
    return found


def _zeros(channel: Channel) -> list[list[float]]:
    """The roots of the numerator, whose coefficients follow from those of the impulse response."""
    matrix, push, reading = (part[0].sum(0).cpu().numpy() for part in (channel.slopes, channel.pushes, channel.reading))
    if not len(push):
        return []
    unit = max(np.abs(np.linalg.eigvals(matrix)).max(), 1e-300)
    markov = [reading @ np.linalg.matrix_power(matrix / unit, k) @ push for k in range(len(push))]
    numerator = np.convolve(np.poly(matrix / unit), [unit * float(channel.direct[0].sum()), *markov])[: len(push) + 1]
    roots = unit * np.roots(numerator * (np.abs(numerator) > 1e-9 * np.abs(numerator).max()))
    zeros, hidden = sorted(roots, key=abs), channel.poles[0].tolist()
    for pole in channel.visible_poles[0].tolist():
        hidden.remove(min(hidden, key=lambda other: abs(other - pole)))
    for pole in hidden[: len(zeros)]:
        zeros.remove(min(zeros, key=lambda zero: abs(zero - pole)))
    return [[float(root.real), float(root.imag)] for root in zeros]


def horizon(channel: Channel, run: Run) -> float:
    """How long its step response is worth following."""
    slowest = min(channel.visible_poles[0].real.abs().tolist(), default=1 / run.data.step)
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
    """A single delay has the result's own interval, which spans its rivals."""
    if (slots := channel.main_delays()) is None:
        return None
    if len(slots) == 1 and (delay := run.result.delays.get(run.library.delay_names[slots[0] - 1])):
        return {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]}
    links = (link for link in run.result.links if (link["source"], link["target"]) == (channel.input, channel.output))
    if not slots and (link := next(links, None)):  # the leader has none, but its rivals may
        return {"value": 0.0, "lo": 0.0, "hi": link["delay"]["hi"]}
    return _interval(channel.delays[:, [channel.slots.index(slot) for slot in slots]].sum(1))


def _as_a_copy(channel: Channel, run: Run) -> dict[str, Any]:
    """A response that is centred on its link's delay has no lag. Its equation has a short one only to be a flow."""
    for link in run.result.links if (channel.visible_poles[0].abs() * run.data.step > 1).all() else ():
        delay, centre = link["delay"], link.get("mean_lag")  # which format 4 lacks
        is_copy = centre and abs(centre["mean"] - delay["mean"]) < _NO_LAG * run.data.step
        if is_copy and (link["source"], link["target"]) == (channel.input, channel.output):
            dead_time = {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]}
            return {"dead_time": dead_time, "time_constant": None, "order": {"0": 1.0}, "poles": [], "apparent": None}
    return {}


def _model_of(channel: Channel, run: Run) -> dict[str, Any]:
    poles, span = channel.visible_poles, run.data.longest_span
    integrates = int(poles.shape[1] > 0 and float(poles[0, 0].abs()) * span < _AT_THE_ORIGIN)
    poles = poles[:, integrates:]
    slow = 1e-7 / span  # an integrator's gain is its slope
    responses = channel.response(channel.delays.new_tensor([slow, 1 / span, 0.1 / run.data.step]))
    gain = (responses[:, 0] * (1j * slow if integrates else 1)).real
    if not integrates:
        gain = gain * (gain.abs() > _NO_GAIN * responses.abs().amax(1))
    stable = channel.is_stable(integrates)
    settles = stable and poles.shape[1] and not (integrates or channel.has_feedback)
    order, orders = str(channel.visible_poles.shape[1]), run.result.orders
    of_the_path = run.result.path_orders.get(channel.output, {}).get(channel.input, {})
    if len(run.data.columns) > 2 and sum(of_the_path.values()) > 0.5:  # most models give each path an order of its own
        orders = of_the_path
    return {
        "state": channel.output,
        "input": channel.input,
        "gain": _interval(gain),
        # With delayed feedback no such number describes the lag.
        **({"time_constant": None} if channel.has_feedback else _dynamics(poles)),
        "dead_time": _dead_time(channel, run),
        "order": dict(sorted(orders.items())) if order in orders else {order: 1.0},
        "poles": [[0.0, 0.0]] * integrates + [[pole.real, pole.imag] for pole in poles[0].tolist()],
        "zeros": _zeros(channel),
        "stable": stable,
        "apparent": _apparent(channel, horizon(channel, run)) if settles else None,
    } | _as_a_copy(channel, run)


def process_models(run: Run) -> list[dict[str, Any]]:
    """One entry for each input that reaches an output."""
    return [] if run.result.explanation == NO_MECHANISM else [_model_of(channel, run) for channel in channels(run)]
