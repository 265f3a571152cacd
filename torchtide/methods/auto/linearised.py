"""The whole library about one fit, with the path integrated out: a Gaussian linear model with unit noise.

It accounts for errors in the regressors and for correlated residuals, so it predicts the evidence
of every other set of terms near this fit. The Gibbs sampler and the search both run on it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.parameters import Parameters
from torchtide.methods.auto.refine import Fit
from torchtide.methods.auto.system import System
from torchtide.methods.auto.variances import memory_columns
from torchtide.sampler.evidence import Conditional, Prior, Regression
from torchtide.terms.library import Entry

Structure = tuple[int, ...]  # columns, rising


@dataclass(frozen=True)
class Candidate:
    entry: Entry
    variant: dict[str, float]  # values for constants that the fit does not have
    log_odds: float


def list_candidates(problem: Problem, model: Model, variants: bool) -> list[Candidate]:
    library, candidates = problem.library, []
    for term, slots in enumerate(library.slots):
        trials = problem.variants(term, model.constants)
        if max(slots, default=0) > len(model.delays) or (trials[0] and not variants):
            continue
        for state in range(len(library.states)):
            if (state, term) not in library.forbidden:
                odds = (
                    math.inf
                    if (state, term) in library.required
                    else -library.cost((state, term)) - math.log(len(trials))
                )
                candidates += [Candidate((state, term), trial, odds) for trial in trials]
    return candidates


class Linearised:
    """Columns are the candidate weights, then the fit's free delays and constants, then its memory.

    All are in units of their priors. The columns after the weights are always included.
    """

    def __init__(self, problem: Problem, fit: Fit, variants: bool = False) -> None:
        self.problem, self.fit, model = problem, fit, fit.model
        self.candidates = list_candidates(problem, model, variants)
        self.parameters = Parameters(problem, model)
        self.system = system = System(Flow(problem, model))
        count, own = len(self.candidates), len(model.weights)
        weights, tilt, curvature = self._weight_columns()
        raw = torch.cat([weights, self.parameters.columns(system.flow)[..., own:]], -1)
        self.last_rows = raw[-2:].clone()
        parts = [system.whiten(raw)]
        parts += [memory_columns(system)] if model.coloured else []
        columns = torch.cat([*parts, system.whiten(system.flow.residual[..., None])], -1)
        size = columns.shape[-1] - 1
        mix = columns.new_zeros(system.states, size + 1)
        mix[:, -1] = 1
        self.projection = system.project(columns, problem.observations.misfit(model.path), mix)
        self.gram = self.projection.gram[:-1, :-1].clone()
        self.gram.diagonal().mul_(1 + 1e-10)  # rounding must not make collinear columns indefinite
        self.gram[:count, :count] += curvature

        self.anchor = tuple(i for i, c in enumerate(self.candidates) if c.entry in model.weights)
        place = {self.candidates[i].entry: i for i in self.anchor}
        self.own_columns = [
            *map(place.__getitem__, model.weights),
            *range(count, count + len(self.parameters.units) - own),
        ]
        self.origin = columns.new_zeros(size)
        self.origin[self.own_columns] = self.parameters.standard
        slope = -self.projection.gram[:-1, -1]
        slope[:count] += tilt
        # Delays, constants and memory sit at their optimum, where their prior balances their slope.
        self.slope_before_balance = slope.clone()
        slope[count:] = self.origin[count:]
        self.moment = self.gram @ self.origin + slope
        odds = [c.log_odds for c in self.candidates] + [math.inf] * (size - count)
        self.prior = Prior((1.0, 1.0 + 2 * problem.free_count), None, None, columns.new_tensor([odds]))
        self._offset = 0.0
        self._offset = fit.log_evidence - self.log_evidences([self.anchor])[0]

    def _weight_columns(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each candidate's column; and, where there is forcing, the slope and curvature of the path's volume."""
        system, flow, problem, count = self.system, self.system.flow, self.problem, len(self.candidates)
        columns = flow.residual.new_zeros(*flow.residual.shape, count)
        tilt, curvature = columns.new_zeros(count), columns.new_zeros(count, count)
        exposures: dict[int, dict[int, Tensor]] = {}
        for index, candidate in enumerate(self.candidates):
            state, node = candidate.entry[0], problem.library.terms[candidate.entry[1]]
            constants = {name: math.exp(value) for name, value in candidate.variant.items()}
            evaluator = flow.evaluator_with(constants) if constants else flow.evaluator
            columns[:, state, index] = flow.weight_column(state, node, evaluator)
            if self.fit.settled and not self.fit.exact:  # away from the optimum the slope has no bound
                tilt[index] = system.volume_by_weight(state, node, evaluator)
                if candidate.entry not in self.fit.model.weights:
                    exposures.setdefault(state, {})[index] = system.exposure(state, node, evaluator).flatten()
        for own in exposures.values():
            rows, places = torch.stack(list(own.values())), tilt.new_tensor(list(own), dtype=torch.long)
            curvature[places[:, None], places] = rows @ rows.T
        slab = columns.new_tensor([problem.slab[state][term] for state, term in (c.entry for c in self.candidates)])
        columns, tilt, curvature = (
            part.nan_to_num_(0, 0, 0) for part in (columns * slab, tilt * slab, curvature * slab * slab[:, None])
        )
        return columns, tilt, curvature

    def absorb(self, other: "Linearised") -> None:
        """Add the data of another stretch, linearised at the same parameters."""
        self.gram += other.gram
        self.moment += other.gram @ other.origin + other.slope_before_balance
        memory = slice(len(self.candidates) + len(self.own_columns) - len(self.anchor), None)
        self.moment[memory] -= other.slope_before_balance[memory]
        self._offset += self.fit.log_evidence - self.log_evidences([self.anchor])[0]

    def regression(self, chains: int) -> Regression:
        size = len(self.moment)
        gram, moment = self.gram.expand(chains, 1, size, size), self.moment.expand(chains, 1, size)
        return Regression(gram, moment, self.moment.new_zeros(1), 0)

    def masks(self, structures: Iterable[Structure]) -> Tensor:
        """(structures, 1, columns)."""
        structures = list(structures)
        masks = self.moment.new_zeros(len(structures), 1, len(self.moment), dtype=torch.bool)
        masks[..., len(self.candidates) :] = True
        rows = [row for row, structure in enumerate(structures) for _ in structure]
        masks[rows, 0, [column for structure in structures for column in structure]] = True
        return masks

    def conditional(self, masks: Tensor) -> Conditional:
        return Conditional(self.regression(len(masks)), self.prior, masks, self.moment.new_ones(len(masks), 1))

    def log_prior(self, structure: Structure) -> float:
        odds = [odds for column in structure if (odds := self.candidates[column].log_odds) < math.inf]
        return self.problem.log_size_prior(len(odds)) + sum(odds)

    def log_evidences(self, structures: list[Structure]) -> list[float]:
        """Predicted, on the scale of the exact fits."""
        if not len(self.moment):
            return [self.fit.log_evidence] * len(structures)
        values = (
            self.conditional(self.masks(structures))
            .log_evidence()[:, 0]
            .nan_to_num(-math.inf, None, -math.inf)
            .tolist()
        )
        return [value + self._offset + self.log_prior(s) for value, s in zip(values, structures, strict=True)]

    def posterior(self, structure: Structure) -> tuple[Tensor, Tensor]:
        """The mean of all columns, and a root R of their covariance R R', as (columns, included)."""
        if not len(self.moment):
            return self.moment, self.moment.new_zeros(0, 0)
        mask = self.masks([structure])
        conditional = self.conditional(mask)
        root = self.moment.new_zeros(len(self.moment), conditional.order.shape[-1])
        root[conditional.order[0, 0]] = conditional.inverse_factor[0, 0].T
        return conditional.weights()[0, 0], root * mask[0, 0, :, None]

    def is_faithful(self, structure: Structure) -> bool:
        """Whether a structure has just this fit's delays and constants, so that its prediction can stand."""
        library, model = self.problem.library, self.fit.model
        terms = [self.candidates[column].entry[1] for column in structure]
        slots, names = ({x for term in terms for x in table[term]} for table in (library.slots, library.constants))
        return len(slots) == len(model.delays) and names == model.constants.keys()

    def is_near(self, structure: Structure) -> bool:
        """Whether a structure's delays and constants stay where the linearisation holds."""
        step = (self.posterior(structure)[0] - self.origin)[self.own_columns]
        return torch.equal(step, step.clamp(*self.parameters.limits()))

    def model(self, structure: Structure) -> Model:
        """The fit, moved to where a structure is predicted to have its optimum."""
        mean = self.posterior(structure)[0]
        change = mean - self.origin
        step = change[self.own_columns].clamp(*self.parameters.limits())
        shift = self.projection.shifts[..., :-1] @ change + self.projection.shifts[..., -1]
        model = self.parameters.moved(step, self.fit.model.path - shift * torch.equal(step, change[self.own_columns]))
        weights, constants, values = {}, dict(model.constants), mean.tolist()
        for column in structure:
            state, term = entry = self.candidates[column].entry
            weights[entry] = values[column] * self.problem.slab[state][term]
            constants |= self.candidates[column].variant
        return self.problem.tidy(replace(model, weights=weights, constants=constants))

    def in_user_units(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (..., columns) to weights (..., states, terms), delays shortest first, and log constants."""
        problem, model, parameters = self.problem, self.fit.model, self.parameters
        library, count, own = problem.library, len(self.candidates), len(self.anchor)
        renamed = problem.by_length(model, (c.entry for c in self.candidates))
        places = [state * len(library.terms) + term for state, term in (renamed[c.entry] for c in self.candidates)]
        weights = values.new_zeros(*values.shape[:-1], len(library.states) * len(library.terms))
        weights[..., places] = values[..., :count] * values.new_tensor(
            [problem.slab[s][k] for s, k in (c.entry for c in self.candidates)]
        )
        moves = (values - self.origin)[..., self.own_columns[own:]] * values.new_tensor(parameters.units[own:])
        others, free = values.new_tensor(parameters.values[own:]) + moves, len(parameters.slots)
        delays = values.new_tensor(model.delays).expand(*values.shape[:-1], -1).clone()
        delays[..., [slot - 1 for slot in parameters.slots]] = others[..., :free]
        order = sorted(range(len(model.delays)), key=model.delays.__getitem__)
        return weights.unflatten(-1, (len(library.states), -1)), delays[..., order], others[..., free:]
