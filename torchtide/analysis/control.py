"""The linearised plant as a python-control system."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from torchtide.analysis.linear import Equation
from torchtide.errors import InputError
from torchtide.posterior.run import Run

_MOST_STAGES = 100


def _lag(delay: float, spread: float, order: int) -> tuple[Any, Any, Any]:
    """A, B and C of one delayed signal."""
    if spread:  # a gamma density of whole shape is a chain of equal stages
        count = min(max(round((delay / spread) ** 2), 1), _MOST_STAGES)
        return (
            (np.eye(count, k=-1) - np.eye(count)) * count / delay,
            np.eye(count)[0] * count / delay,
            np.eye(count)[-1],
        )
    # In Legendre polynomials of the past, the Pade approximant is well conditioned at any order (Voelker, 2019).
    rows, columns = np.indices((order, order))
    sizes, signs = 2 * np.arange(order) + 1.0, (-1.0) ** np.arange(order)
    matrix = np.where(rows < columns, -1.0, -np.outer(signs, signs)) * sizes[:, None]
    return matrix / delay, sizes * signs / delay, np.ones(order)


def to_control(run: Run, order: int) -> Any:
    try:
        import control
    except ImportError:
        raise InputError("This export needs python-control: pip install control.") from None
    if not isinstance(order, int) or not 1 <= order <= _MOST_STAGES:
        raise InputError(f"The order of the Pade approximant must be a whole number from 1 to {_MOST_STAGES}.")
    equation = Equation(run, len(run.draws.weights))
    level, count = [*equation.steady_levels()[0], equation.path.mean(0)][0][None], len(equation.states)
    linear, evaluator = equation.linear(level, [0])[0], equation.evaluator(level, [0])
    # (slots, rates and then outputs, states and then inputs)
    outputs = [equation.derivatives(evaluator, reading.mean, level)[0].cpu().numpy() for reading in run.model.readings]
    slopes = np.concatenate([equation.rates(level, [0])[1][0].cpu().numpy(), np.stack(outputs, 1)], 1)
    if not (inputs := list(run.data.inputs)):
        inputs = [f"push_on_{state}" for state in equation.states]
        slopes = np.concatenate([slopes, np.zeros((*slopes.shape[:2], count))], 2)
        slopes[0, :count, count:] = np.eye(count)
    delays, spreads = linear.delays[0].tolist(), linear.spreads[0].tolist()
    direct = slopes[[not delay for delay in delays]].sum(0)
    delayed = [(slot, column) for slot, column in np.argwhere(slopes.any(1)) if delays[slot]]
    lags = [_lag(delays[slot], spreads[slot], order) for slot, _ in delayed]
    inner = block_diag(np.zeros((0, 0)), *(a for a, _, _ in lags))
    feeds = [np.outer(b, np.eye(direct.shape[1])[column]) for (_, b, _), (_, column) in zip(lags, delayed, strict=True)]
    reads = [np.outer(slopes[slot, :, column], c) for (_, _, c), (slot, column) in zip(lags, delayed, strict=True)]
    feed, read = np.vstack([direct[:0], *feeds]), np.hstack([direct[:, :0], *reads])
    return control.ss(
        np.block([[direct[:count, :count], read[:count]], [feed[:, :count], inner]]),
        np.vstack([direct[:count, count:], feed[:, count:]]),
        np.hstack([direct[count:, :count], read[count:]]),
        direct[count:, count:],
        inputs=inputs,
        outputs=list(run.data.states),
        name=f"plant with Pade order {order}",
    )
