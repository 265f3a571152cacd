"""Which delays the exact fits start from. Several delays are searched in turn, never on a full grid."""

from functools import cache

from torchtide.methods.auto.model import Problem
from torchtide.methods.auto.scan import Scanner, Start

_PEAKS = 8
_SEEDS = 4  # sets of delays beside which one more is sought


def same_delays(problem: Problem, first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    near = 0.5 * problem.window * problem.grid.step
    return len(first) == len(second) and all(
        abs(a - b) <= near for a, b in zip(sorted(first), sorted(second), strict=True)
    )


def _distinct(problem: Problem, starts: list[Start]) -> list[Start]:
    starts = sorted(starts, key=lambda start: -start.score)
    return [s for i, s in enumerate(starts) if not any(same_delays(problem, s.delays, o.delays) for o in starts[:i])]


def find_starts(scanner: Scanner) -> list[Start]:
    """Best first: no delay, the peaks for one delay, and those for each further delay."""
    problem, known = scanner.problem, scanner.problem.known_delays
    short = max(1.2 * problem.window * problem.grid.step, problem.delay_range[0])

    def is_short(start: Start) -> bool:
        """x - x_tau at a short delay is a finite difference, which fits any smooth path and crowds out the rest."""
        return any(delay <= short for delay in start.delays if delay not in known)

    def pick(starts: list[Start], count: int) -> list[Start]:
        starts = _distinct(problem, starts)
        return [s for s in starts if not is_short(s)][:count] + [s for s in starts if is_short(s)][:1]

    @cache
    def peaks(fixed: tuple[float, ...]) -> list[Start]:
        return scanner.scan(fixed, _PEAKS)

    def settle(start: Start) -> Start:
        """Each delay was found without the later ones: look for each again, given the others."""
        for _ in range(len(start.delays) + 1 if len(start.delays) > len(known) + 1 and not is_short(start) else 0):
            again = [s for s in peaks((*known, *start.delays[len(known) + 1 :])) if not is_short(s)]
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
        starts += level
    for start in pick(starts, 1)[:1]:
        starts += scanner.tuned(start.delays, start.constant_past)[:3]
    return sorted(starts, key=lambda start: -start.score)
