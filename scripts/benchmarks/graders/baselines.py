"""What an engineer or a statistician would fit instead. Each learns on `n` rows and forecasts the rest in one run."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal


def _design(past: np.ndarray, inputs: np.ndarray, rows: np.ndarray, order: tuple[int, int, int]) -> np.ndarray:
    """`past` is (rows, own): the output before each of the rows, newest first."""
    _, driven, dead = order
    return np.column_stack([np.ones(len(rows)), past, *(inputs[rows - dead - i] for i in range(driven))])


@dataclass(frozen=True)
class Arx:
    """With a constant. With no input it is AR."""

    order: tuple[int, int, int]  # the samples of the output and of the inputs that it reads, and its dead time
    weights: np.ndarray

    @staticmethod
    def chosen(y: np.ndarray, inputs: np.ndarray, longest: int) -> "Arx":
        """By BIC."""
        if inputs.shape[1]:
            orders = list(itertools.product(range(1, 7), range(1, 7), range(longest + 1)))
        else:
            orders = [(own, 0, 0) for own in range(longest + 1)]

        def learn(order: tuple, first: int) -> tuple[float, np.ndarray]:
            rows = np.arange(first, len(y))
            matrix = _design(y[rows[:, None] - 1 - np.arange(order[0])], inputs, rows, order)
            weights = np.linalg.lstsq(matrix, y[rows], rcond=None)[0]
            misfit = len(rows) * np.log(np.mean((matrix @ weights - y[rows]) ** 2))
            return misfit + len(weights) * np.log(len(rows)), weights

        def reach(order: tuple) -> int:
            return max(order[0], order[1] + order[2])

        common = max(map(reach, orders))
        best = min(orders, key=lambda order: learn(order, common)[0])
        return Arx(best, learn(best, reach(best))[1])

    def ahead(self, y: np.ndarray, inputs: np.ndarray, origins: np.ndarray, steps: int) -> np.ndarray:
        """(origins, steps): the forecasts of the rows after each origin. Past the record, the inputs are held."""
        past, paths = y[origins[:, None] - np.arange(self.order[0])], []
        for step in range(1, steps + 1):
            paths.append(_design(past, inputs, np.minimum(origins + step, len(inputs) - 1), self.order) @ self.weights)
            past = np.column_stack([paths[-1], past])[:, : self.order[0]]
        return np.column_stack(paths)


def arx(y: np.ndarray, inputs: np.ndarray, n: int, longest: int) -> np.ndarray:
    return Arx.chosen(y[:n], inputs[:n], longest).ahead(y, inputs, np.array([n - 1]), len(y) - n)[0]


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
