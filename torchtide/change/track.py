"""Each delay along the record. The path, the parameters and the delays' courses are improved in turn."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtide.change.chain import Chain, follow
from torchtide.change.course import Course, Part
from torchtide.change.result import Track
from torchtide.change.scores import Scores, Stretches, smoothed
from torchtide.data.limits import filled
from torchtide.data.signals import interpolate
from torchtide.errors import Caution, InputError
from torchtide.forecast.new_record import read_new
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.terms import tree
from torchtide.threads import one_thread

SAMPLES, _STRETCHES = 8, 300  # in a stretch, and the most stretches
DRAWN = 6  # delays in a figure
JOINED_CLOCK = "The times of the records overlap, so here each record is counted on from the one before."
_LENGTHS = 161  # on the grid of a delay
_ROUNDS, _SETTLED = 8, 0.15  # the most, and the share of its band by which a delay may still move after the last
_LEAST_STEP, _LEAST_GAIN = 0.2, 0.05  # of a whole step, and of the evidence that all rounds have gained
_FURTHER = 4.0  # times the usual reach, within which a first look seeks jumps
_DOUBLINGS = 4
_DRIVERS = 2  # columns whose laws are weighed: those that go best with the misfit
_MOST_OF_THE_GAIN, _CLEAR = 0.8, 5.0  # what a law must reach of the best course's gain, and the nats that make a lead


@dataclass(frozen=True)
class Followed:
    chain: Chain
    sd: float  # of its level, which trades off against the parameters


@dataclass(frozen=True)
class _Round:
    """Where a round of the ascent stood, and what it found."""

    scores: Scores
    scales: list[Tensor]  # of each part's variances
    path: Tensor  # (nodes, the parts' states)
    values: dict[Any, Tensor]  # of the parameters
    shifts: dict[int, Tensor]  # (nodes,): of each delay from its fitted value


class Drivers:
    """The time and some columns, as standardised means over each stretch. A positive column is taken as its log."""

    def __init__(self, course: Course, stretches: Stretches, columns: Sequence[str]) -> None:
        self.values, self.units = dict[str, Tensor](), dict[str, tuple[bool, float, float]]()
        for name in (tree.TIME, *columns):
            values = course.times if name == tree.TIME else course.column(name)
            is_log = name != tree.TIME and bool((values > 0).all())
            if (values := stretches.means(values.log() if is_log else values)).std() > 0:
                self.values[name] = (values - values.mean()) / values.std()
                self.units[name] = is_log, float(values.mean()), float(values.std())

    def likeliest(self, delays: Tensor) -> dict[str, Tensor]:
        """The time, and the columns that go best with these `delays` of the stretches."""
        likeness = {name: abs(float(z @ (delays - delays.mean()))) for name, z in self.values.items()}
        columns = sorted((name for name in likeness if name != tree.TIME), key=lambda name: -likeness[name])
        return {name: self.values[name] for name in (tree.TIME, *columns[:_DRIVERS])}


class Tracker:
    """Follows the delays of some parts."""

    def __init__(self, course: Course, parts: Sequence[Part], stretches: Stretches, drivers: Drivers) -> None:
        self.course, self.parts, self.stretches, self.drivers = course, parts, stretches, drivers
        self.times, self.followed = stretches.means(course.times), dict[int, Followed]()
        self.slots = sorted({slot for part in parts for slot in part.slots})
        self._states = [state for part in parts for state in part.states]
        self._fit_stands = False  # whether nothing changes along the fitted records, so that the fit knows best
        self.best = self._scored([None] * len(parts))

    def _scored(self, scales: Sequence[Tensor | None]) -> _Round:
        course = self.course
        smoothers = [smoothed(course, *pair) for pair in zip(self.parts, scales, strict=True)]
        scores, shifts = Scores(smoothers, self.stretches), {slot: course.shifts[slot] for slot in self.slots}
        values = {key: course.values[key] for key in scores.parameters}
        return _Round(scores, [one.scales for one in smoothers], course.path[:, self._states], values, shifts)

    def _follow(self, slot: int, further: float = 1.0) -> Followed:
        course, scores = self.course, self.best.scores
        fitted, reach = course.lengths[slot], further * course.reach(slot)
        shifts = self.stretches.means(course.shifts[slot])
        low, high = max(fitted + float(shifts.min()) - reach, 0.0), fitted + float(shifts.max()) + reach
        lengths = torch.linspace(low, high, _LENGTHS, dtype=shifts.dtype, device=shifts.device)
        table = scores.table(slot, lengths[:, None] - fitted - shifts, reach).T
        drivers, size = self.drivers.likeliest(table.softmax(1) @ lengths), fitted + 2 * course.step
        size += float(shifts.max()) * bool(shifts.max() > course.reach(slot))  # one that has leapt is of another size
        return Followed(follow(table, lengths, fitted, size, drivers), scores.sd(slot))

    def _follow_all(self) -> bool:
        """Returns whether all have settled."""
        is_settled = True
        for slot in self.slots:
            earlier, found = self.followed.get(slot), self._follow(slot)
            self.followed[slot] = found
            lo, median, hi = found.chain.quantiles(0.16, 0.5, 0.84, sd=found.sd) - self.course.lengths[slot]
            moved = ((median - self.stretches.means(self.course.shifts[slot])).abs() / (hi - lo)).mean()
            is_settled &= bool(moved < _SETTLED) and not (earlier and found.sd < (1 - _SETTLED) * earlier.sd)
        return is_settled

    def _step(self, share: float) -> None:
        """From the best round, this `share` of the way to what it found."""
        course, best = self.course, self.best
        course.place(self._states, best.path)
        for slot, found in self.followed.items():
            shifts = interpolate(self.times, found.chain.quantiles(0.5)[0] - course.lengths[slot], course.times)
            course.shifts[slot] = torch.lerp(best.shifts[slot], shifts, share)
        for (key, value), step in zip(best.values.items(), best.scores.step * best.scores.units, strict=False):
            most = value.abs() / 2 if isinstance(key, str) else math.inf  # a constant keeps its sign
            course.values[key] = value + min(share, 1.0) * step.clamp(-most, most)

    def _likeliest_change(self) -> float:
        return max((found.chain.probability_of_change for found in self.followed.values()), default=0.0)

    def _leap(self) -> bool:
        """Far from the true delay a stretch fits all near ones equally badly, so no small step would lead there.

        Returns whether one was tried.
        """
        course, self.followed = self.course, {}
        for slot in self.slots:
            chain = (found := self._follow(slot, _FURTHER)).chain
            if chain.probability_of_change > 0.5 and (
                chain.quantiles(0.5) - course.lengths[slot]
            ).abs().max() > course.reach(slot):
                self.followed[slot] = found
        if is_far := bool(self.followed):
            self.best = max(self.best, self._tried(1.0), key=lambda one: one.scores.log_evidence)
            self._step(0.0)
        self.followed = {}
        return is_far

    def _tried(self, share: float) -> _Round:
        """A limit is read as a measurement near the path, which holds a step back. So steps double while they gain."""
        self._step(share)
        trial = self._scored(self.best.scales)
        for _ in range(_DOUBLINGS * any(map(self.course.has_limits, self.parts))):
            self._step(share := 2 * share)
            if (further := self._scored(trial.scales)).scores.log_evidence <= trial.scores.log_evidence:
                break
            trial = further
        return trial

    def run(self) -> None:
        """A leap starts from a poor path, and may strand the stretches beside a jump. So it is made twice."""
        first, has_leapt = self.best.scores.log_evidence, self._leap()
        self._climb(first)
        if has_leapt:
            self._leap()
            self._climb(first)

    def _climb(self, first: float) -> None:
        """A step that lowers the evidence is halved. Otherwise a poor path would pass for a moving delay."""
        is_settled, share = self._follow_all(), 1.0
        self._fit_stands = self.course.is_fitted and self._likeliest_change() < 0.5
        for _ in range(0 if self._fit_stands else _ROUNDS - 1):
            if is_settled or share < _LEAST_STEP:
                break
            trial = self._tried(share)
            if (gain := trial.scores.log_evidence - self.best.scores.log_evidence) > 0:
                self.best, share = trial, 1.0
                is_settled = self._follow_all() or gain < _LEAST_GAIN * (trial.scores.log_evidence - first)
            else:
                share /= 2
        self._step(0.0)

    def _jumps(self, chances: Tensor) -> list[dict[str, float]]:
        """Each run of boundaries between stretches that probably holds a jump."""
        edges, found = (self.times[1:] + self.times[:-1]) / 2, []
        stands_out = chances > (0.02 * chances.max()).maximum(2 * chances.median())
        flags, sizes = stands_out.unique_consecutive(return_counts=True)
        half = float(self.times.diff().median()) / 2
        for flag, times, shares in zip(flags, edges.split(sizes.tolist()), chances.split(sizes.tolist()), strict=True):
            if flag and (total := float(shares.sum())) > 0.5:
                mean = float(shares @ times) / total
                sd = math.sqrt(float(shares @ (times - mean).square()) / total + half**2)
                found.append(_estimate(mean, sd) | {"probability": min(total, 1.0)})
        return found

    def _law(self, chain: Chain) -> dict[str, Any] | None:
        """Of the column that accounts for most of the change, and for clearly more than the time does."""
        name = max(chain.laws, key=chain.gains.__getitem__)
        needed = max(_MOST_OF_THE_GAIN * chain.gains[""], max(chain.gains[tree.TIME], 0) + _CLEAR)
        if chain.gains[name] < needed or chain.probability_of_change < SURE:
            return None
        law, (is_log, centre, spread) = chain.laws[name], self.drivers.units[name]
        found = {"column": name, "is_power": is_log, "reference": math.exp(centre) if is_log else centre}
        for key, values in (("level", law.levels), ("exponent", law.slopes / spread)):
            mean = float(law.weights @ values)
            found[key] = _estimate(mean, float(law.weights @ (values - mean).square()) ** 0.5)
        return found

    def _band(self, slot: int) -> Tensor:
        """(3, stretches): the median and its 95% band.

        The fit's own interval widens it, since that has the rival equations too.
        """
        course, found, system = self.course, self.followed[slot], self.course.system
        lo, median, hi = found.chain.quantiles(0.025, 0.5, 0.975, sd=0.0 if self._fit_stands else found.sd)
        below, above = course.interval(slot)
        below, above = (median - lo).hypot(lo.new_tensor(below)), (hi - median).hypot(hi.new_tensor(above))
        if any(
            slot in system.library.slots[k] and system.states[s] in system.library.hidden for s, k in system.weights
        ):
            above += median.std()  # the fit may have taken the change for one more lag, which shortens the delay
        level = median.median() if self._fit_stands else course.lengths[slot]
        median = median - level + self.stretches.means(course.fitted[slot])
        return torch.stack([median - below, median, median + above]).clamp_min(0)

    def summary(self, slot: int) -> dict[str, Any]:
        course, found, system = self.course, self.followed[slot], self.course.system
        lo, median, hi = self._band(slot).tolist()
        read = dict.fromkeys(name for node in system.nodes for name, at in tree.variables(node) if at == slot)
        columns = (system.columns[column] for part in self.parts if slot in part.slots for column in part.columns)
        return {
            "link": f"{', '.join(read)} -> {', '.join(columns)}",
            "fitted": course.lengths[slot],
            "probability_of_change": found.chain.probability_of_change,
            "times": self.times.tolist(),
            "median": median,
            "lo": lo,
            "hi": hi,
            "jumps": self._jumps(found.chain.jumps),
            "follows": self._law(found.chain),
        }


def _estimate(mean: float, sd: float) -> dict[str, float]:
    return {"mean": mean, "sd": sd, "lo": mean - 1.96 * sd, "hi": mean + 1.96 * sd}


def delays_to_draw(run: Run) -> list[str]:
    """For the report. Of many, only those that the fit's check found to change."""
    if run.model.doses or run.model.population or run.data.row_count < 5 * SAMPLES:
        return []
    return list(run.result.delays if len(run.result.delays) <= DRAWN else run.result.changing_delays)


