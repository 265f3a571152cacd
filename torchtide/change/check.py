"""The check that every fit gets: whether its delays and its other parameters hold along the record."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.change.chain import CHANGE_SD
from torchtide.change.course import Course
from torchtide.change.result import how_it_changes
from torchtide.change.scores import Scores, Stretches
from torchtide.change.track import JOINED_CLOCK, SAMPLES, Drivers, Tracker
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.terms import tree

_STRETCHES = 40  # at the most
_FEWEST = 5  # stretches, from which their scatter can be judged
_SUSPECT, _CERTAIN = 2.0, 7.0  # log Bayes factors: for following the delays, and for a warning about a parameter
_LISTED = 3  # warnings


@dataclass(frozen=True)
class Break:
    log_factor: float  # for a step in any one of a part's parameters, against none
    key: Any  # the likeliest
    stretch: int  # the last before it
    before: float
    after: float
    fitted: float

    @property
    def is_certain(self) -> bool:
        """The fitted value of a parameter that steps lies between its two. Otherwise the linear test has failed."""
        return self.log_factor > _CERTAIN and (self.before - self.fitted) * (self.after - self.fitted) < 0


def _log_factors(gradients: Tensor, information: Tensor) -> Tensor:
    """Of a change with a normal prior against none, where the log likelihood is quadratic in its size."""
    return (gradients.square() / (information + CHANGE_SD**-2) - (information * CHANGE_SD**2).log1p()).nan_to_num(0) / 2


def _is_part_of_a_curve(course: Course, key: Any) -> bool:
    """A free curve can take up any term of its own arguments. Only their sum is known, and not that term's weight."""
    if not isinstance(key, tuple):
        return False
    library = course.system.library
    others = (k for state, k in course.system.weights if state == key[0] and k != key[1])
    own = {*library.variables[key[1]]}
    return any(tree.unknowns(library.terms[k]) and own <= {*library.variables[k]} for k in others)


def likeliest_break(scores: Scores) -> Break:
    """By the sums of the gradients up to each time, with all parameters free to take other constant values."""
    later = scores.information.flip(0).cumsum(0).flip(0)[1:]
    coupling = later @ scores.covariance
    information = (later.diagonal(0, 1, 2) - (coupling * later).sum(2)).clamp_min(0) / scores.dispersion
    gradients = scores.gradients.flip(0).cumsum(0).flip(0)[1:] / scores.dispersion
    sizes, factors = gradients / (information + CHANGE_SD**-2), _log_factors(gradients, information)
    factors[:, [k for k, key in enumerate(scores.keys) if _is_part_of_a_curve(scores.course, key)]] = -math.inf
    stretch, k = divmod(int(factors.argmax()), len(scores.keys))
    key, size, unit = scores.keys[k], sizes[stretch, k], scores.units[k]
    fitted = float(scores.course.values.get(key, 0))
    before = fitted + unit * (scores.step[k] - coupling[stretch, k, k] * size)
    log_factor = float(factors.logsumexp((0, 1))) - math.log(factors.numel())
    return Break(log_factor, key, stretch, float(before), float(before + unit * size), fitted)


def log_factor_of_a_spell(scores: Scores) -> float:
    """For a spell in which any one delay is another. A test for a step would miss one that comes and goes."""
    delays = slice(len(scores.parameters), None)
    parts = (scores.gradients, scores.information.diagonal(0, 1, 2))
    sums = [pad((part / scores.dispersion)[:, delays].cumsum(0), (0, 0, 1, 0)) for part in parts]
    first, last = torch.triu_indices(len(sums[0]), len(sums[0]), 1, device=sums[0].device)
    gradients, information = (total[last] - total[first] for total in sums)
    factors = _log_factors(gradients, information * (1 - information / sums[1][-1]))
    return float(factors.logsumexp((0, 1))) - math.log(factors.numel())


def _of_a_parameter(course: Course, found: Break, time: float) -> str:
    system, name = course.system, found.key
    if not isinstance(name, str):
        state, term = system.states[name[0]], system.library.names[name[1]]
        what = "The constant term" if term == "1" else f"The weight of {term}"
        name = f"{what} in the equation of {system.column_of(state) or state}"
    size = abs(found.after - found.before)
    digits = 3 + max(math.floor(math.log10(max(abs(found.before), abs(found.after)) / size)), 0)
    return (
        f"{name} seems to change along the record, from about {found.before:.{digits}g} before time {time:.6g} to "
        f"{found.after:.{digits}g} after it. The fit holds it constant, so its estimates are a compromise. Fit the two "
        "parts apart, or look for a term or an input that is missing."
    )


def _trackers(run: Run) -> Iterator[Tracker]:
    """One for each group of equations that has something to change."""
    if run.model.doses or run.model.population or run.data.row_count < _FEWEST * SAMPLES:
        return
    stretches = Stretches.of(course := Course(run, run.data), SAMPLES, _STRETCHES)
    drivers = Drivers(course, stretches, run.data.inputs)
    for group in course.groups():
        if any(part.parameters or part.slots for part in group):
            yield Tracker(course, group, stretches, drivers)


@torch.no_grad()
def gain_of_a_change(run: Run) -> float:
    """What the log evidence gains if a delay, or else one parameter, may change along the record.

    The rise of the fit pays nothing for a delay's freedom, and the chain's gain holds the parameters where they suit
    the change. Both are too high, so the lesser counts.
    """
    gains = [0.0]
    for tracker in _trackers(run):
        steady = tracker.best.scores
        if (found := likeliest_break(steady)).is_certain:
            gains.append(found.log_factor)
        tracker.run()
        rise = tracker.best.scores.log_evidence - steady.log_evidence
        gains += [min(rise, max(one.chain.gains.values())) for one in tracker.followed.values()]
    return max(gains)


@torch.no_grad()
def check_for_change(run: Run) -> tuple[list[str], list[str]]:
    """The delays that change, and the warnings.

    There is one linear test for each equation, and only where that finds something are its delays followed. A plant's
    always are: a delay that follows one of its inputs may swing too often and too far for that test.
    """
    names, warnings, has_inputs = list[str](), list[str](), bool(run.data.inputs) and not run.result.is_network
    for tracker in _trackers(run):
        course, found = tracker.course, likeliest_break(scores := tracker.best.scores)
        is_suspect = tracker.slots and (has_inputs or max(found.log_factor, log_factor_of_a_spell(scores)) > _SUSPECT)
        if not (is_suspect or found.is_certain):
            continue
        tracker.run()
        rows = {course.system.model.lags[slot - 1].name: tracker.summary(slot) for slot in tracker.slots}
        changing = [name for name, row in rows.items() if row["probability_of_change"] > SURE]
        names += changing
        shown = {name: "" if run.result.is_network else name for name in changing}  # links print no names
        texts = [
            f"{how_it_changes(shown[name], rows[name])} The fit holds it constant, so its value is a compromise, and "
            "some terms may only make up for the change. `torchtide track RUN`, or `track()`, gives the delay "
            "over time."
            for name in changing
        ]
        if not changing and found.is_certain and found.key in tracker.best.values:
            texts.append(_of_a_parameter(course, found, float(tracker.times[found.stretch :][:2].mean())))
        warnings += [f"{text} {JOINED_CLOCK}" if course.offsets.any() else text for text in texts]
        if len(warnings) >= _LISTED:
            break
    return names, warnings
