"""Which delays the exact fits start from. Several delays are sought in turn, and the first two together as well."""

from functools import cache

from torchtide.methods.auto.model import Problem
from torchtide.methods.auto.peaks import pair_peaks, single_peaks
from torchtide.methods.auto.scan import Scanner, Start

_SEEDS = 4  # sets of delays beside which one more is sought


def same_delays(problem: Problem, first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    near = 0.5 * problem.window * problem.grid.step
    return len(first) == len(second) and all(
        abs(a - b) <= near for a, b in zip(sorted(first), sorted(second), strict=True)
    )


def _short_delay(problem: Problem) -> float:
    return max(1.2 * problem.window * problem.grid.step, problem.delay_range[0])


def is_short(problem: Problem, start: Start) -> bool:
    """x - x_tau at a short delay is a finite difference, which fits any smooth path and crowds out the rest."""
    return any(delay <= _short_delay(problem) for delay in start.delays if delay not in problem.known_delays)


def _distinct(problem: Problem, starts: list[Start]) -> list[Start]:
    starts = sorted(starts, key=lambda start: -start.score)
    return [s for i, s in enumerate(starts) if not any(same_delays(problem, s.delays, o.delays) for o in starts[:i])]


def find_starts(scanner: Scanner) -> list[Start]:
    """Best first: no delay, the peaks for one delay, and those for each further delay."""
    problem, known = scanner.problem, scanner.problem.known_delays

    def pick(starts: list[Start], count: int) -> list[Start]:
        starts = _distinct(problem, starts)
        return [s for s in starts if not is_short(problem, s)][:count] + [s for s in starts if is_short(problem, s)][:1]

    @cache
    def peaks(fixed: tuple[float, ...]) -> list[Start]:
        return single_peaks(scanner, fixed)

    def settle(start: Start) -> Start:
        """Each delay was found without the later ones: look for each again, given the others."""
        if len(start.delays) <= len(known) + 1 or is_short(problem, start):
            return start
        for _ in range(len(start.delays) + 1):
            again = [s for s in peaks((*known, *start.delays[len(known) + 1 :])) if not is_short(problem, s)]
            best = max(again, key=lambda s: s.score, default=start)
            if best.score < start.score + 1e-6 or sorted(best.delays) == sorted(start.delays):
                break
            start = best
        return start

    starts = [scanner.at((), True)]
    level = [scanner.at(known, past) for past in (False, True)] if known else []
    starts += level
    for count in range(len(known) + 1, problem.library.delay_count + 1):
        seeds = list(dict.fromkeys(start.delays for start in pick(level, _SEEDS))) or [()]
        if count == len(known) + 1:
            level = peaks(seeds[0])
        else:
            level = pick([s for seed in seeds for s in pick(peaks(seed), 2)], _SEEDS + 2)
            level = pick([*map(settle, level), *level], _SEEDS + 1)
        if count == len(known) + 2:
            # On a nearly periodic record, the best single delay can be an alias that belongs to no good pair.
            level = _distinct(problem, level + pair_peaks(scanner, known, _short_delay(problem)))
        starts += level
    for start in pick(starts, 1)[:1]:
        starts += scanner.tuned(start.delays, start.constant_past)[:3]
    return sorted(starts, key=lambda start: -start.score)