@torch.no_grad()
def track(run: Run, source: Any = None, names: Collection[str] = ()) -> Track:
    """Along the fitted records, or along new ones. With `names`, only the equations that have those delays."""
    data = run.data if source is None else read_new(run, source)
    for name in (name for name in data.states if filled(data, name).isfinite().sum() < 2 * SAMPLES):
        raise InputError(f"To follow a delay, {name} needs at least {2 * SAMPLES} samples.")
    warnings = [str(note) for note in data.notes if isinstance(note, Caution) and source is not None]
    with one_thread():
        course = Course(run, data)
        if not course.slots:
            raise InputError("The leading equation has no delay, so there is none to follow.")
        groups, lags = course.groups(), course.system.model.lags
        for part in course.parts() if source is not None else ():  # new samples have no fitted path
            smoothed(course, part)
            course.allow_for_curvature()
        stretches, delays = Stretches.of(course, SAMPLES, _STRETCHES), dict[int, Any]()
        drivers = Drivers(course, stretches, data.states + data.inputs)
        for group in groups:
            if any(not names or lags[slot - 1].name in names for part in group for slot in part.slots):
                (tracker := Tracker(course, group, stretches, drivers)).run()
                delays |= {slot: tracker.summary(slot) for slot in tracker.slots}
                warnings += [
                    f"The band of {lags[slot - 1].name} reaches the end of the lengths that were tried, so the delay "
                    "may move further than it shows. Fit the parts of the record apart."
                    for slot, found in tracker.followed.items()
                    if found.chain.is_cut_short
                ]
    if course.offsets.any():
        warnings.append(JOINED_CLOCK)
    return Track(
        {
            "delays": {lags[k - 1].name: delays[k] for k in sorted(delays)},
            "time": data.time_label,
            "warnings": warnings,
        },
        run,
    )
