"""The paths from inputs to outputs in the words of control engineering."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchtide.posterior.spelling import with_interval

WORTH_PRINTING = 0.05  # the probability of an order, or of a rival


def estimates_of(path: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, float]]]:
    return ((key.replace("_", " "), row) for key, row in path.items() if isinstance(row, dict) and "value" in row)


def _listed(path: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {with_interval(row['value'], row)}" for name, row in estimates_of(path))


def _factors(roots: Sequence[Sequence[float]]) -> list[str]:
    """Of a polynomial in s with these roots, each of which is one at s = 0. A complex pair shares a factor."""
    factors = []
    for real, imaginary in (root for root in roots if root[1] >= 0):
        size = real**2 + imaginary**2
        if not size:
            factors.append("s")
        elif imaginary:
            factors.append(f"(1 + {-2 * real / size:.4g}*s + {1 / size:.4g}*s**2)")
        else:
            factors.append(f"(1 + {-1 / real:.4g}*s)")
    return [factor.replace("+ -", "- ") for factor in factors]


def transfer_function(path: Mapping[str, Any]) -> str:
    """Empty where a gain, poles, zeros and one dead time do not describe the path, as under delayed feedback."""
    has_lags = any(any(pole) for pole in path.get("poles", ()))
    is_rational = "poles" in path and (path["time_constant"] or path.get("frequency") or not has_lags)
    if not (is_rational and path["dead_time"] and path["gain"]["value"]):
        return ""
    dead_time, below = path["dead_time"]["value"], _factors(path["poles"])
    above = [f"{path['gain']['value']:.4g}", *_factors(path["zeros"]), *[f"exp(-{dead_time:.4g}*s)"] * bool(dead_time)]
    denominator = f"({'*'.join(below)})" if len(below) > 1 else "".join(below)
    return f"{path['input']} -> {path['state']}: G(s) = {'*'.join(above)}" + (f" / {denominator}" if below else "")


def remarks_on(path: Mapping[str, Any]) -> list[str]:
    """What its estimates alone do not say."""
    name, remarks = f"{path['input']} to {path['state']}", []
    if not path.get("stable", True):
        remarks.append(f"The path from {name} is unstable by itself, so it does not settle at its gain.")
    if len(path.get("poles", ())) > 1:
        likely = ((order, chance) for order, chance in path["order"].items() if chance > WORTH_PRINTING)
        orders = " or ".join(f"{order} (probability {chance:.2f})" for order, chance in likely)
        remarks.append(f"The path from {name} is of order {orders}." if orders else "")
        if path["apparent"]:
            remarks.append(f"For tuning rules, the nearest first-order model has {_listed(path['apparent'])}.")
    return remarks


def process_line(path: Mapping[str, Any]) -> str:
    return " ".join([f"From {path['input']} to {path['state']}: {_listed(path)}.", *remarks_on(path)])
