"""Joint draws of parameters and of the path's end, from which forecasts go on."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.methods.auto.linearised import Linearised
from torchtide.methods.auto.mixture import Member
from torchtide.methods.outcome import Draws
from torchtide.sampler import random

_NEGLIGIBLE_FORCING = 1e-6  # of the motion


def draw_mixture(
    rng: Generator, members: list[Member], probabilities: Tensor, count: int, ends: dict[int, Linearised]
) -> Draws:
    """`ends` maps a member's linearised model to the one of the last stretch, where they differ."""
    # Systematic sampling gives each member its share of the draws to within one.
    edges = (
        (probabilities.cumsum(0) / probabilities.sum() * count + random.uniform(rng, probabilities, 1))
        .floor()
        .clamp_max(count)
    )
    edges[-1] = count
    groups: dict[int, tuple[Linearised, list[Tensor]]] = {}
    for member, share in zip(members, pad(edges, (1, 0)).diff().long().tolist(), strict=True):
        if share:
            mean, root = member.linear.posterior(member.structure)
            shocks = random.normal(rng, mean, share, root.shape[1])
            shocks[share - share // 2 :] = -shocks[: share // 2]
            groups.setdefault(id(member.linear), (member.linear, []))[1].append(mean + shocks @ root.T)
    parts = [_draw(rng, linear, ends.get(key, linear), torch.cat(values)) for key, (linear, values) in groups.items()]
    nodes = max(part.tail.shape[1] for part in parts)
    order = torch.randperm(count, generator=rng, device=probabilities.device)
    fields = {name: [getattr(part, name) for part in parts] for name in Draws.__dataclass_fields__}
    fields["tail"] = [torch.cat([t[:, :1].expand(-1, nodes - t.shape[1], -1), t], 1) for t in fields["tail"]]
    return Draws(**{name: torch.cat(values)[order] for name, values in fields.items()})


def _draw(rng: Generator, linear: Linearised, end: Linearised, values: Tensor) -> Draws:
    problem, library, count = end.problem, linear.problem.library, len(values)
    model, system, grid, scale = end.fit.model, end.system, problem.grid, problem.scale
    weights, delays, log_constants = linear.in_user_units(values)
    constants = values.new_full((count, len(library.constant_names)), torch.nan)
    constants[:, [library.constant_names.index(name) for name in linear.parameters.names]] = log_constants.exp()
    known = values.new_tensor([d in problem.known_delays for d in sorted(model.delays)], dtype=torch.bool)
    delays = torch.where(known, delays, delays.clamp(*problem.delay_range))

    nodes = min(system.block + 1, grid.counts[-1])
    stop = (grid.size - (system.blocks - 2) * system.block) * system.states
    window = slice(stop - nodes * system.states, stop)
    variances, axes = torch.linalg.eigh(system.covariance[-1, window, window])
    scatter = (random.normal(rng, values, count, len(axes)) * variances.clamp_min(0).sqrt()) @ axes.T
    change = pad(values - linear.origin, (0, 1), value=1.0)
    moves = scatter.view(count, nodes, -1) - torch.einsum("nsc,dc->dns", end.projection.shifts[-nodes:], change)

    # The forcing on the last two intervals follows from the drawn path and parameters.
    last = []
    for back in (1, 2):
        width = min(nodes - back + 1, system.block + 1)
        by_path = torch.einsum("swt,dwt->ds", system.raw[-back, :, -width:], moves[:, : nodes - back + 1][:, -width:])
        last.append(
            system.flow.residual[-back] + by_path + change[:, : end.last_rows.shape[-1]] @ end.last_rows[-back].T
        )
    rate = scale.spread / grid.step
    return Draws(
        weights,
        pad(delays, (0, library.delay_count - delays.shape[1]), value=torch.nan),
        constants,
        (model.log_noise.exp() * scale.spread).expand(count, -1),
        scale.restore(model.path[-nodes:] + moves),
        (model.forcing.log_sd.exp() * rate * (model.forcing.variance() > _NEGLIGIBLE_FORCING * problem.motion)).expand(
            count, -1
        ),
        model.forcing.coefficients().expand(count, -1, -1),
        torch.stack(last, -1) * rate[:, None],
    )
