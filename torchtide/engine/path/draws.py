"""Joint draws of parameters and of the path's end, from which forecasts go on."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.outcome import Draws, Path, StateForcing
from torchtide.engine.path.linearised import Linearised, Structure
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
    rng: Generator, linear: Linearised, end: Linearised, values: Tensor, library: Library, constant_names: list[str]
) -> Draws:
    """`end` is the same equation on the last stretch of the data. States that it lacks are zero."""
    problem, count = end.problem, len(values)
    point, system, grid, scale = end.fit.point, end.system, problem.grid, problem.scale
    weights, delays, spreads, named = linear.in_user_units(values, library)

    nodes = min(system.block + 1, grid.counts[-1])
    stop = (grid.size - (system.blocks - 2) * system.block) * system.states
    window = slice(stop - nodes * system.states, stop)
    variances, axes = torch.linalg.eigh(system.covariance[0, -1, window, window])
    scatter = (random.normal(rng, values, count, len(axes)) * variances.clamp_min(0).sqrt()) @ axes.T
    change = pad(values - linear.origin, (0, 1), value=1.0)
    moves = scatter.view(count, nodes, -1) - torch.einsum("nsc,dc->dns", end.shifts[-nodes:], change)

    # The forcing on the last two intervals follows from the drawn path and parameters.
    last = []
    for back in (1, 2):
        width = min(nodes - back + 1, system.block + 1)
        by_path = torch.einsum(
            "swt,dwt->ds", system.raw[0, -back, :, -width:], moves[:, : nodes - back + 1][:, -width:]
        )
        by_parameters = change[:, : end.last_rows.shape[-1]] @ end.last_rows[-back].T
        last.append(system.flow.residual[0, -back] + by_path + by_parameters)
    fitted_library, states = problem.library, [*map(library.states.index, problem.library.states)]

    last_rate = rate = scale.spread / grid.step
    if problem.forcing_unit is not None:  # a derivative's forcing is stated relative to its state
        level = (scale.restore(point.path[-2]) + scale.offset).where(scale.is_log, 1.0)[: len(fitted_library.measured)]
        before = problem.model.form.derivatives * len(level)
        last_rate = rate / pad(level, (before, len(states) - before - len(level)), value=1.0)
        rate = last_rate * problem.forcing_unit[-1]
    forcing = point.forcing.log_sd.exp() * rate * (point.forcing.variance() > _NEGLIGIBLE_FORCING * problem.motion)
    forcing[fitted_library.defined] = 0
    tail = values.new_zeros(count, nodes, len(library.states))
    tail[..., states] = scale.restore(point.path[-nodes:] + moves)
    by_state = zip(
        forcing, point.forcing.coefficients(), (torch.stack(last, -1) * last_rate[:, None]).unbind(1), strict=True
    )
    return Draws.of(
        library,
        weights=weights,
        noise=(point.log_noise.exp() * scale.spread * noise_factors(rng, linear, count))[:, : len(library.measured)],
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
