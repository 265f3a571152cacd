"""The named formula that is nearest to a free curve, where one stays inside its band."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_INSIDE = 0.95  # of the points of the band
# Simplest first. Each is a times a shape, from the argument, a scale K and an exponent n.
_FORMULAS: dict[str, Callable[[Any, float, float], Any]] = {
    "{a}*{x}": lambda x, K, n: x,
    "{a}*sin({x}/{K})": lambda x, K, n: np.sin(x / K),
    "{a}*tanh({x}/{K})": lambda x, K, n: np.tanh(x / K),
    "{a}*exp(-{x}/{K})": lambda x, K, n: np.exp(-x / K),
    "{a}*{x}*exp(-{x}/{K})": lambda x, K, n: x * np.exp(-x / K),
    "{a}*{x}*(1-{x}/{K})": lambda x, K, n: x * (1 - x / K),
    "{a}*{x}/({K}+{x})": lambda x, K, n: x / (K + x),
    "{a}/(1+({x}/{K})**{n})": lambda x, K, n: 1 / (1 + np.maximum(x / K, 0) ** n),
    "{a}/(1+({K}/{x})**{n})": lambda x, K, n: 1 - 1 / (1 + np.maximum(x / K, 0) ** n),
    "{a}*{x}/(1+({x}/{K})**{n})": lambda x, K, n: x / (1 + np.maximum(x / K, 0) ** n),
}


def nearest_formula(band: Mapping[str, Any], argument: str) -> str | None:
    from scipy.optimize import least_squares  # slow to import

    at, mean, lo, hi = (np.array(band[key]) for key in ("at", "mean", "lo", "hi"))
    width, size = hi - lo + 1e-300, np.abs(at).max() + 1e-300

    def fitted(logs: Any, shape: Callable[[Any, float, float], Any]) -> tuple[float, Any]:
        column = np.nan_to_num(shape(at, size * np.exp(logs[0]), np.exp(logs[1])) / width).clip(-1e100, 1e100)
        weight = column @ (mean / width) / (column @ column + 1e-300)
        return weight, weight * column - mean / width

    with np.errstate(all="ignore"):
        for text, shape in _FORMULAS.items():
            starts = [(scale, power) for scale in np.linspace(-3.5, 2, 12) for power in (0.7, 2.0)]
            start = min(starts, key=lambda logs: np.square(fitted(logs, shape)[1]).sum())
            logs = least_squares(
                lambda constants, shape=shape: fitted(constants, shape)[1], start, bounds=([-6, -1], [5, 4])
            ).x
            weight, errors = fitted(logs, shape)
            if np.mean((lo <= (curve := mean + errors * width)) & (curve <= hi)) >= _INSIDE:
                numbers = {"a": weight, "K": size * np.exp(logs[0]), "n": np.exp(logs[1])}
                name = argument if argument.isidentifier() else f"({argument})"
                return text.format(x=name, **{key: f"{value:.4g}" for key, value in numbers.items()})
    return None
