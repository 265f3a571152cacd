"""The default method, from records to an outcome."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.errors import MAX_BAND, InputError
from torchtide.methods.auto import prepare, stretches
from torchtide.methods.auto.draws import draw_mixture
from torchtide.methods.auto.linearised import Linearised
from torchtide.methods.auto.mixture import Member, Mixture
from torchtide.methods.auto.observations import noise_in_user_units
from torchtide.methods.auto.propose import propose
from torchtide.methods.auto.refine import Fit
from torchtide.methods.auto.search import Search, misses_signal
from torchtide.methods.outcome import Monitor, Outcome, Path, Trace
from torchtide.methods.ranges import default_range
from torchtide.sampler.diagnostics import diagnose
from torchtide.terms.library import Library

SWEEPS = 100


class _Gathered:
    """What is kept of each stretch: its path under the leading equation, its outliers and its variances."""

    def __init__(self) -> None:
        self.paths: dict[int, list[Tensor]] = {}
        self.outliers: list[tuple[int, float, int]] = []
        self.noise: list[Tensor] = []
        self.unexplained: list[Tensor] = []

    def add(self, index: int, stretch: stretches.Stretch, smoothed: prepare.Smoothed, linear: Linearised) -> None:
        problem, model, grid = linear.problem, linear.fit.model, linear.problem.grid
        shifts = linear.projection.shifts[..., linear.own_columns]
        variance = linear.system.path_variance() + ((shifts @ linear.fit.covariance) * shifts).sum(-1)
        mean = problem.scale.restore(model.path)
        times = torch.cat([grid.times(record) for record in range(len(grid.counts))])
        numbers = grid.record.new_tensor(stretch.numbers)
        self.paths[index] = [numbers[grid.record], times, mean, variance.clamp_min(0).sqrt() * problem.scale.gain(mean)]
        self.noise.append(noise_in_user_units(problem.scale, model.log_noise, model.path))
        self.unexplained.append((model.forcing.variance() / problem.motion).clamp_max(1) * linear.fit.forced)
        rows, states = smoothed.outliers.nonzero().T
        record = numbers.repeat_interleave(numbers.new_tensor([len(r.times) for r in stretch.records]))
        sample_times = torch.cat([r.times for r in stretch.records])
        self.outliers += zip(record[rows].tolist(), sample_times[rows].tolist(), states.tolist(), strict=True)

    def path(self, linear: Linearised) -> Path:
        record, times, mean, sd = (
            torch.cat(parts) for parts in zip(*(self.paths[i] for i in sorted(self.paths)), strict=True)
        )
        # A stretch's last node may lie beyond the first of the next.
        keep = torch.nn.functional.pad((times.diff() > 0) | (record.diff() > 0), (0, 1), value=True)
        scale = linear.problem.scale
        return Path(
            linear.problem.grid.step, record[keep], times[keep], mean[keep], sd[keep], scale.is_log, scale.offset
        )


def _search(
    data: Dataset, library: Library, settings: Settings, stretch: stretches.Stretch, monitor: Monitor
) -> tuple[Search, prepare.Smoothed, list[str]]:
    monitor.stage("smoothing")
    smoothed = prepare.smooth_states(data, stretch.records, settings.scale)
    problem, warnings = prepare.attach_library(smoothed, library, settings.constants)
    part = replace(data, records=tuple(stretch.records))
    delay_range = settings.delay_range or default_range(part, problem.grid.step)
    longest = MAX_BAND * problem.grid.step / len(data.states)
    if not settings.delay_range:
        delay_range = delay_range[0], min(delay_range[1], longest / 4)
    if max(delay_range[1], *settings.delays, 0) > longest:
        raise InputError(
            f"These data move too fast for delays beyond the limit of {longest:.4g}: give a shorter range."
        )
    problem = replace(problem, delay_range=delay_range, known_delays=settings.delays)

    def report(fit: Fit) -> None:
        monitor.fitted(fit.log_evidence, sorted(fit.model.delays), len(fit.model.weights))

    monitor.stage("searching")
    search = Search(
        replace(problem, library=problem.library.without(set(library.reserve))), settings.memory_mb * 2**20, report
    )
    search.run()
    if library.reserve and not search.complete:
        wider = Search(problem, settings.memory_mb * 2**20, report)
        wider.run(exact_only=True)
        search = wider if wider.complete else search
    if not search.fits:
        raise InputError("No equation with the required terms could be fitted: check --require and the delay range.")
    return search, smoothed, warnings


def _reweigh(mixture: Mixture, family: list[Member], log_mass: float, monitor: Monitor) -> tuple[list[Member], Trace]:
    """A family whose linearised model now holds all the data. Its total probability stays."""
    linear = family[0].linear
    known = propose(linear)
    trace = mixture.sample(linear, known, monitor, mixture.sweeps)
    known = {s: value for s, value in known.items() if linear.is_faithful(s)} or {linear.anchor: 0.0}
    total = float(linear.moment.new_tensor(list(known.values())).logsumexp(0))
    return [Member(linear, s, value - total + log_mass) for s, value in known.items() if value > total - 20], trace


def run(data: Dataset, library: Library, settings: Settings, rng: Generator, monitor: Monitor) -> Outcome:
    parts = stretches.split(data, max([*(settings.delay_range or ()), *settings.delays], default=0.0))
    main = stretches.choose_main(parts)
    search, smoothed, warnings = _search(data, library, settings, parts[main], monitor)
    problem = search.problem
    mixture = Mixture(
        search, rng, settings.chains, settings.sweeps or SWEEPS, monitor if len(parts) == 1 else Monitor()
    )
    families, trace = mixture.build()
    lead = families[0][0].linear
    gathered, ends = _Gathered(), {}
    gathered.add(main, parts[main], smoothed, lead)

    if len(parts) > 1:
        masses = [float(lead.moment.new_tensor([m.log_weight for m in family]).logsumexp(0)) for family in families]
        kept = [(family, mass) for family, mass in zip(families, masses, strict=True) if mass > masses[0] - 3][:4]
        for index, stretch in enumerate(parts):
            if index == main:
                continue
            monitor.stage(f"stretch {index + 1} of {len(parts)}")
            other = prepare.smooth_like(data, stretch.records, problem, problem.grid.step)
            for family, _ in kept:
                linear = family[0].linear
                carried = stretches.carry_over(linear.fit, other.problem, stretch)
                if carried is None:
                    start = float(stretch.records[0].times[0])
                    raise InputError(
                        f"The equation cannot be evaluated on the data after time {start:g}: fit that part alone."
                    )
                linear.absorb(carried)
                ends[id(linear)] = carried if index > main else linear
                if linear is lead:
                    gathered.add(index, stretch, other, carried)
        monitor.stage("sampling", mixture.sweeps)
        weighed = [
            _reweigh(mixture, family, mass, monitor if family is families[0] else Monitor()) for family, mass in kept
        ]
        families, trace = [family for family, _ in weighed], weighed[0][1]

    members = [member for family in families for member in family]
    probabilities = lead.moment.new_tensor([member.log_weight for member in members]).softmax(0)
    if not lead.fit.settled:
        warnings.append(
            "The leading fit did not fully converge, so treat its intervals as rough. A smaller library may help."
        )
    if lead.fit.model.lead > problem.grid.rows_without_past(lead.fit.model.delays) + 3:
        warnings.append(
            f"The first {lead.fit.model.lead * problem.grid.step:.4g} time units do not follow the equation, which was "
            "fitted to the rest. Check whether the system was still settling, or ran under other conditions."
        )
    settled = slice(len(trace.weights) // 4, None)
    return Outcome(
        problem.library,
        [member.component(p) for member, p in zip(members, probabilities.tolist(), strict=True)],
        draw_mixture(rng, members, probabilities, settings.draws, ends),
        gathered.path(lead),
        trace,
        ends.get(id(lead), lead).problem.signals[-1],
        problem.delay_range,
        0.5 * problem.window * problem.grid.step,
        torch.stack(gathered.noise).square().mean(0).sqrt().tolist(),
        torch.stack(gathered.unexplained).mean(0).tolist(),
        diagnose(torch.cat([trace.delays, trace.weights.flatten(2)], -1)[settled])
        | {
            "log_evidence": lead.fit.log_evidence - search.idle_evidence,
            "equations_fitted": len(search.fits),
            "delays_scanned": search.scanner.delays_scanned,
        },
        warnings,
        sorted(gathered.outliers),
        [state for state, missed in zip(data.states, misses_signal(problem, lead.fit).tolist(), strict=True) if missed],
    )
