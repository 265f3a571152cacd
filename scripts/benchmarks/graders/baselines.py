"""What an engineer or a statistician would fit instead. Each learns on `n` rows and forecasts the rest in one run."""

import itertools

import numpy as np
from scipy import optimize, signal


def arx(y: np.ndarray, inputs: np.ndarray, n: int, longest: int) -> np.ndarray:
    """ARX with a constant, its orders and dead time chosen by BIC. With no input it is AR."""
    if inputs.shape[1]:
        orders = list(itertools.product(range(1, 7), range(1, 7), range(longest + 1)))
    else:
        orders = [(own, 0, 0) for own in range(longest + 1)]

    def design(y: np.ndarray, rows: np.ndarray, own: int, driven: int, dead: int) -> np.ndarray:
        past = [y[rows - i] for i in range(1, own + 1)] + [inputs[rows - dead - i] for i in range(driven)]
        return np.column_stack([np.ones(len(rows)), *past])

    def learn(order: tuple, first: int) -> tuple[float, np.ndarray]:
        rows = np.arange(first, n)
        matrix = design(y, rows, *order)
        weights = np.linalg.lstsq(matrix, y[rows], rcond=None)[0]
        return len(rows) * np.log(np.mean((matrix @ weights - y[rows]) ** 2)) + len(weights) * np.log(
            len(rows)
        ), weights

    def reach(order: tuple) -> int:
        return max(order[0], order[1] + order[2])

    common = max(map(reach, orders))
    best = min(orders, key=lambda order: learn(order, common)[0])
    weights, path = learn(best, reach(best))[1], np.r_[y[:n], np.zeros(len(y) - n)]
    for row in range(n, len(y)):
        path[row] = (design(path, np.array([row]), *best) @ weights)[0]
    return path[n:]


def process_model(y: np.ndarray, inputs: np.ndarray, n: int, longest: int, order: int) -> np.ndarray:
    """First or second order plus dead time, by least squares on the simulated output from several starts."""
    rows, moves = np.arange(len(y), dtype=float), inputs - inputs[0]
    hold = "zoh" if np.mean(np.diff(inputs, axis=0) == 0) > 0.5 or len(np.unique(inputs)) <= 5 else "foh"

    def simulate(p: np.ndarray) -> np.ndarray:
        dead, lag = p[0], np.exp(p[1])
        poles = [lag, 1] if order == 1 else [lag * lag, 2 * np.exp(p[2]) * lag, 1]
        b, a, _ = signal.cont2discrete(([1], poles), 1, hold)
        forced = [np.interp(rows - dead, rows, signal.lfilter(b.ravel(), a, move), left=0) for move in moves.T]
        free = [signal.lfilter([1], a, 1.0 * (rows == i)) for i in range(order)]
        matrix = np.column_stack([np.ones(len(y)), *forced, *free])
        return matrix @ np.linalg.lstsq(matrix[:n], y[:n], rcond=None)[0]

    starts = [
        [dead, np.log(lag), 0.3][: order + 1] for dead in np.linspace(0.1, 0.8 * longest, 4) for lag in (2, 10, 60)
    ]
    bounds = [0, -3, -3][: order + 1], [longest, 9, 4][: order + 1]
    fits = (optimize.least_squares(lambda p: simulate(p)[:n] - y[:n], start, bounds=bounds) for start in starts)
    return simulate(min(fits, key=lambda fit: fit.cost).x)[n:]
