"""Parameters that only scale an unknown function, as g does in g*f(x).

The function can take any scale, so the data say nothing of such a parameter, and its ridge with the function is too
curved for any engine. It is held during the fit. Then it is drawn from its prior, and the function is scaled to match.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator

from torchtide.methods.given.fitted import Fitted
from torchtide.model.model import Model
from torchtide.model.priors import Prior
from torchtide.sampler import random
from torchtide.terms import tree
from torchtide.terms.tree import Node


def _factors(node: Node, power: int = 1) -> Iterator[tuple[Node, int]]:
    if node.op in ("*", "/", "neg"):
        for place, arg in enumerate(node.args):
            yield from _factors(arg, -power if (node.op, place) == ("/", 1) else power)
    else:
        yield node, power


def scaling_factors(model: Model) -> dict[str, tuple[str, int]]:
    """For each such parameter, its function, and the power of the parameter by which that must be scaled."""
    roots = [*(model.library.terms[term] for _, term in model.library.fixed), *(r.mean for r in model.readings)]
    others = [node for lag in model.lags for node in (lag.mean, lag.spread) if node]
    others += [*(node for history in model.history for node in history), *(dose.lag for dose in model.doses)]
    uses = Counter(node.name for root in roots + others for node in tree.walk(root))
    found: dict[str, tuple[str, int]] = {}
    for product in (list(_factors(node)) for root in roots for node in tree.walk(root)):
        once = [(node, power) for node, power in product if uses[node.name] == 1]
        for function, its_power in ((node, power) for node, power in once if node.op == "unknown"):
            names = (
                (node.name, power) for node, power in once if node.op == "constant" and node.name in model.unknowns
            )
            found |= {
                name: (function.name, -power * its_power) for name, power in names if name not in model.per_record
            }
    return found


def _usual(prior: Prior) -> float:
    return prior.value(0) or prior.value(1)


def held(model: Model) -> Model:
    return replace(
        model, priors={**model.priors, **{n: Prior(_usual(model.priors[n]), 0.0) for n in scaling_factors(model)}}
    )


def released(rng: Generator, model: Model, fitted: Fitted) -> Fitted:
    """`fitted` is of the `held` model."""
    if not (scaling := scaling_factors(model)):
        return fitted
    constants, sizes = fitted.draws.constants.clone(), fitted.model.library.unknowns
    coefficients = dict(zip(sizes, fitted.draws.coefficients.split([*sizes.values()], 1), strict=True))
    for name, (function, power) in scaling.items():
        values = model.priors[name].value(random.normal(rng, constants[:, 0]))
        constants[:, fitted.model.constant_names.index(name)] = values
        coefficients[function] = coefficients[function] * (values[:, None] / _usual(model.priors[name])) ** power
    priors = {**fitted.model.priors, **{name: model.priors[name] for name in scaling}}
    draws = replace(fitted.draws, constants=constants, coefficients=torch.cat([*coefficients.values()], 1))
    return replace(fitted, model=replace(fitted.model, priors=priors), draws=draws)
