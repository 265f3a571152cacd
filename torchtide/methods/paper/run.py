"""BayTiDe (Chowdhury and Chakraborty), from records to an outcome."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.signals import from_samples
from torchtide.engine.outcome import Bell, Component, Draws, Monitor, Outcome, Path, Trace
from torchtide.methods.paper.regression import Reduced, reduce_data
from torchtide.methods.paper.schedule import Sweeps, paper_prior, run_schedule
from torchtide.methods.paper.starts import wide_slab
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.sampler.diagnostics import diagnose
from torchtide.sampler.evidence import Conditional, Prior
from torchtide.terms.library import Entry, Library

SWEEPS = 2000
_CAVEAT = (
    "As published, the method counts correlated rows as independent, so on noisy data it picks too many terms and "
    "its intervals are too narrow. Leave out --as-published to mend that."
)
_CLEAR = 0.2


def prior_log_odds(library: Library, like: Tensor) -> Tensor:
    odds = like.new_zeros(len(library.states), len(library.terms) + 1)
    odds[:, -1] = math.inf
    for entries, value in ((library.required, math.inf), (library.forbidden, -math.inf)):
        for entry in entries:
            odds[entry] = value
    return odds


def run(data: Dataset, library: Library, settings: Settings, rng: Generator, monitor: Monitor) -> Outcome:
    monitor.stage("filtering")
    reduced = reduce_data(data, library, settings)
    library, sweeps = reduced.library, settings.sweeps or SWEEPS
    model = Model.measuring(library, ["normal"] * len(data.states))

    def in_user_units(part: Sweeps) -> Trace:
        delays = reduced.delays[part.delay][..., None][..., : library.delay_count]
        return Trace(
            delays, part.weights[..., :-1] * reduced.unit, part.noise.sqrt() * reduced.rate_scale, delays[..., :0]
        )

    monitor.stage("sampling", sweeps)
    prior = paper_prior(prior_log_odds(library, data.like))
    drawn, tied = run_schedule(
        rng, reduced, prior, settings, sweeps, lambda first, part: monitor.sampled(first, in_user_units(part), model)
    )
    trace, estimating, held = in_user_units(drawn), slice(sweeps // 4, sweeps // 2), slice(sweeps // 2, None)
    delay = _delay_mode(drawn.delay[held if reduced.for_weights else estimating].flatten(), reduced.delays, data.step)
    weights, filtered = trace.weights[held].flatten(0, 1), torch.cat(reduced.filtered)
    noise = (torch.cat([record.states for record in data.records]) - filtered).std(0)
    numbers = torch.repeat_interleave(drawn.delay.new_tensor([len(part) for part in reduced.filtered]))
    times, linear = torch.cat([record.times for record in data.records]), torch.zeros_like(noise)
    last, components = data.records[-1], _components(weights, delay, library)
    diagnostics = diagnose(
        reduced.delays[drawn.delay[estimating]][..., None], trace.weights[held].flatten(2), trace.noise[held]
    )
    warnings = [*reduced.warnings, *([_CAVEAT] if settings.as_published else [])]
    warnings += _disagreement(trace.weights[held], library)
    if tied and (leader := max(components, key=lambda c: c.probability)).delays:
        components = _with_aliases(components, leader, tied, reduced, prior)
        longer = ", ".join(f"{value:.4g}" for value in reduced.delays[tied].tolist())
        warnings.append(
            f"The record is nearly periodic, so delays of {longer} fit as well. The shortest leads, and forecasts "
            "use it alone. --method auto can also use how the record begins."
        )
    return Outcome(
        model=model,
        components=components,
        draws=_draws(rng, weights, delay, noise, reduced, data.step, settings.draws),
        path=Path(data.step, numbers, times, filtered, torch.zeros_like(filtered), linear.bool(), linear, 0 * filtered),
        trace=trace,
        signals=[from_samples(last.times, column) for column in last.inputs.T],
        delay_range=(float(reduced.delays[0]), float(reduced.delays[-1])),
        delay_resolution=data.step,
        noise=noise.tolist(),
        unexplained=drawn.noise[held].mean((0, 1)).clamp_max(1).tolist(),
        diagnostics={"sampler": "gibbs", **diagnostics},
        warnings=warnings,
        selected=_median_model(components),
    )


def _median_model(components: list[Component]) -> set[Entry]:
    """Every term with a probability above one half."""
    entries = {entry for component in components for entry in component.weights}
    return {entry for entry in entries if sum(c.probability for c in components if entry in c.weights) > 0.5}


def _disagreement(weights: Tensor, library: Library) -> list[str]:
    """A warning if the chains, each on its own, would clearly select different terms."""
    shares = (weights != 0).to(weights.dtype).mean(0)
    split = ((shares.amax(0) > 1 - _CLEAR) & (shares.amin(0) < _CLEAR)).any(0).nonzero()[:, 0].tolist()
    if not split:
        return []
    return [
        f"The chains disagree on {', '.join(library.names[term] for term in split)}, which look alike on these data. "
        "Remove those that you do not believe in, or use --method auto, which weighs such rivals exactly."
    ]


def _with_aliases(
    components: list[Component], leader: Component, tied: list[int], reduced: Reduced, prior: Prior
) -> list[Component]:
    """The data cannot tell them apart, so they share the probability as a log-uniform prior does."""
    ((shortest, sd, _),), local = leader.delays, reduced.regression.at(reduced.delays.new_tensor(tied).long())
    included = (prior.log_odds == math.inf).repeat(len(tied), 1, 1)
    for state, term in leader.weights:
        included[:, state, term] = True
    slab = torch.full_like(local.moment[..., 0], wide_slab(local))
    weights = (Conditional(local, prior, included, slab).weights()[..., :-1] * reduced.unit).tolist()
    others = [
        Component(
            shortest / delay,
            {(s, k): bell._replace(centre=alias_weights[s][k]) for (s, k), bell in leader.weights.items()},
            (Bell(delay, sd, sd),),
        )
        for delay, alias_weights in zip(reduced.delays[tied].tolist(), weights, strict=True)
    ]
    others = [replace(other, probability=other.probability * leader.probability) for other in others]
    total = sum(component.probability for component in components + others)
    return [replace(component, probability=component.probability / total) for component in components + others]


def _delay_mode(indices: Tensor, delays: Tensor, step: float) -> Bell:
    """Mean and sd over the unbroken run of visited delays around the commonest; the grid adds its own cell."""
    counts = indices.bincount(minlength=len(delays)).to(delays.dtype)
    runs = (counts == 0).cumsum(0)
    mass = counts * (runs == runs[counts.argmax()])
    mean = float(mass @ delays / mass.sum())
    sd = math.sqrt(float(mass @ (delays - mean).square() / mass.sum()) + step**2 / 12)
    return Bell(mean, sd, sd)


def _components(weights: Tensor, delay: Bell, library: Library) -> list[Component]:
    structures, which, counts = (weights != 0).flatten(1).unique(dim=0, return_inverse=True, return_counts=True)
    flat = weights.flatten(1)
    means = flat.new_zeros(structures.shape).index_add_(0, which, flat) / counts[:, None]
    squares = flat.new_zeros(structures.shape).index_add_(0, which, (flat - means[which]).square())
    # A structure seen once or twice borrows the spread within all structures.
    pooled = squares.sum(0) / ((counts[:, None] - 1) * structures).sum(0).clamp_min(1)
    sds = ((squares + pooled) / counts[:, None]).sqrt()
    components = []
    for row, mean, sd, count in zip(structures.tolist(), means.tolist(), sds.tolist(), counts.tolist(), strict=True):
        bells = {divmod(k, len(library.terms)): Bell(mean[k], sd[k], sd[k]) for k, inside in enumerate(row) if inside}
        delayed = any(library.slots[term] for _, term in bells)
        components.append(Component(count / len(weights), bells, (delay,) if delayed else ()))
    return components


def _draws(
    rng: Generator, weights: Tensor, delay: Bell, noise: Tensor, reduced: Reduced, step: float, count: int
) -> Draws:
    picked = weights[torch.randint(len(weights), (count,), generator=rng, device=weights.device)]
    delays = (delay[0] + delay[1] * random.normal(rng, weights, count, reduced.library.delay_count)).clamp_min(step / 2)
    tail = reduced.filtered[-1][-(math.ceil((delay[0] + 5 * delay[1]) / step) + 6) :]
    return Draws.of(reduced.library, weights=picked, noise=noise, tail=tail.expand(count, -1, -1), delays=delays)
