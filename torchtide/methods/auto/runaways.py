"""The prior that a process which has stayed in a range does not run far out of it in as long a time again.

With random forcing or an unknown function, the evidence says nothing of an equation far from the path of the record.
Draws therefore run free from the record's end, with their own forcing. Each structure loses the share of its weight
that runs away, and keeps only the draws that stay.

An exact formula is a law, whatever it leads to, and a plant is stable by its form, so neither is run. Nor is anything
in a closed loop, where only the controller may have held the process.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record
from torchtide.engine.outcome import Draws
from torchtide.engine.path.family import NEGLIGIBLE, Family, Trial, log_mass
from torchtide.engine.path.linearised import Structure
from torchtide.engine.path.pool import AS_GOOD, equation_of, same_delays
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit
from torchtide.forecast.drive import Drive
from torchtide.forecast.rollout import Rollout
from torchtide.forecast.start import Start
from torchtide.methods.auto import mixture
from torchtide.methods.auto.search import Joint, JointFamily, Search, signals_of
from torchtide.methods.auto.tuning import FAR_OUT, FEW, FREE_DRAWS, FREE_RUNS, ROUGH_REACH
from torchtide.methods.checks import Checks
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.system.build import system_of
from torchtide.system.fitted import Domain, FittedSystem

Mixture = list[JointFamily]
Weights = dict[Joint, float]
_Picks = dict[int, dict[Structure, Tensor]]  # by a family's place in the mixture
_BEYOND_A_BAND = 0.025  # of the paths, at each end


def time_in_its_range(record: Record) -> float:
    """Since every state had covered half of its range. Of a record that grows, that is only its last doubling time."""
    highest, lowest = ((sign * record.states).nan_to_num(-math.inf).cummax(0).values for sign in (1, -1))
    ranges = (highest + lowest).clamp_min(0)
    return float(record.times[-1] - record.times[(2 * ranges >= ranges[-1]).all(1)][0])


def _system(model: Model, draws: Draws, problems: Sequence[Problem]) -> FittedSystem:
    library, sizes = model.library, model.library.unknowns
    constants = dict(zip(library.constant_names, draws.constants.nan_to_num(1).unbind(1), strict=True))
    constants |= zip(sizes, draws.coefficients.split([*sizes.values()], 1) if sizes else (), strict=True)
    scales = {name: (p.scale.is_log[k], p.scale.offset[k]) for p in problems for k, name in enumerate(p.library.states)}
    is_log, offset = map(torch.stack, zip(*(scales[name] for name in library.states), strict=True))
    step, tail = problems[0].grid.step, draws.tail[0]  # a rollout reads only the scales of its domain
    times = step * torch.arange(len(tail), dtype=tail.dtype, device=tail.device)
    return system_of(model, draws, slice(None), constants, step, Domain(times, tail, {}, is_log, offset))


def _kept_from_zero(draws: Draws, member: Family) -> Draws:
    """Forcing of one size would push a positive state through zero, where even its true terms may explode.

    So on the linear scale, one that comes within its range of zero runs without forcing.
    """
    scale, measured = member.linear.problem.scale, draws.noise.shape[1]
    low, high = scale.restore(member.linear.fit.point.path)[:, :measured].aminmax(dim=0)
    nears_zero = (low > -member.noise) & (low < high - low) & ~scale.is_log[:measured]
    nears_zero = pad(nears_zero, (0, draws.tail.shape[2] - measured))
    tail = draws.tail.abs().where(nears_zero, draws.tail)
    return replace(draws, tail=tail, forcing_sd=draws.forcing_sd.masked_fill(nears_zero, 0.0))


def _sizes(picks: _Picks) -> list[int]:
    return [len(values) for by_structure in picks.values() for values in by_structure.values()]


def _is_run(member: JointFamily) -> bool:
    return isinstance(member, Family) and not (member.linear.fit.exact and member.linear.fit.form.has_formula)


def _untried(members: Mixture) -> Mixture:
    return [replace(member, trials={}) if isinstance(member, Family) else member for member in members]


def _hold(members: Mixture, loss: float = AS_GOOD) -> bool:
    """Whether their log mass has had less than this `loss`, so that enough stays to draw from."""
    return log_mass(members) > log_mass(_untried(members)) - loss


def _best_first(members: Mixture) -> Mixture:
    return sorted((member for member in members if member.log_mass > -math.inf), key=lambda member: -member.log_mass)


def _has_a_delay(member: JointFamily) -> bool:
    return bool((member.linear.fit if isinstance(member, Family) else member.fit).lengths)


def _stands_for(member: Family, fit: Fit) -> bool:
    """It may have been refitted on finer nodes."""
    own = member.linear.fit
    is_alike = equation_of(own.problem, own.point) == equation_of(fit.problem, fit.point)
    return is_alike and own.point.coloured == fit.point.coloured and same_delays(fit.problem, own.lengths, fit.lengths)


class Runaways:
    def __init__(self, search: Search, laws: Sequence[str]) -> None:
        self.search, self.laws, data = search, laws, search.setup.parts.data
        self.rng = random.seeded(search.settings.seed, data.like)  # its own, so that a fit which stays is unchanged
        values = torch.cat([record.states for record in data.records])
        low, high = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
        self.centre, self.limit = (low + high) / 2, (FAR_OUT + 0.5) * (high - low)
        self.horizon = 0.0 if data.controlled else time_in_its_range(data.records[-1])
        self.warnings: list[str] = []
        self.handicap = 0.0  # in log evidence, where the equations run away and are kept all the same
        self.cost = 0.0  # of this prior in all, in log evidence
        self.delay_by_evidence: float | None = None  # its probability without this prior, if that has acted
        self._seen: dict[Hashable, float] = {}  # the share at which each structure has passed a first look
        self._displaced: Mixture = []  # that led by the evidence, if others have taken their place

    def _runs_of(self, members: Mixture, picks: _Picks) -> Callable[[Tensor], Tensor]:
        """For any rows of the `picks`, whether a run of each stays within the limit. The inputs are replayed."""
        families = {k: member for k in picks if isinstance(member := members[k], Family)}
        library = mixture.library_of([*families.values()], self.search.empty.problem.library)
        parts = [member.draws_at(self.rng, picks[k], library, library.constant_names) for k, member in families.items()]
        draws = Draws.joined(parts, torch.arange(sum(len(part.tail) for part in parts), device=self.rng.device))
        first = next(iter(families.values()))
        draws = _kept_from_zero(draws, first)
        grid = (first.end or first.linear).problem.grid
        nodes = grid.times(len(grid.counts) - 1)
        nodes = nodes[nodes > nodes[-1] - self.horizon - grid.step / 2]
        end, span = float(nodes[-1]), float(nodes[-1] - nodes[0])
        replayed = (replace(signal, times=signal.times + span) for signal in signals_of(first))
        inputs = dict(zip(library.inputs, replayed, strict=True))
        drive = Drive(inputs, frozenset(name for name, signal in inputs.items() if signal.held))
        system = _system(Model.measuring(library, self.laws), draws, [one.linear.problem for one in families.values()])

        def stay(rows: Tensor) -> Tensor:
            start = Start.on_nodes(end, grid.step, draws.tail[rows].transpose(0, 1), draws.forcing_last[rows])
            paths = Rollout(system.take(rows), start, drive, rough=True)(self.rng, nodes[1:] + span)
            return ((paths[..., : len(self.centre)] - self.centre).abs() <= self.limit).all(2).all(0)

        return stay

    def _sifted(self, members: Mixture, picks: _Picks) -> Tensor:
        """Which of the `picks` stay. They run again and again, until the rest escape too seldom to upset a band."""
        # Each run has a start of its own, which is all that tells them apart where there is no forcing.
        copies = {k: {s: one.repeat_interleave(FREE_RUNS, 0) for s, one in own.items()} for k, own in picks.items()}
        stay, stayed = self._runs_of(members, copies), torch.ones(sum(_sizes(picks)), device=self.rng.device).bool()
        runs = torch.arange(len(stayed) * FREE_RUNS, device=self.rng.device).view(-1, FREE_RUNS)
        while len(rows := stayed.nonzero()[:, 0]):
            stayed[rows] = stay(runs[rows].flatten()).view(-1, FREE_RUNS).all(1)
            if stayed[rows].double().mean() > (1 - _BEYOND_A_BAND) ** FREE_RUNS:
                break
        return stayed

    def _picks(self, members: Mixture, count: Callable[[Family, Structure, float], float]) -> _Picks:
        """Of each structure as many draws as `count` gives for its share of the mixture, on average."""
        total, found = log_mass(members), _Picks()
        for place, member in enumerate(members):
            if isinstance(member, Family) and _is_run(member):
                weights = member.log_weights
                wanted = self.centre.new_tensor([count(member, s, math.exp(v - total)) for s, v in weights.items()])
                numbers = (wanted + random.uniform(self.rng, wanted)).long().tolist()
                if counts := {s: number for s, number in zip(weights, numbers, strict=True) if number > 0}:
                    found[place] = member.picks(self.rng, counts)
        return found

    def _nearly_all_stay(self, members: Mixture) -> bool:
        """In a first look, with one run for each draw, whether too few escape to come near the end of a band."""
        seen, few = dict(self._seen), FREE_DRAWS * _BEYOND_A_BAND / 2

        def unseen(member: Family, structure: Structure, share: float) -> float:
            seen[key := (member.linear, structure, member.is_sampled(structure))] = share
            return (share - self._seen.get(key, 0.0)) * FREE_DRAWS

        picks = self._picks(members, unseen) if self.horizon >= self.search.empty.problem.grid.step else {}
        rows = torch.arange(sum(_sizes(picks)), device=self.rng.device)
        if len(rows) > 2 * few and (~self._runs_of(members, picks)(rows)).sum() > few:
            return False
        self._seen = seen
        return True

    def _with_trials(self, members: Mixture, loss: float = AS_GOOD) -> Mixture:
        """As weight moves from one structure to another, that gets more draws, until enough of them have stayed."""

        def lacking(member: Family, structure: Structure, share: float) -> float:
            if (trial := member.trials.get(structure)) is None:
                return share * FREE_DRAWS
            return min((share * FREE_DRAWS - int(trial.stayed.sum())) / trial.share, share * FREE_DRAWS * FEW)

        members = list(members)
        for _ in range(FEW):
            picks = self._picks(members, lacking)
            if sum(sizes := _sizes(picks)) * FREE_RUNS < FREE_DRAWS:
                break
            stayed = iter(self._sifted(members, picks).split(sizes))
            for place, by_structure in picks.items():
                assert isinstance(member := members[place], Family)
                trials = dict(member.trials)
                for structure, values in by_structure.items():
                    new, old = Trial(values, next(stayed)), trials.get(structure)
                    trials[structure] = Trial(*map(torch.cat, zip(old, new, strict=True))) if old else new
                members[place] = replace(member, trials=trials)
            if not _hold(members, loss):
                break
        return members

    def mixture(
        self, models: list[Joint], checks: Checks, refitted: Callable[[Weights], Weights]
    ) -> tuple[Joint, Mixture]:
        """The leader, and the families. Where nearly all run away, the next best `models` take their place."""
        floor, rounds = models[0].log_evidence - ROUGH_REACH, list[tuple[Joint, Mixture, Checks]]()
        while True:
            own = Checks([*checks.sentences])
            weights = mixture.weigh(self.search, models, own)
            leader, members = next(iter(weights)), mixture.families(self.search, refitted(weights), own)
            rounds.append((leader, members, own))
            if self._nearly_all_stay(members):
                break
            if _hold(members := self._with_trials(members)):
                first = (members := _best_first(members))[0]
                leader = first.linear.fit if isinstance(first, Family) else first.fit
                break
            staying = [member for member in members if isinstance(member, Family) and _hold([member])]
            gone = [fit for fit in weights if isinstance(fit, Fit) and not any(_stands_for(s, fit) for s in staying)]
            count, models = len(models), [one for one in models if one not in gone]
            if len(models) in (0, count) or models[0].log_evidence < floor:
                leader, members, own = rounds[0]
                self._give_up()
                break
        if leader is not rounds[0][0] and rounds[1:]:
            self._displaced = rounds[0][1]
            self.warnings.append(
                "The equations that best follow the record run far out of its range when left to themselves, so the "
                "best that stays is printed. A term that it lacks may be real, within that range: try other terms."
            )
        checks.sentences[:] = own.sentences
        return leader, members

    def _give_up(self) -> None:
        """The evidence has outweighed the prior, as it must for an unstable process that something unseen has held."""
        self.cost = self.handicap = ROUGH_REACH
        self.warnings.append(
            "Left to itself, the printed equation runs far out of the range of its record, and no equation that stays "
            "fits nearly as well. It may lack a term that limits it, or a controller may have held the process. Use it "
            "only for short forecasts, or try other terms."
        )

    def final(self, members: Mixture, checks: Checks) -> Mixture:
        """Once a sampler, or the rest of a long record, has had its say on the draws."""
        if self.handicap:
            return members
        before = self._displaced or _untried(members)
        has_trials = any(member.trials for member in members if isinstance(member, Family))
        if has_trials or not self._nearly_all_stay(members):
            if not _hold(members := self._with_trials(members, NEGLIGIBLE), NEGLIGIBLE):  # no others can step in now
                self._give_up()
                return _untried(members)
            members = _best_first(members)
        total = log_mass(before)
        self.cost = total - log_mass(members)
        if checks.say_that_draws_ran_away(1 - math.exp(-self.cost)):
            self.delay_by_evidence = sum(math.exp(one.log_mass - total) for one in before if _has_a_delay(one))
        return members
