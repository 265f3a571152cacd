"""Terms in the time alone: sines at the lines of the spectrum, and a trend."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.path.problem import Problem
from torchtide.methods.auto.floors import floors_of
from torchtide.methods.auto.tuning import LEAST_PERIOD, LINES, RECURRING, UNRESOLVED
from torchtide.model.priors import Prior
from torchtide.prepare.seasons import spectral_lines
from torchtide.terms.families import height
from torchtide.terms.library import Library
from torchtide.terms.parse import parse

_SEASON_COST, _TREND_COST = 3.0, 2.0  # log prior odds against them: most cycles are not driven from outside


@dataclass(frozen=True)
class Waves:
    terms: dict[str, float]  # with their costs
    priors: dict[str, Prior]  # of the periods
    costs: dict[str, float]  # of each period: it was picked from among all the frequencies of the record


def _lines(path: Tensor) -> list[float]:
    """In cycles per record."""
    return [line * len(path) / math.tau for line in spectral_lines(path.T, LEAST_PERIOD)]


def _left_by(lines: list[float], path: Tensor) -> float:
    """The share of the motion."""
    steps = path.diff(dim=0)
    steps = (steps - steps.mean(0)) / steps.std(0).clamp_min(1e-300)
    phases = torch.arange(len(steps), device=path.device)[:, None] * path.new_tensor(lines) * math.tau / len(path)
    waves = torch.cat([phases.sin(), phases.cos()], 1)
    return float((steps - waves @ (torch.linalg.pinv(waves) @ steps)).square().mean())


def _longest(problem: Problem) -> tuple[Tensor, float, str]:
    """The longest record's path and span, and the time from its middle: a phase there is independent of its period."""
    grid = problem.grid
    longest = max(range(len(grid.counts)), key=grid.counts.__getitem__)
    span = grid.counts[longest] * grid.step
    middle = float(f"{grid.origins[longest] + span / 2:.{max(-math.floor(math.log10(span / 4)), 0)}f}")
    return problem.smooth.path[grid.record == longest], span, f"(t{-middle:+.15g})"


def _waves(problem: Problem, library: Library, harmonics: dict[float, list[int]], stem: str) -> Waves:
    (_, span, time), taken = _longest(problem), {*library.states, *library.inputs, *library.constant_names}
    names = (name for k in itertools.count(1) if (name := f"{stem}{k if k > 1 else ''}") not in taken)
    # Where noise and forcing are relative, a season is too: it changes a rate of growth.
    states = zip(library.states, floors_of(problem), problem.scale.is_log.tolist(), strict=True)
    factors = ["", *(f"{height(state, floor or 0.0)}*" for state, floor, is_log in states if is_log)]
    terms, priors = dict[str, float](), {}
    for (cycles, multiples), name in zip(harmonics.items(), names, strict=False):
        priors[name] = Prior(math.log(span / cycles), UNRESOLVED / cycles, log=True)
        for harmonic, factor, wave in itertools.product(multiples, factors, ("sin", "cos")):
            # A constant costs each of its terms; here the pair is one wave, and the period has a price of its own.
            terms[f"{factor}{wave}({2 * harmonic}*pi*{time}/{name})"] = -2.5 + (harmonic > 1)
    return Waves(terms, priors, dict.fromkeys(priors, _SEASON_COST + math.log(float(problem.smooth_dof.max()) / 2 + 1)))


def every_wave(problem: Problem) -> tuple[Waves, bool]:
    """All the lines, and whether the record is little else. A multiple of a lower line is its harmonic."""
    harmonics, lines = dict[float, list[int]](), _lines(path := _longest(problem)[0])
    for line in sorted(lines):
        base = next(
            (
                fundamental
                for fundamental in harmonics
                if abs(line - round(line / fundamental) * fundamental) < UNRESOLVED
            ),
            line,
        )
        harmonics.setdefault(base, []).append(round(line / base))
    return _waves(problem, problem.library, harmonics, "cycle"), _left_by(lines, path) < RECURRING


def with_seasons(problem: Problem, library: Library, periodic: bool, trend: bool) -> tuple[Library, Waves]:
    path, _, time = _longest(problem)
    lines = _lines(path)[:LINES] if periodic else []
    harmonics = {line: [1] for line in lines}
    for k in range(2, min(LINES, int(len(path) / lines[0] / LEAST_PERIOD)) + 1) if lines else ():
        if all(abs(k * lines[0] - other) > 1 for other in lines):
            harmonics[lines[0]].append(k)
    waves = _waves(problem, library, harmonics, "period")
    texts = waves.terms | ({time: _TREND_COST} if trend else {})
    costs = {parse(text, library.states): cost for text, cost in texts.items()}
    terms = tuple(dict.fromkeys([*library.terms, *costs]))
    return replace(library, terms=terms, extra_costs={**costs, **library.extra_costs}), waves
