"""A batch of equations as regressions, each exact at its target's own sample times.

What drives a target is kept on the nodes. It passes through the target's poles, is read at its samples, and is
whitened by the Kalman filter of its forcing and noise. Each column is scaled by the sd of its weight's prior.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.batch import Batch, Point
from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.disturbance import LEAST_NOISE, filter_at, lasting_doubts
from torchtide.engine.linear.dynamics import PRIOR_SD
from torchtide.engine.linear.series import read_at

COPY_UNIT = 2.0  # at order zero: a copy has a weight of about one
_NUDGE = 1e-3  # of a parameter or a delay, for a derivative


def coefficients_of(white: Tensor) -> Tensor:
    """(..., columns): the most probable, from (..., columns + 1, rows) with the target last."""
    gram = white @ white.mT
    return torch.cholesky_solve(gram[..., :-1, -1:], cholesky(gram[..., :-1, :-1]))[..., 0]


def errors_of(columns: Tensor, coefficients: Tensor) -> Tensor:
    """(..., rows)."""
    return columns[..., -1, :] - (coefficients[..., None, :] @ columns[..., :-1, :])[..., 0, :]


def _forcing_units(batch: Batch, parameters: Tensor) -> Tensor:
    """(equations,): the size of what links could explain. It is that of the difference equation's errors in a node."""
    roots, nodes = batch.dynamics.roots(parameters)[:, : batch.dynamics.forced], round(batch.dynamics.gap)
    kept = pad((roots * nodes).exp(), (0, 2 - batch.dynamics.forced))
    taps = pad(torch.stack([-kept.sum(1), kept.prod(1)], 1).real, (1, 0), value=1.0)
    size = (taps[:, None] @ batch.moments @ taps[..., None]).flatten().relu().sqrt()
    return (size / ((roots * nodes).expm1() / roots.expm1()).prod(1).abs().clamp_min(1)).clamp_min(LEAST_NOISE)


class Tangents(NamedTuple):
    """Each is (equations, its number, rows)."""

    parameters: Tensor  # of the innovations, for one sd of each parameter's prior
    delays: Tensor  # of the innovations, for one node more of each delay


class Regressions:
    """The first member of each equation's filter has its parameters, and each other has one of them nudged."""

    def __init__(self, batch: Batch, point: Point) -> None:
        self.batch, self.point, dynamics, parameters = batch, point, batch.dynamics, point.parameters
        members = parameters[:, None] + _NUDGE * torch.ones_like(parameters[0]).diag(-1)[:, :-1]
        responses = dynamics.response(members[:, : 1 + dynamics.forced].flatten(0, 1), len(batch.first.nodes))
        self.transfers = torch.fft.rfft(responses, batch.length).unflatten(0, (len(members), -1))
        self.forcing_units = _forcing_units(batch, parameters)
        direct = batch.direct.gather(1, batch.block_of)
        self.units = self.forcing_units[:, None].where(~direct, COPY_UNIT)  # (equations, columns)
        self.lags = batch.lags + pad(point.delays, (1, 0))
        self.responses = self._respond(batch.signals, batch.spectra, self.transfers[:, :1], direct)
        self.responses = self.responses * self.units[..., None]
        self.filter = filter_at(dynamics, batch.rows, batch.doubts, point, members)
        raw = self._read(self.responses, self.lags.gather(1, batch.block_of), batch.widths.gather(1, batch.block_of))
        self.raw = torch.cat([raw, batch.values[:, None]], 1)
        self.innovations = self.filter.innovations(self.raw)
        self.inverse_sds = self.filter.precisions[:, 0].sqrt()  # of the innovations; zero in a row that only pads
        self.coefficients = coefficients_of(self.innovations * (self.inverse_sds * point.weights)[:, None])

    def _respond(self, signals: Tensor, spectra: Tensor, transfers: Tensor, direct: Tensor) -> Tensor:
        if not self.batch.passes_poles:
            return signals
        responses = torch.fft.irfft(spectra * transfers, self.batch.length)[..., : signals.shape[-1]]
        return responses if self.batch.dynamics.order else signals.where(direct[..., None], responses)

    def _read(self, responses: Tensor, lags: Tensor, widths: Tensor) -> Tensor:
        """(..., equations, columns, rows)."""
        places = self.batch.rows.places[:, None] - lags[..., None]
        return read_at(self.batch.first.averaged(responses)[..., None, :], places, widths)[..., 0, :]

    @cached_property
    def by_block(self) -> Tensor:
        """(equations, blocks, columns): the fitted weights of each block's own columns."""
        blocks = torch.arange(self.lags.shape[1], device=self.lags.device)[:, None]
        return (self.batch.block_of[:, None] == blocks) * self.coefficients[:, None]

    @cached_property
    def tangents(self) -> Tangents:
        batch, count, links = self.batch, self.point.parameters.shape[1], self.point.delays.shape[1]
        errors = errors_of(self.raw, self.coefficients)[:, None].repeat(1, count + links, 1)
        if batch.passes_poles:
            signals = (self.by_block * self.units[:, None]) @ batch.signals
            nudged = self.transfers[:, 1:, None].transpose(0, 1)
            responses = self._respond(signals, torch.fft.rfft(signals, batch.length), nudged, batch.direct)
            fitted = self._read(responses, self.lags, batch.widths).sum(2).transpose(0, 1)
            errors[:, : len(nudged)] = batch.values[:, None] - fitted
        if links:
            later = self._read(self.by_block[:, 1:] @ self.responses, self.lags[:, 1:] + _NUDGE, batch.widths[:, 1:])
            errors[:, count:] += self.by_block[:, 1:] @ self.raw[:, :-1] - later
        members = batch.block_of.new_tensor([*range(1, count + 1), *[0] * links])
        changes = errors_of(self.innovations, self.coefficients)[:, None] - self.filter.innovations(errors, members)
        return Tangents(changes[:, :count] * (PRIOR_SD / _NUDGE), changes[:, count:] / _NUDGE)

    def filter_tangents(self) -> tuple[Tensor, Tangents]:
        """What a delay adds to its tangent by moving the filter; and the tangents of the innovations' log variances.

        The rows in which a source's gaps arrive are less sure, and that can time a link better than its path does.
        """
        batch, point, precisions = self.batch, self.point, self.filter.precisions
        changes, spreads = precisions.new_zeros(2, *point.delays.shape, precisions.shape[2])
        moves = lasting_doubts(batch.dynamics, batch.rows, batch.doubts) & batch.free if changes.numel() else batch.free
        for link in moves.any(0).nonzero()[:, 0].tolist():
            later = replace(point, delays=point.delays + _NUDGE * torch.ones_like(point.delays[0]).diag()[link])
            other = filter_at(batch.dynamics, batch.rows, batch.doubts, later, point.parameters[:, None])
            errors = other.innovations(errors_of(self.raw, self.coefficients)[:, None])[:, 0]
            changes[:, link] = errors_of(self.innovations, self.coefficients) - errors
            spreads[:, link] = (precisions[:, 0] / other.precisions[:, 0]).log().nan_to_num(0)
        unit, ratios = moves[..., None] / _NUDGE, precisions[:, :1] / precisions[:, 1:]
        return changes * unit, Tangents(ratios.log().nan_to_num(0) * (PRIOR_SD / _NUDGE), spreads * unit)
