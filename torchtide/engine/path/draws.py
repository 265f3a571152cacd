"""Joint draws of parameters and of the path's end, from which forecasts go on."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.outcome import Draws, Path, StateForcing
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.marginal import Sampled, tail_nodes
from torchtide.sampler import random
from torchtide.terms.library import Library

_NEGLIGIBLE_FORCING = 1e-6  # of the motion


def draw_columns(rng: Generator, linear: Linearised, structures: list[Structure], counts: list[int]) -> Tensor:
    """(draws, columns), in pairs that mirror each other."""
    parts = []
    for mean, root, count in zip(*linear.posteriors(structures), counts, strict=True):
        shocks = random.normal(rng, mean, count, root.shape[1])
        shocks[count - count // 2 :] = -shocks[: count // 2]
        parts.append(mean + shocks @ root.T)
    return torch.cat(parts)


def draw_ends(
    rng: Generator,
    linear: Linearised,
    end: Linearised,
    drawn: Tensor | Sampled,
    library: Library,
    constant_names: list[str],
) -> Draws:
    """From the values of the columns, or from a sample that has its own paths and variances.

    `end` is the same equation on the last stretch of the data. States that it lacks are zero.
    """
    values = drawn.values if isinstance(drawn, Sampled) else drawn
    problem, count = end.problem, len(values)
    point, system, grid, scale = end.fit.point, end.system, problem.grid, problem.scale
    weights, delays, spreads, named = linear.in_user_units(values, library)

    nodes = min(tail_nodes(system), drawn.tail.shape[1] if isinstance(drawn, Sampled) else grid.size)
    stop = (grid.size - (system.blocks - 2) * system.block) * system.states
    window = slice(stop - nodes * system.states, stop)
    variances, axes = torch.linalg.eigh(system.covariance[0, -1, window, window])
    scatter = (random.normal(rng, values, count, len(axes)) * variances.clamp_min(0).sqrt()) @ axes.T
    scatter = scatter.view(count, nodes, -1)

    def change_of_forcing(moves: Tensor) -> Tensor:
        """(draws, 2, states): on the last two intervals, if the path's end moves so."""
        parts = (moves[:, : nodes - back] for back in (0, 1))
        rows = zip(system.raw[0, -2:].flip(0), parts, strict=True)
        return torch.stack([torch.einsum("swt,dwt->ds", row[:, -part.shape[1] :], part) for row, part in rows], 1)

    if isinstance(drawn, Sampled):
        path, last = drawn.tail[:, -nodes:], drawn.last
        noise, forcing = drawn.variances[..., 0].exp(), Forcing(drawn.variances[..., 1], drawn.variances[..., 2:])
    else:
        change = pad(values - linear.origin, (0, 1), value=1.0)
        moves = -torch.einsum("nsc,dc->dns", end.shifts[-nodes:], change)
        by_parameters = torch.einsum("bsc,dc->dbs", end.last_rows.flip(0), change[:, : end.last_rows.shape[-1]])
        path, last = point.path[-nodes:] + moves, system.flow.residual[0, -2:].flip(0) + by_parameters
        last, noise, forcing = last + change_of_forcing(moves), point.log_noise.exp(), point.forcing
    if linear.fit.exact or not isinstance(drawn, Sampled):
        noise = noise * noise_factors(rng, linear, count)
    fitted_library, states = problem.library, [*map(library.states.index, problem.library.states)]

    last_rate, rate = scale.spread / grid.step, scale.spread / grid.step
    if problem.forcing_unit is not None:  # a derivative's forcing is stated relative to its state
        level = (scale.restore(point.path[-2]) + scale.offset).where(scale.is_log, 1.0)
        for column, state in enumerate(fitted_library.driven):
            last_rate[state] /= level[column] if state != column else 1.0
        rate = last_rate * problem.forcing_unit[-1]
    sds = forcing.log_sd.exp() * rate * (point.forcing.variance() > _NEGLIGIBLE_FORCING * problem.motion)
    sds[..., fitted_library.defined] = 0
    tail = values.new_zeros(count, nodes, len(library.states))
    tail[..., states] = scale.restore(path + scatter)
    last = (last + change_of_forcing(scatter)) * last_rate
    by_state = zip(sds.unbind(-1), forcing.coefficients().unbind(-2), last.unbind(-1), strict=True)
    return Draws.of(
        library,
        weights=weights,
        noise=(noise * scale.spread)[:, : len(library.measured)],
        tail=tail,
        delays=delays,
        spreads=spreads,
        constants=named,
        constant_names=constant_names,
        coefficients=linear.batch.coefficients(values[:, : linear.parameter_count]),
        forcing=dict(zip(states, map(StateForcing._make, by_state), strict=True)),
    )


def noise_factors(rng: Generator, linear: Linearised, *shape: int) -> Tensor:
    """(*shape, states): given the path's degrees of freedom, the noise variance is scaled inverse chi-squared."""
    half = ((linear.problem.observations.count - linear.fit.fitted_dof).clamp_min(2) / 2).expand(*shape, -1)
    return (half / random.gamma(rng, half)).sqrt()


def fitted_path(linear: Linearised, numbers: list[int]) -> Path:
    """With the uncertainty of the parameters. `numbers` says which record of the data each of the grid's is."""
    problem, grid, root = linear.problem, linear.problem.grid, linear.posteriors([linear.anchor])[1][0]
    variance = linear.system.path_variance(shown=True)[0] + (linear.moved[..., :-1] @ root).square().sum(-1)
    scale = problem.scale
    mean, states = scale.restore(linear.system.flow.measured[0]), scale.restore(linear.fit.point.path)
    times = torch.cat([grid.times(record) for record in range(len(grid.counts))])
    records = grid.record.new_tensor(numbers)[grid.record]
    sd = variance.sqrt() * scale.gain(mean)
    return Path(grid.step, records, times, mean, sd, scale.is_log, scale.offset, mean - states)
