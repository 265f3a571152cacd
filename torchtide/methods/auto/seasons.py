"""Terms in the time alone: sines at the lines of the spectrum, and a trend."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.path.problem import Problem
from torchtide.model.priors import Prior
from torchtide.terms.library import Library
from torchtide.terms.parse import parse

_PADDING = 8
_LINES, _HARMONICS = 3, 3  # the strongest line gets those harmonics that are no lines themselves
_LEAST_CYCLES = 3.0  # in the record; anything slower is a trend
_NEIGHBOURHOOD = 12  # independent frequencies on each side, whose median is a line's background
_SEASON_COST, _TREND_COST = 3.0, 2.0  # log prior odds against them: most cycles are not driven from outside


@dataclass(frozen=True)
class Seasons:
    library: Library
    priors: dict[str, Prior]  # of the periods
    costs: dict[str, float]  # of each period: it was picked from among all the frequencies of the record


def spectral_lines(path: Tensor) -> list[float]:
    """In cycles per record, strongest first: peaks that the scatter of their background would hardly give."""
    count = len(path)
    steps = path.diff(dim=0)
    power = torch.fft.rfft(steps - steps.mean(0), _PADDING * count, 0).abs().square()
    power = (power / power.mean(0).clamp_min(1e-300)).sum(1)
    cycles = torch.arange(len(power), dtype=power.dtype, device=power.device) / _PADDING
    peaks = (power > power.roll(1)) & (power >= power.roll(-1)) & (cycles >= _LEAST_CYCLES) & (cycles < count / 5)
    lines = list[float]()
    for index in (power * peaks).topk(min(12, len(power))).indices.tolist():
        background = power[(cycles - cycles[index]).abs() < _NEIGHBOURHOOD].median()
        own = float(cycles[index])
        if (
            peaks[index]
            and power[index] > 1.5 * math.log(count) * background
            and all(abs(own - k) > 1.2 for k in lines)
        ):
            lines.append(own)
    return lines[:_LINES]


def with_seasons(problem: Problem, library: Library, periodic: bool, trend: bool) -> Seasons:
    grid = problem.grid
    longest = max(range(len(grid.counts)), key=grid.counts.__getitem__)
    span = grid.counts[longest] * grid.step
    # Counted from the middle of the record, a phase is nearly independent of its period.
    middle = float(f"{grid.origins[longest] + span / 2:.{max(-math.floor(math.log10(span / 4)), 0)}f}")
    time, texts, priors = f"(t{-middle:+.15g})", dict[str, float](), {}
    names = (
        name
        for k in range(1, 99)
        if (name := f"period{k if k > 1 else ''}") not in {*library.states, *library.inputs, *library.constant_names}
    )
    lines = spectral_lines(problem.smooth.path[grid.record == longest]) if periodic else []
    # Where noise and forcing are relative, a season is too: it changes a rate of growth.
    factors = [
        "",
        *(f"{state}*" for state, log in zip(library.states, problem.scale.is_log.tolist(), strict=True) if log),
    ]
    for rank, cycles in enumerate(lines):
        priors[name := next(names)] = Prior(math.log(span / cycles), 0.3 / cycles, log=True)
        most = 1 if rank else min(_HARMONICS, int(grid.counts[longest] / cycles / 4))
        for harmonic in [
            k for k in range(1, most + 1) if k == 1 or all(abs(k * cycles - other) > 1.2 for other in lines)
        ]:
            waves = (f"{f}{wave}({2 * harmonic}*pi*{time}/{name})" for f in factors for wave in ("sin", "cos"))
            # A constant costs each of its terms; here the pair is one wave, and the period has a price of its own.
            texts |= dict.fromkeys(waves, -2.5 + (harmonic > 1))
    texts |= {time: _TREND_COST} if trend else {}
    costs = {parse(text, library.states): cost for text, cost in texts.items()}
    terms = tuple(dict.fromkeys([*library.terms, *costs]))
    wider = replace(library, terms=terms, extra_costs={**costs, **library.extra_costs})
    return Seasons(
        wider, priors, dict.fromkeys(priors, _SEASON_COST + math.log(float(problem.smooth_dof.max()) / 2 + 1))
    )
