"""Plants among links. Given its sources each series is independent, so the posterior of a network is a product.

In it a series has its equation of links, or one of the plants that read the same sources. The network in which every
series reads only inputs is left out, since the plants of all outputs have it already.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from torchtide.data.records import Dataset
from torchtide.engine.linear.equation import Context, Equation, Kind
from torchtide.engine.plant.fit import PlantFit
from torchtide.methods.links.equations import KEPT
from torchtide.methods.links.network import Network
from torchtide.prepare.outliers import log_density_of_outliers


class Choice(NamedTuple):
    plants: dict[int, dict[PlantFit, float]]  # by target: the probability of each, best first
    log_gain: float  # of the network's evidence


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


def _reads_a_series(data: Dataset, fit: PlantFit) -> bool:
    return any(fit.plant.experiment.data.inputs[k] in data.states for block in fit.plant.blocks for k in block.inputs)


def _can_be_read(network: Network, target: int, fit: PlantFit) -> bool:
    """Other series read the state of a plant and its disturbance, but not its sensor. A curve reads only the state."""
    prior, others = network.context.prior, [one for one in network.equations if one.target != target]
    shapes = [link.shape for one in others for link in one.links if prior.column_of(link.source) == target]
    shapes += [0 for one in others for part in one.parts if part.kind == Kind.PRODUCT and target in part.factors]
    has_a_sensor = fit.form.bend or fit.form.zeros == fit.form.order
    return not (shapes and has_a_sensor) and not (any(shapes) and fit.form.baseline)


def _log_odds(network: Network, target: int, fits: Sequence[PlantFit]) -> dict[PlantFit, float]:
    """Against the target's equation of links, which also stands for a plant that passes a source on at once."""
    offset = float(logsumexp([fit.form.log_odds for fit in fits])) + of_its_samples(network.equations[target])
    usable = (fit for fit in fits if _can_be_read(network, target, fit) and fit.form.zeros < fit.form.order)
    return {fit: fit.log_evidence - offset for fit in usable}


def given_one_linked(log_masses: Sequence[np.ndarray], linked: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """The probabilities of each series' models, and the log mass of all their combinations in which one is `linked`."""
    of_linked, of_plain = (
        np.array([logsumexp([-math.inf, *own[flags == side]]) for own, flags in zip(log_masses, linked, strict=True)])
        for side in (True, False)
    )
    totals = np.logaddexp(of_linked, of_plain)
    # The first series is linked, or else the second, and so on.
    some, chances = float(logsumexp(of_linked - totals + np.r_[0, (of_plain - totals).cumsum()[:-1]])), []
    for own, flags, total in zip(log_masses, linked, totals, strict=True):
        chances.append(np.exp(np.where(flags, own - total - some, -math.inf)))
        chances[-1][~flags] = max(1 - chances[-1].sum(), 0.0) * np.exp(
            own[~flags] - logsumexp([-math.inf, *own[~flags]])
        )
    return chances, some + float(totals.sum())


def chosen(network: Network, data: Dataset, ranked: Sequence[Sequence[PlantFit]]) -> Choice:
    """From the plants of some targets, best first."""
    fits = {data.states.index(own[0].plant.experiment.data.states[0]): own for own in ranked}
    odds = [_log_odds(network, k, fits[k]) if k in fits else {} for k in range(len(network.found))]
    linked = [
        np.array([needs_links(network.context, links), *(_reads_a_series(data, fit) for fit in own)])
        for links, own in zip(network.equations, odds, strict=True)
    ]
    chances, log_gain = given_one_linked([np.array([0.0, *own.values()]) for own in odds], linked)
    plants = dict[int, dict[PlantFit, float]]()
    for target, (own, shares) in enumerate(zip(odds, (one[1:] for one in chances), strict=True)):
        if kept := {fit: float(share) for fit, share in zip(own, shares, strict=True) if share > KEPT}:
            plants[target] = {
                fit: share * min(float(shares.sum()), 1.0) / sum(kept.values()) for fit, share in kept.items()
            }
    return Choice(plants, log_gain)
