"""The whole library about one fit, with the path integrated out: a Gaussian linear model with unit noise.

It accounts for errors in the regressors and for correlated residuals, so it predicts the evidence
of every other set of terms near this fit.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.engine.outcome import Bell, Component
from torchtide.engine.path.bagging import by_block
from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.problem import Point
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.system import System
from torchtide.engine.path.variances import memory_columns
from torchtide.sampler.evidence import Conditional, Prior, Regression
from torchtide.terms.evaluate import Evaluator, number_of
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node

Structure = tuple[int, ...]  # columns, rising


class Linearised:
    """Columns are the candidate weights, then the fit's free delays, constants and coefficients, then its memory.

    All are in units of their priors. The columns after the weights are always included.
    Without `rivals`, the only candidates are the fit's own terms.
    """

    def __init__(self, fit: Fit, rivals: bool = True) -> None:
        self.fit, self.problem, self.rivals, point = fit, fit.problem, rivals, fit.point
        model, library, self.slots = self.problem.model, self.problem.library, sorted(fit.delays)
        self.candidates = [
            (state, term)
            for state, term in (library.allowed if rivals else point.weights)
            if {*library.slots[term]} <= {*self.slots} and {*library.constants[term]} <= point.standard.keys()
        ]
        self.batch = batch = Batch.of(self.problem, [point], [term for _, term in self.candidates])
        self.system = system = System(Flow(batch), Variances.of([point]))
        layout, count = batch.layout, len(self.candidates)
        self.names = [layout.names[cell - layout.weight_count] for cell in batch.own_names[0].tolist()]
        cells = batch.free_cells.new_tensor(
            [[s * len(layout.terms) + layout.terms.index(k) for s, k in self.candidates]]
        )
        raw = torch.cat([system.flow.weight_columns(cells), system.constant_columns()], -1)
        if point.warm_up:  # a term that reads the past says nothing where there is none
            delayed = [c for c, (_, term) in enumerate(self.candidates) if library.slots[term]]
            raw[..., delayed] *= (self.problem.grid.local > point.warm_up)[:, None, None]
        raw = raw.masked_fill(~(raw.abs().amax((1, 2), True) < 1e50), 0.0)
        self.last_rows = raw[0, -2:].clone()
        columns = torch.cat([system.whiten(raw), *([memory_columns(system)] if point.coloured else [])], -1)
        white = system.whiten(system.flow.residual[..., None])[..., 0]
        misfit = self.problem.observations.misfit(system.flow.measured)
        projection = system.with_residual(columns, white, misfit, columns.shape[-1] - raw.shape[-1])
        self.shifts, self.gram, slope = projection.shifts[0], projection.gram[0, :-1, :-1], -projection.gram[0, :-1, -1]
        left, pulls = projection.left[0], (misfit[1] * system.noise_precision[:, None])[0, ..., None]
        self._scores = by_block(self.problem, (left * left[..., -1:] + projection.moved[0] * pulls).sum(1)[:, :-1])
        self.moved = projection.moved[0]
        self.widening = 1.0  # of the posterior's sds
        self.effective_draws = math.inf  # of its normal posterior, unless that has failed its check
        self.absorbed = False  # whether it holds the data of other stretches too
        self.gram.diagonal().mul_(1 + 1e-10)  # rounding must not make collinear columns indefinite
        self.anchor = tuple(index for index, entry in enumerate(self.candidates) if entry in point.weights)
        if fit.settled and not fit.exact and count:  # away from the optimum the volume's slope has no bound
            self._add_volume(cells[0], slope)

        self.parameter_count = raw.shape[-1]  # the memory follows
        self.own_columns = [*map(self.candidates.index, point.weights), *range(count, self.parameter_count)]
        self.origin = torch.zeros_like(slope)
        self.origin[self.own_columns] = batch.standard[0]
        self.slope_before_balance = slope.clone()
        self.moment = self.gram @ self.origin + self._balanced(slope)
        self.log_odds = [math.inf if entry in library.required else -library.cost(entry) for entry in self.candidates]
        odds = slope.new_tensor([self.log_odds + [math.inf] * (len(slope) - count)])
        self.prior = Prior(model.inclusion(len(self.slots)), None, None, odds)
        rows = point.warm_up * len(self.problem.grid.counts) * (point.warm_up > point.skip)
        self._fees, self._offset = (self.problem.null_price * rows).tolist(), 0.0
        self._offset = fit.log_evidence - self.log_evidences([self.anchor])[0]

    def _balanced(self, slope: Tensor) -> Tensor:
        """The slope as it is at the optimum, which the fit is taken to be. There the priors balance its own part."""
        columns = [*self.own_columns, *range(self.parameter_count, len(slope))]
        precision = self.gram[columns][:, columns] + torch.eye(len(columns), dtype=slope.dtype, device=slope.device)
        slope = slope - self.gram[:, columns] @ torch.linalg.solve_ex(precision, (slope - self.origin)[columns]).result
        slope[columns] = self.origin[columns]
        return slope

    def _log_prior(self, structure: Structure) -> float:
        """Of the terms; and of the free past, which each delayed equation pays for."""
        entries = self.entries(structure)
        return self.problem.model.log_prior(entries) - sum(self._fees[s] for s in self.problem.delayed_states(entries))

    def _add_volume(self, cells: Tensor, slope: Tensor) -> None:
        """With forcing, the path's volume has a slope in each weight, and a curvature in the absent ones."""
        terms, absent = len(self.batch.layout.terms), torch.ones_like(cells, dtype=torch.bool)
        absent[list(self.anchor)] = False
        state, term = cells // terms, cells % terms
        curvature = self.system.volume_curvature()[state[:, None], term[:, None], term].nan_to_num(0, 0, 0)
        self.gram[: len(cells), : len(cells)] += curvature * ((state[:, None] == state) & absent[:, None] & absent)
        slope[: len(cells)] += self.system.volume_by_weights()[0, cells].nan_to_num(0, 0, 0)

    def widen(self) -> None:
        """To the scatter of the estimates between blocks of the record: of the delays, or failing those of all."""
        root, count = self.posteriors([self.anchor])[1][0], len(self.candidates)
        lags = {lag.mean.name for lag in self.problem.model.lags}
        rows = [count + k for k, name in enumerate(self.names) if name in lags] or self.own_columns
        ratios = (self._scores @ root @ root[rows].T).square().sum(0) / root[rows].square().sum(1)
        self.widening = math.sqrt(max(float(ratios.mean().nan_to_num(0, 0)), 1.0))

    def absorb(self, other: "Linearised") -> None:
        """Add the data of another stretch, linearised at the same parameters."""
        self.gram, self.absorbed = self.gram + other.gram, True
        self.moment += other.gram @ other.origin + other.slope_before_balance
        memory = slice(self.parameter_count, None)
        self.moment[memory] -= other.slope_before_balance[memory]
        self._offset += self.fit.log_evidence - self.log_evidences([self.anchor])[0]

    def log_likelihood(self) -> float:
        """The fit's evidence with its parameters taken as known."""
        anchor_gram, standard = self.gram[self.own_columns][:, self.own_columns], self.origin[self.own_columns]
        volume = (
            anchor_gram + torch.eye(len(anchor_gram), dtype=anchor_gram.dtype, device=anchor_gram.device)
        ).logdet() + standard @ standard
        return self.fit.log_evidence - self.problem.model.log_prior(self.fit.point.weights) + float(volume) / 2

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

    def entries(self, structure: Structure) -> list[Entry]:
        return [self.candidates[column] for column in structure]

    def log_evidences(self, structures: list[Structure]) -> list[float]:
        """Predicted, on the scale of the exact fits."""
        if not len(self.moment):
            return [self.fit.log_evidence] * len(structures)
        values = self.conditional(self.masks(structures)).log_evidence()[:, 0].nan_to_num(-math.inf, None, -math.inf)
        priors = (self._log_prior(structure) for structure in structures)
        return [value + self._offset + prior for value, prior in zip(values.tolist(), priors, strict=True)]

    def posteriors(self, structures: list[Structure]) -> tuple[Tensor, Tensor]:
        """The means of all columns, and roots R of their covariances R R', as (structures, columns, included)."""
        if not len(self.moment):
            return self.moment.new_zeros(len(structures), 0), self.moment.new_zeros(len(structures), 0, 0)
        masks = self.masks(structures)
        conditional = self.conditional(masks)
        inverse = conditional.inverse_factor[:, 0].mT * conditional.real[:, 0, None]
        root = inverse.new_zeros(*masks[:, 0].shape, inverse.shape[-1])
        return conditional.weights()[:, 0], root.scatter_(
            1, conditional.order.mT.expand_as(inverse), inverse * self.widening
        )

    def is_faithful(self, structure: Structure) -> bool:
        """Whether a structure has just this fit's delays and constants, so that its prediction can stand."""
        return set(self.problem.model.names(self.entries(structure))) == self.fit.point.standard.keys()

    def points(self, structures: list[Structure]) -> list[tuple[Point, bool]]:
        """The fit, moved to where each structure is predicted to have its optimum; and whether that is in reach."""
        return self.points_at(self.posteriors(structures)[0], structures)

    def points_at(self, means: Tensor, structures: list[Structure]) -> list[tuple[Point, bool]]:
        """The same for any values of the columns, (structures, columns)."""
        point, slab = self.fit.point, self.problem.model.slab
        changes, named = means - self.origin, self.own_columns[len(point.weights) :]
        steps = changes[:, named].clamp(*(limit[:, len(point.weights) :] for limit in self.batch.limits()))
        near = (steps == changes[:, named]).all(1)
        paths = point.path - (self.shifts[..., :-1] @ changes.T + self.shifts[..., -1:]).mul(near).permute(2, 0, 1)
        found = []
        functions = self.batch.coefficients(means[:, : self.parameter_count])
        for row, (structure, mean, step, path, close) in enumerate(
            zip(structures, means.tolist(), steps.tolist(), paths, near.tolist(), strict=True)
        ):
            weights = {
                (s, k): mean[c] * slab[s][k] for c, (s, k) in zip(structure, self.entries(structure), strict=True)
            }
            standard = point.standard | {n: point.standard[n] + move for n, move in zip(self.names, step, strict=False)}
            moved_functions = {name: old._replace(values=functions[name][row]) for name, old in point.functions.items()}
            start = replace(point, path=path, functions=moved_functions)
            found.append((self.problem.with_equation(start, weights, standard, point.warm_up > 0), close))
        return found

    def places(self, library: Library, fixed: bool = False) -> list[Entry]:
        """Where each candidate, or fixed term, stands in a result's library, whose delays are named shortest first."""
        fitted_library = self.problem.library
        renamed = self.problem.by_length(self.fit.point, fitted_library.fixed if fixed else self.candidates).values()
        return [
            (library.states.index(fitted_library.states[s]), library.index.get(fitted_library.terms[k], -1))
            for s, k in renamed
        ]

    def _lags(self) -> list[tuple[Node, Node | None]]:
        lags = self.problem.model.lags
        return [(lags[slot - 1].mean, lags[slot - 1].spread) for slot in self.problem.slots_by_name(self.fit.point)]

    def in_user_units(self, values: Tensor, library: Library) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """From (..., columns) to weights (..., states, terms), delays and their spreads (..., delays), constants."""
        model, count, like = self.problem.model, len(self.candidates), values.sum(-1)
        weights = values.new_zeros(*like.shape, len(library.states), len(library.terms) + 1)
        if count:
            states, terms = zip(*self.places(library), strict=True)
            weights[..., states, terms] = values[..., :count] * values.new_tensor(
                [model.slab[s][k] for s, k in self.candidates]
            )
        for state, term in self.places(library, fixed=True):
            weights[..., state, term] = 1
        free = dict(zip(self.names, values[..., count:].unbind(-1), strict=False))
        constants = {name: model.priors[name].value(free.get(name, 0 * like)) for name in self.fit.point.standard}
        evaluator = Evaluator(constants, like, {})
        lags = [[evaluator.column(node) if node else 0 * like for node in pair] for pair in self._lags()]
        delays, spreads = (torch.stack([like, *(pair[part] for pair in lags)], -1)[..., 1:] for part in (0, 1))
        return weights[..., :-1], delays, spreads, constants

    def by_name(self, standard: Tensor) -> dict[str, list[float]]:
        """The fit's own delays, constants and weights in the user's units, from (chains, own columns)."""
        model, point, library = self.problem.model, self.fit.point, self.problem.library
        renamed, slots = self.problem.by_length(point, point.weights), self.problem.slots_by_name(point)
        delays = {model.lags[slot - 1].name: model.lags[rank].name for rank, slot in enumerate(slots)}
        columns, found = standard.T.tolist(), {}
        for name, values in zip(self.names, columns[len(point.weights) :], strict=False):
            found[delays.get(name, model.label(name))] = [*map(model.priors[name].value, values)]
        for (state, term), values in zip(point.weights, columns, strict=False):
            name = f"{library.states[state]}: {library.names[renamed[state, term][1]]}"
            found[name] = [value * model.slab[state][term] for value in values]
        return found

    def components(self, structures: list[Structure], probabilities: list[float], library: Library) -> list[Component]:
        model, fitted_library, count, places = (
            self.problem.model,
            self.problem.library,
            len(self.candidates),
            self.places(library),
        )
        means, roots = self.posteriors(structures)
        fixed = dict.fromkeys(self.places(library, fixed=True), Bell(1.0, 0.0, 0.0))
        lags, found = self._lags(), []
        rows = zip(structures, probabilities, means.tolist(), roots.norm(dim=-1).tolist(), strict=True)
        for structure, probability, mean, sd in rows:
            units = {
                column: model.slab[s][k] for column, (s, k) in zip(structure, self.entries(structure), strict=True)
            }
            weights = {places[c]: Bell(mean[c] * unit, sd[c] * unit, sd[c] * unit) for c, unit in units.items()}
            free = {name: (mean[count + k], sd[count + k]) for k, name in enumerate(self.names)}
            named = {n: Bell.through(model.priors[n].value, *free.get(n, (0, 0))) for n in self.fit.point.standard}
            centres = {name: bell.centre for name, bell in named.items()}
            delays, spreads = (
                tuple(
                    named.get(node.name) or Bell(number_of(node, centres), 0, 0)
                    for pair in lags
                    if (node := pair[part])
                )
                for part in (0, 1)
            )
            constants = {name: bell for name, bell in named.items() if name in fitted_library.constant_names}
            found.append(
                Component(probability, weights | fixed, delays, constants, spreads, model.form, self.fit.exact)
            )
        return found
