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
from torchtide.change.scores import Scores, Smoother, Stretches, smoothed
from torchtide.data.signals import interpolate
from torchtide.errors import Caution, InputError
from torchtide.forecast.new_record import read_new
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.terms import tree
from torchtide.threads import one_thread

_SAMPLES, _STRETCHES = 8, 300  # in a stretch, and the most stretches
DRAWN = 6  # delays in a figure
_LENGTHS = 161  # on the grid of a delay
_ROUNDS, _SETTLED = 8, 0.15  # the most, and the share of its band by which a delay may still move after the last
_DRIVERS = 2  # columns whose laws are weighed: those that go best with the misfit
_MOST_OF_THE_GAIN, _CLEAR = 0.8, 5.0  # what a law must reach of the best course's gain, and the nats that make a lead


@dataclass(frozen=True)
class Followed:
    chain: Chain
    sd: float  # of its level, which trades off against the parameters


class Tracker:
    def __init__(self, course: Course, parts: Sequence[Part], stretches: Stretches, columns: Sequence[str]) -> None:
        """The delays of these `parts` may follow those `columns`."""
        self.course, self.parts, self.stretches = course, parts, stretches
        self.times, self.smoothers = stretches.means(course.times), dict[int, Smoother]()
        self.slots = sorted({slot for part in parts for slot in part.slots})
        self.followed, self.scores = dict[int, Followed](), list[Scores]()
        self.drivers, self.units = dict[str, Tensor](), dict[str, tuple[bool, float, float]]()
        for name in (tree.TIME, *columns):
            values = course.times if name == tree.TIME else course.column(name)
            is_log = name != tree.TIME and bool((values > 0).all())
            if (values := stretches.means(values.log() if is_log else values)).std() > 0:
                self.drivers[name] = (values - values.mean()) / values.std()
                self.units[name] = is_log, float(values.mean()), float(values.std())

    def _follow(self, slot: int) -> Followed:
        course, scores = self.course, [one for one in self.scores if slot in one.keys]
        fitted, reach, shifts = course.lengths[slot], course.reach(slot), self.stretches.means(course.shifts[slot])
        low, high = max(fitted + float(shifts.min()) - reach, 0.0), fitted + float(shifts.max()) + reach
        lengths = torch.linspace(low, high, _LENGTHS, dtype=shifts.dtype, device=shifts.device)
        table = torch.stack([one.table(slot, lengths[:, None] - fitted - shifts) for one in scores]).sum(0).T
        local = table.softmax(1) @ lengths
        likeness = {name: abs(float(z @ (local - local.mean()))) for name, z in self.drivers.items()}
        names = [tree.TIME, *sorted(likeness.keys() - {tree.TIME}, key=lambda name: -likeness[name])[:_DRIVERS]]
        chain = follow(table, lengths, fitted, fitted + 2 * course.step, {name: self.drivers[name] for name in names})
        places = ((one, one.keys.index(slot)) for one in scores)
        precision = sum(1 / float(one.covariance[k, k] * one.dispersion[k]) for one, k in places)
        return Followed(chain, reach / math.sqrt(precision))

    def improve(self, slots: Sequence[int]) -> list[int]:
        """One round. Returns those of the `slots` that have not settled."""
        course, moving, self.scores = self.course, [], []
        for k, part in ((k, part) for k, part in enumerate(self.parts) if {*part.slots} & {*slots}):
            self.smoothers[k] = smoothed(course, part, self.smoothers.get(k))
            self.scores.append(Scores(self.smoothers[k], self.stretches))
        for slot in slots:
            earlier, found = self.followed.get(slot), self._follow(slot)
            self.followed[slot] = found
            lo, median, hi = found.chain.quantiles(0.16, 0.5, 0.84, sd=found.sd) - course.lengths[slot]
            moved = ((median - self.stretches.means(course.shifts[slot])).abs() / (hi - lo)).mean()
            if moved > _SETTLED or (earlier and found.sd < (1 - _SETTLED) * earlier.sd):
                moving.append(slot)
            course.shifts[slot] = interpolate(self.times, median, course.times)
        for one in self.scores:
            for key, step in zip(one.smoother.part.parameters, one.step * one.units, strict=False):
                most = course.values[key].abs() / 2 if isinstance(key, str) else math.inf  # a constant keeps its sign
                course.values[key] = course.values[key] + step.clamp(-most, most)
        return moving

    def run(self, rounds: int) -> None:
        slots = self.slots
        for _ in range(rounds):
            if not (slots := self.improve(slots)):
                break

    def _jumps(self, chances: Tensor) -> list[dict[str, float]]:
        """Each run of boundaries between stretches that probably holds a jump."""
        edges, found = (self.times[1:] + self.times[:-1]) / 2, []
        flags, sizes = (chances > 0.02 * chances.max()).unique_consecutive(return_counts=True)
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
        law, (is_log, centre, spread) = chain.laws[name], self.units[name]
        found = {"column": name, "is_power": is_log, "reference": math.exp(centre) if is_log else centre}
        for key, values in (("level", law.levels), ("exponent", law.slopes / spread)):
            mean = float(law.weights @ values)
            found[key] = _estimate(mean, float(law.weights @ (values - mean).square()) ** 0.5)
        return found

    def summary(self, slot: int) -> dict[str, Any]:
        course, found, system = self.course, self.followed[slot], self.course.system
        varying = self.stretches.means(course.fitted[slot]) - course.lengths[slot]
        band = found.chain.quantiles(0.025, 0.5, 0.975, sd=found.sd)
        if any(
            slot in system.library.slots[k] and system.states[s] in system.library.hidden for s, k in system.weights
        ):
            band[2] += band[1].std()  # the fit may have taken the change for one more lag, which shortens the delay
        lo, median, hi = (band + varying).clamp_min(0).tolist()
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
    if run.model.doses or run.model.population or run.data.row_count < 5 * _SAMPLES:
        return []
    return list(run.result["delays"] if len(run.result["delays"]) <= DRAWN else run.result.get("changing_delays", ()))


@torch.no_grad()
def track(run: Run, source: Any = None, names: Collection[str] = ()) -> Track:
    """Along the fitted records, or along new ones. With `names`, only the equations that have those delays."""
    data = run.data if source is None else read_new(run, source)
    for name in (name for name in data.states if data.column(name).isfinite().sum() < 2 * _SAMPLES):
        raise InputError(f"To follow a delay, {name} needs at least {2 * _SAMPLES} samples.")
    with one_thread():
        course = Course(run, data)
        if not course.slots:
            raise InputError("The leading equation has no delay, so there is none to follow.")
        parts = course.parts()
        for part in parts if source is not None else ():  # new samples have no fitted path
            smoothed(course, part)
        if names:
            parts = [part for part in parts if any(course.system.model.lags[k - 1].name in names for k in part.slots)]
        tracker = Tracker(course, parts, Stretches.of(course, _SAMPLES, _STRETCHES), data.states + data.inputs)
        tracker.run(_ROUNDS)
        delays = {course.system.model.lags[slot - 1].name: tracker.summary(slot) for slot in tracker.slots}
    warnings = [str(note) for note in data.notes if isinstance(note, Caution) and source is not None]
    if course.offsets.any():
        warnings.append("The times of the records overlap, so here each record is counted on from the one before.")
    return Track({"delays": delays, "time": data.time_label, "warnings": warnings}, run)
