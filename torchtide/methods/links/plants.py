"""Plants among links. Given its sources each series is independent, so the posterior of a network is a product.

In it a series has its equation of links, or one of the plants that read the same sources.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from torchtide.data.records import Dataset
from torchtide.engine.linear.equation import Context, Equation, Kind
from torchtide.engine.plant.fit import PlantFit
from torchtide.methods.links.equations import KEPT
from torchtide.methods.links.network import Network
from torchtide.prepare.outliers import log_density_of_outliers


def needs_links(context: Context, equation: Equation) -> bool:
    """Whether it reads more than the inputs, one at a time."""
    inputs = range(context.states, context.prior.columns)
    has_parts = any(part.kind in (Kind.PRODUCT, Kind.WAVE) for part in equation.parts)
    return has_parts or any(link.source not in inputs for link in equation.links)


def of_its_samples(equation: Equation) -> float:
    """Its log evidence as a plant has it: in the user's units, and without the outliers."""
    series = equation.series
    of_outliers = log_density_of_outliers(int(series.outliers.sum()), series.measured[series.rows])
    return equation.log_evidence + series.log_constant - of_outliers


def log_prior_total(fits: Iterable[PlantFit]) -> float:
    """Of the forms that were fitted to one series, whose evidences have only their prior odds."""
    return float(logsumexp([fit.form.log_odds for fit in fits]))


def series_read(data: Dataset, fit: PlantFit) -> list[int]:
    names = (fit.plant.experiment.data.inputs[k] for block in fit.plant.blocks for k in block.inputs)
    return [data.states.index(name) for name in names if name in data.states]


def _lost_to_readers(network: Network, target: int, fit: PlantFit) -> float:
    """Other series read the state of a plant and its disturbance, but not its sensor. A curve reads only the state.

    So it forgoes the evidence of the links that would read it wrongly. A doubtful one must not bar a far better plant.
    """
    lost = 0.0
    for found in (one for one in network.found if one.equation.target != target):
        if fit.form.bend and any(k.kind == Kind.PRODUCT and target in k.factors for k in found.equation.parts):
            return math.inf
        for link in (k for k in found.equation.links if network.context.prior.column_of(k.source) == target):
            if fit.form.bend or (link.shape and fit.form.baseline):
                lost += float(np.logaddexp(0, found.log_odds[found.sources.index(link.source)]))
    return lost


def _log_odds(network: Network, data: Dataset, target: int, fits: Sequence[PlantFit]) -> dict[PlantFit, float]:
    """Against the target's equation of links, which also stands for a plant that passes a source on at once.

    A path from another series has the prior odds of a link.
    """
    offset, prior = log_prior_total(fits) + of_its_samples(network.equations[target]), network.context.prior
    return {
        fit: fit.log_evidence
        - offset
        - _lost_to_readers(network, target, fit)
        + sum(min(prior.log_odds(source, target, k), 0.0) for k, source in enumerate(series_read(data, fit)))
        for fit in fits
        if fit.form.zeros < fit.form.order
    }


def given_one_linked(log_masses: Sequence[np.ndarray], linked: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """The probabilities of each series' models, and the log mass of all their combinations in which one is `linked`."""
    of_linked, of_plain = (
        np.array([logsumexp([-math.inf, *own[flags == side]]) for own, flags in zip(log_masses, linked, strict=True)])
        for side in (True, False)
    )
    totals = np.logaddexp(of_linked, of_plain)
    # The first series is linked, or else the second, and so on.
    some, chances = float(logsumexp(of_linked - totals + np.r_[0, (of_plain - totals).cumsum()[:-1]])), []
    for own, flags, total, plain in zip(log_masses, linked, totals, of_plain, strict=True):
        chances.append(np.exp(np.where(flags, own - total - some, -math.inf)))
        chances[-1][~flags] = max(1 - chances[-1].sum(), 0.0) * np.exp(own[~flags] - plain)
    return chances, some + float(totals.sum())


class Product:
    """Of the models of all series. Its masses are against the network that has only equations of links."""

    def __init__(self, network: Network, data: Dataset, ranked: Sequence[Sequence[PlantFit]]) -> None:
        """`ranked` has the plants of some targets, best first."""
        fits = {data.states.index(own[0].plant.experiment.data.states[0]): own for own in ranked}
        self._odds = [_log_odds(network, data, k, fits[k]) if k in fits else {} for k in range(len(network.found))]
        self._masses = [np.array([0.0, *own.values()]) for own in self._odds]
        self._linked = [
            np.array([needs_links(network.context, links), *(bool(series_read(data, fit)) for fit in own)])
            for links, own in zip(network.equations, self._odds, strict=True)
        ]
        self._chances, self.log_mass = [*map(softmax, self._masses)], float(sum(map(logsumexp, self._masses)))

    @property
    def log_mass_of_inputs_alone(self) -> float:
        pairs = zip(self._masses, self._linked, strict=True)
        return float(sum(logsumexp([-math.inf, *own[~flags]]) for own, flags in pairs))

    def leave_out_inputs_alone(self) -> None:
        self._chances, self.log_mass = given_one_linked(self._masses, self._linked)

    @property
    def plants(self) -> dict[int, dict[PlantFit, float]]:
        """By target: the probability of each, best first. The slight ones leave theirs to the others."""
        found = {}
        for target, (own, (_, *shares)) in enumerate(zip(self._odds, self._chances, strict=True)):
            ranked = sorted(zip(own, map(float, shares), strict=True), key=lambda pair: -pair[1])
            if kept := {fit: share for fit, share in ranked if share > KEPT}:
                factor = min(float(sum(shares)), 1.0) / sum(kept.values())
                found[target] = {fit: factor * share for fit, share in kept.items()}
        return found
