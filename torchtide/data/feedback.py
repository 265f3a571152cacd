"""Which inputs answer an output, as a controller's do.

In a closed loop the disturbance reaches the input. A fit then still finds the plant, and not the controller's inverse,
if the input can act only on later samples (Forssell and Ljung, 1999). So the loop must be known before the fit.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.data.signals import interpolate, keeps_its_levels

_LAGS, _ROWS_FOR_A_LAG, _MOST_ROWS = (3, 12), 20, 20_000
_DOF, _ROUNDS = 4.0, 15  # of Student's errors, so that steps of the setpoint count little; and reweightings
_ROUNDING = 1e-4  # of a column's sd: errors are taken to be at least this
_SURE, _FOR_EACH_ROW = 15.0, 0.02  # nats that feedback must gain, in all and so; a little comes from any misfit
_DETERMINED = 0.02  # the share of an input's one-step variance, under which nothing but the controller moves it
_INTEGRAL = 0.02  # how near to one the weights of an input's own past must sum
_ANSWER = 3  # samples within which a controller has answered


@dataclass(frozen=True)
class Feedback:
    output: str
    input: str
    log_odds: float
    lag: float  # after which the input answers most
    sign: int
    strength: float
    is_excited: bool  # whether anything but the output moves the input


@dataclass(frozen=True)
class _Regression:
    weights: Tensor
    log_evidence: float
    variance: float


def _regress(columns: Tensor, target: Tensor) -> _Regression:
    """With Student's errors, and Schwarz's price for each column."""
    columns, shares = torch.nn.functional.pad(columns, (0, 1), value=1.0), torch.ones_like(target)
    ridge = 1e-10 * len(target) * torch.eye(columns.shape[1], dtype=target.dtype, device=target.device)
    for _ in range(_ROUNDS):
        weights = torch.linalg.solve(columns.T * shares @ columns + ridge, columns.T @ (shares * target))
        squares = (target - columns @ weights).square()
        scale = (shares * squares).mean().clamp_min(_ROUNDING**2)
        shares = (_DOF + 1) / (_DOF + squares / scale)
    density = -(scale.log() / 2 + (_DOF + 1) / 2 * (squares / scale / _DOF).log1p()).sum()
    return _Regression(
        weights[:-1], float(density) - columns.shape[1] * math.log(len(target)) / 2, float(squares.mean())
    )


def _windows(data: Dataset, lags: int) -> Tensor:
    """(rows, columns, lags + 1), standardised and newest first: of rows that are complete and evenly spaced."""
    parts = []
    for record in (record for record in data.records if len(record.times) > lags):
        table = torch.cat([record.states, record.inputs], 1)
        even = ((record.times.diff() / data.step - 1).abs() < 0.3).unfold(0, lags, 1).all(1)
        seen = table.isfinite().T
        filled = [
            interpolate(record.times[s], v[s], record.times) if s.any() else v
            for v, s in zip(table.T, seen, strict=True)
        ]
        windows = torch.stack(filled, 1)[: _MOST_ROWS + lags].unfold(0, lags + 1, 1).flip(2)
        parts.append(windows[(even & seen.all(0)[lags:] & seen.all(0)[lags - 1 : -1])[: len(windows)]])
    windows = (
        torch.cat(parts)[:_MOST_ROWS] if parts else data.like.new_zeros(0, len(data.states + data.inputs), lags + 1)
    )
    newest = windows[..., :1]
    return (windows - newest.mean(0)) / newest.std(0).clamp_min(1e-300) if len(windows) > 1 else windows


def _response(autoregression: Tensor, other: Tensor, count: int) -> Tensor:
    """To a step in the other series, of a difference equation with these weights of lags 1, ... and 0, ...."""
    values, pushes = (
        autoregression.new_zeros(count + len(autoregression)),
        torch.nn.functional.pad(other, (0, count)).cumsum(0),
    )
    for k in range(count):
        values[k + len(autoregression)] = pushes[k] + autoregression @ values[k : k + len(autoregression)].flip(0)
    return values[len(autoregression) :]


def _of_a_pair(windows: Tensor, data: Dataset, output: int, source: int, settings: list[int]) -> Feedback | None:
    """An open loop, in which the input may act within the sample, against a closed one, in which the output may.

    The `settings` are inputs that mostly stand still, as a setpoint does.
    """
    lags, count = windows.shape[2] - 1, len(data.states)
    y, u = windows[:, output], windows[:, count + source]
    # Other inputs' pasts are known to both: with them, one loop is not taken for another.
    rest = windows[:, [k for k in range(count, windows.shape[1]) if k != count + source], 1:].flatten(1)
    alone = _regress(torch.cat([u[:, 1:], rest], 1), u[:, 0])
    answering = _regress(torch.cat([u[:, 1:], y, rest], 1), u[:, 0])
    direct = _regress(torch.cat([y[:, 1:], u, rest], 1), y[:, 0])
    causal = _regress(torch.cat([y[:, 1:], u[:, 1:], rest], 1), y[:, 0])
    log_odds = answering.log_evidence + causal.log_evidence - alone.log_evidence - direct.log_evidence
    answer = _response(answering.weights[:lags], answering.weights[lags : 2 * lags + 1], _ANSWER + 1)
    effect = _response(
        causal.weights[:lags], torch.nn.functional.pad(causal.weights[lags : 2 * lags], (1, 0)), 4 * lags
    )
    left = unknown = answering.variance / max(alone.variance, 1e-300)
    if settings:  # a controller answers its setpoint at once too, and is then as determined as it is without one
        known = torch.cat([u[:, 1:], rest, windows[:, [count + k for k in settings], 0]], 1)
        unknown = _regress(torch.cat([known, y], 1), u[:, 0]).variance / max(_regress(known, u[:, 0]).variance, 1e-300)
    # Noise on an input also makes the output useful to predict it, but in the plant's own direction.
    opposes = float(answer.sum() * effect[effect.abs().argmax()]) < 0
    shown = opposes and log_odds > max(_SURE, _FOR_EACH_ROW * len(y))
    # With no excitation both directions fit alike. But controllers integrate, and a plant's inverse hardly ever does.
    integrates = abs(float(answering.weights[:lags].sum()) - 1) < _INTEGRAL * abs(float(answer[0]))
    computed = (integrates and _keeps_rising(answering.weights, lags)) or (
        alone.variance > _ROUNDING and _is_computed(u[:, 0], y)
    )
    if not shown and not (unknown < _DETERMINED and computed):
        return None
    lag = float(answer.diff(prepend=answer[:1] * 0).abs().argmax()) * data.step
    sign, strength = (1 if answer.sum() > 0 else -1), min(max(1 - left, 0.0), 1.0)
    odds = max(log_odds, answering.log_evidence - alone.log_evidence)
    return Feedback(data.states[output], data.inputs[source], odds, lag, sign, strength, left >= _DETERMINED)


def _is_computed(u: Tensor, y: Tensor) -> bool:
    """Whether an input that never rests follows from the last two samples of the output, to the last digit.

    A plant's sensor would add its noise.
    """
    if u.diff().ne(0).double().mean() < 0.5 or len(y[:, 0].unique()) < 2:
        return False
    columns = y[:, :2] - y[:, :2].mean(0)
    gains = torch.linalg.pinv(columns) @ u
    digits = torch.hypot(u.unique().diff().min(), gains.norm() * y[:, 0].unique().diff().min())
    return bool((u - columns @ gains).std() < digits / 2 + 1e-9)


def _keeps_rising(weights: Tensor, lags: int) -> bool:
    """Whether the input's answer to a lasting change of the output goes on growing, as an integral's does."""
    answer = _response(weights[:lags], weights[lags : 2 * lags + 1], 20 * lags).abs()
    return bool(answer[-1] > 1.5 * answer[10 * lags] > 1.5 * answer[0])


def feedback_in(data: Dataset) -> list[Feedback]:
    lags = min(max(data.row_count // (_ROWS_FOR_A_LAG * (len(data.inputs) + 1)), _LAGS[0]), _LAGS[1])
    if not data.inputs or len(windows := _windows(data, lags)) < 4 * (lags + 1) * (len(data.inputs) + 1):
        return []
    # An input that mostly stands still is a designed sequence, or a relay's; its rare moves are tested as they are.
    moving = [k for k in range(len(data.inputs)) if windows[:, len(data.states) + k, :2].diff().ne(0).sum() > 2 * lags]
    settings = [
        k for k in range(len(data.inputs)) if keeps_its_levels(windows[:, len(data.states) + k, :2].diff()[:, 0])
    ]
    found = (
        _of_a_pair(windows, data, output, k, [j for j in settings if j != k])
        for k in moving
        for output in range(len(data.states))
    )
    return [feedback for feedback in found if feedback]


def _controls(u: Tensor, y: Tensor, setpoint: Tensor) -> bool:
    """Whether `u` follows a PID law, in its velocity form. Each is (rows, lags + 1), newest first."""
    moves, of_y, of_setpoint = (-part.diff() / part.std() for part in (u, y, setpoint))
    error = (setpoint - y)[:, :1] / y.std()
    alone, without_integral, law = (
        _regress(torch.cat([*more, of_setpoint], 1), moves[:, 0]) for more in ([moves[:, 1:]], [of_y], [error, of_y])
    )
    # By the evidence and not the variance, so that rows in manual count little.
    is_determined = law.log_evidence - alone.log_evidence > -len(u) * math.log(_DETERMINED) / 2
    # A tank integrates a difference of flows too, but has no proportional action beside that.
    is_proportional = -law.weights[1 : 1 + of_y.shape[1]].sum() / law.weights[0] > 1
    return is_determined and bool(is_proportional) and law.log_evidence > without_integral.log_evidence + _SURE


def controllers_in(data: Dataset) -> dict[str, tuple[str, str]]:
    """The states that a controller computes, each with the state that it holds at a setpoint, and that input."""
    if not data.inputs or len(data.states) < 2 or data.row_count < _ROWS_FOR_A_LAG * (size := _LAGS[0] + 1):
        return {}
    times, found = torch.cat([record.times for record in data.records]), {}
    even = ((times.diff() / data.step - 1).abs() < 0.3).unfold(0, size - 1, 1).all(1)
    table = torch.cat([record.table for record in data.records]).unfold(0, size, 1)[even][:_MOST_ROWS].flip(2)
    windows = dict(zip(data.columns, table.unbind(1), strict=True))
    for setpoint, output in itertools.product(data.inputs, data.states):
        wanted, y = (windows[name][:, 0] for name in (setpoint, output))
        # It is nearer to its setpoint than an unrelated series of the same mean would be.
        if (wanted - y).square().nanmean() < sum((k - k.nanmean()).square().nanmean() for k in (wanted, y)):
            for name in (name for name in data.states if name != output):
                own = torch.stack([windows[k] for k in (name, output, setpoint)])
                own = own[:, own.isfinite().all(2).all(0) & own[0].diff().ne(0).all(1)]  # it rests at its limits
                if (
                    own.shape[1] >= _ROWS_FOR_A_LAG * _LAGS[0]
                    and own.diff().flatten(1).any(1).all()
                    and _controls(*own)
                ):
                    found[name] = output, setpoint
    return found
