"""The linearised plant as a python-control system."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from torchtide.errors import InputError
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import Expansion, expand
from torchtide.system.rest import operating_point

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


def _averaging(window: float, order: int) -> tuple[Any, Any, Any]:
    """A, B and C of a signal's mean over the last `window`, which is its first Legendre coefficient there."""
    matrix, feed, _ = _lag(window, 0.0, order)
    return matrix, feed, np.eye(order)[0]


def _state_space(system: FittedSystem, here: Expansion, member: int, order: int) -> tuple[Any, Any, Any, Any]:
    count, rows = len(system.states), range(here.values.shape[-1])
    names = [*system.states, *system.library.inputs]
    delays, spreads = here.delays[member].tolist(), here.spreads[member].tolist()
    # By slot and variable: its effect on the rates, and then on the readings.
    effects = dict[tuple[int, int], Any]()
    for (row, name, slot), slope in here.slopes.items():
        if name in names:
            key = (slot if delays[slot] else 0, names.index(name))
            effects.setdefault(key, np.zeros(len(rows)))[row] += float(slope[member])
    # Without inputs, a push on each rate takes their place.
    direct = np.hstack([np.zeros((len(rows), len(names))), np.eye(len(rows), 0 if system.library.inputs else count)])
    for (slot, variable), effect in effects.items():
        direct[:, variable] += effect * (slot == 0)
    delayed = [key for key, effect in effects.items() if key[0] and effect.any()]
    lags = [_lag(delays[slot], spreads[slot], order) for slot, _ in delayed]
    inner = block_diag(np.zeros((0, 0)), *(a for a, _, _ in lags))
    feeds = [np.outer(b, np.eye(direct.shape[1])[key[1]]) for (_, b, _), key in zip(lags, delayed, strict=True)]
    reads = [np.outer(effects[key], c) for (_, _, c), key in zip(lags, delayed, strict=True)]
    feed, read = np.vstack([direct[:0], *feeds]), np.hstack([direct[:, :0], *reads])
    kept = len(system.visible_states)  # a model with no equations has one state that stands for none
    a = np.block([[direct[:kept, :kept], read[:kept]], [feed[:, :kept], inner]])
    b, c = np.vstack([direct[:kept, count:], feed[:, count:]]), np.hstack([direct[count:, :kept], read[count:]])
    d = direct[count:, count:]
    for column in (k for k, reading in enumerate(system.model.readings) if reading.looks_back):
        window, fed, mean = _averaging(system.model.covered_by(column), order)
        a = np.block([[a, np.zeros((len(a), order))], [np.outer(fed, c[column]), window]])
        b, c = np.vstack([b, np.outer(fed, d[column])]), np.pad(c, ((0, 0), (0, order)))
        c[column], d[column] = np.pad(mean, (len(a) - order, 0)), 0
    return a, b, c, d


def to_control(system: FittedSystem, order: int) -> list[Any]:
    """One system for each member, about its operating point."""
    try:
        import control
    except ImportError:
        raise InputError("This export needs python-control: pip install control.") from None
    if not isinstance(order, int) or not 1 <= order <= _MOST_STAGES:
        raise InputError(f"The order of the Pade approximant must be a whole number from 1 to {_MOST_STAGES}.")
    here = expand(system, operating_point(system))
    inputs = list(system.library.inputs) or [f"push_on_{state}" for state in system.states]
    labels = {"inputs": inputs, "outputs": list(system.columns), "name": f"plant with Pade order {order}"}
    return [control.ss(*_state_space(system, here, k, order), dt=0, **labels) for k in range(system.members)]
