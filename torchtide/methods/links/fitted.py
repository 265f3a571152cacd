"""One target of links, with the equation, the draws and the path that every fitted series hands on."""

from collections.abc import Hashable

import torch
from torch import Generator, Tensor

from torchtide.data.records import Dataset
from torchtide.engine.linear.draws import TargetDraws
from torchtide.engine.linear.equation import Context
from torchtide.engine.outcome import Bell, Path, StateForcing
from torchtide.engine.side_by_side import Drawn, Printed
from torchtide.methods.links.equations import Terms, kept_places, usual_rows
from torchtide.model.form import Form
from torchtide.sampler import random
from torchtide.terms.library import Library


class FittedLinks:
    """Each link, and each factor of a product, has a slot if it has a delay in any draw."""

    form, path_orders = Form(), dict[str, dict[str, dict[str, float]]]()

    def __init__(self, context: Context, data: Dataset, draws: TargetDraws) -> None:
        self.context, self.data, self.sample, self.usual = context, data, draws, usual_rows(draws)
        self.series, self.step = draws.equation.series, context.nodes.step
        places = [place for place in kept_places(draws) if (draws.delays[:, place] > 0).any()]
        keys: list[Hashable] = [*(draws.sources[place] for place in places), *draws.factor_delays]
        lags = torch.stack([draws.level, *draws.delays.T[places], *draws.factor_delays.values()], 1)[:, 1:]
        self.delays = lags.where(lags > 0, torch.nan) * self.step
        self.longest_delay = max(self.delays.nan_to_num(0).amax(0).tolist(), default=0.0)
        self.strengths = [*draws.strengths[places].tolist(), *[0.0] * len(draws.factor_delays)]
        self.terms = Terms(context, data, draws, {key: slot for slot, key in enumerate(keys, 1)})
        self.states, self.probability = self.terms.states, float(self.usual.double().mean())
        self.law = "lognormal" if self.series.scale.any_log else "normal"

    def used(self) -> Library:
        terms, curves = dict.fromkeys(term for _, term in self.terms.weights), self.terms.curves
        functions = {name: function for name, (function, _) in curves.items()}
        return Library(self.states, self.data.inputs, tuple(terms), functions, hidden=self.states[1:])

    def printed(self) -> Printed:
        weights = {key: values[self.usual] for key, values in self.terms.weights.items()}
        delays = enumerate(self.delays[self.usual].T, 1)
        return Printed(
            {key: Bell.around(float(values.mean()), values) for key, values in weights.items() if values[0]},
            {slot: Bell.around(float(values.median()), values) for slot, values in delays if values[0] > 0},
            {},
        )

    def _standard_path(self) -> tuple[Tensor, Tensor, Tensor]:
        """(nodes,) thrice: the standardised series, its sd, and its change from one node to the next."""
        nodes, left = self.context.nodes, self.sample.disturbance
        parts = (levels := left.path[nodes.inside]).split(nodes.record[nodes.inside].bincount().tolist())
        slopes = [torch.gradient(p, edge_order=1 + (len(p) > 2))[0] if len(p) > 1 else 0 * p for p in parts]
        return levels, left.path_sd[nodes.inside], torch.cat(slopes)

    def _in_user_units(self, levels: Tensor, slopes: Tensor) -> Tensor:
        """(..., its states)."""
        measured = self.series.scale.restore(levels[..., None])
        rate = slopes[..., None] * self.series.scale.gain(measured) / self.step
        return torch.cat([measured, rate][: len(self.states)], -1)

    def path(self, numbers: list[int]) -> Path:
        nodes, scale, (levels, sds, slopes) = self.context.nodes, self.series.scale, self._standard_path()
        mean = self._in_user_units(levels, slopes)
        sd = (self._in_user_units(levels + sds, slopes + sds) - mean).abs()
        hidden = (0, len(self.states) - 1)
        is_log, offset = (torch.nn.functional.pad(values.view(1), hidden) for values in (scale.is_log, scale.offset))
        return Path(self.step, nodes.record[nodes.inside], nodes.times[nodes.inside], mean, sd, is_log, offset, 0 * sd)

    def draws(self, rng: Generator, count: int, nodes: int) -> Drawn:
        (levels, sds, slopes), left = (part[-nodes:] for part in self._standard_path()), self.sample.disturbance
        levels = levels + sds * random.normal(rng, levels, count, nodes)
        slopes = slopes + (left.forcing_sd**2 + sds[-1] ** 2 / 4).sqrt() * random.normal(rng, levels, count, 1)
        unit = float(self.series.scale.spread) / self.step**self.sample.order
        forcing = unit * left.forcing_sd, left.memory, [unit * value for value in left.last_forcing]
        return Drawn(
            weights=self.terms.weights,
            delays=self.delays,
            noise=self.noise.expand(count, 1),
            tails=dict(zip(self.states, self._in_user_units(levels, slopes).unbind(2), strict=True)),
            constants={},
            coefficients={name: values for name, (_, values) in self.terms.curves.items()},
            # What is unexplained moves the highest derivative.
            forcing={self.states[-1]: StateForcing(*map(levels.new_tensor, forcing))},
        )

    @property
    def noise(self) -> Tensor:
        return self.sample.disturbance.noise_sd * self.series.scale.spread.view(1)

    @property
    def unexplained(self) -> dict[str, float]:
        return {self.states[-1]: self.sample.disturbance.unexplained}

    @property
    def delay_counts(self) -> Tensor:
        """(visits,): how many of its links have a delay in each visit of the sampler."""
        products = len({part for part, _ in self.sample.factor_delays})
        return (self.sample.visits[..., : self.sample.measured] > 0).sum(2).flatten() + products
