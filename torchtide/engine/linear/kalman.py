"""The Kalman filter and smoother of a process with a few states, of which the first is measured.

Every recursion is a parallel prefix scan (Blelloch, 1990), so its cost is linear in the rows, in log2(rows) batched
steps. Matrices are (states, states, ..., members, rows), and a record starts anew in a row whose transition is zero.
"""

from copy import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

_FIRST = slice(1)


def product(first: Tensor, second: Tensor) -> Tensor:
    """Of matrices in the first two axes."""
    if len(second) == 1:
        return first * second
    (column, *columns), (row, *rows) = first.unsqueeze(2).unbind(1), second.unbind(0)
    total = column * row
    for column, row in zip(columns, rows, strict=True):
        total.addcmul_(column, row)
    return total


def _recur(maps: Tensor, offsets: Tensor) -> Tensor:
    """x[i] = maps[i] x[i - 1] + offsets[i], from zero. The `offsets` are overwritten by the result."""
    if (count := maps.shape[-1]) > 1:
        later, earlier = maps[..., 1::2], slice(0, count - 1, 2)
        odd = offsets[..., 1::2].add_(product(later, offsets[..., earlier]))
        if count > 2:
            _recur(product(later, maps[..., earlier]), odd)
            offsets[..., 2::2].add_(product(maps[..., 2::2], odd[..., : (count - 1) // 2]))
    return offsets


def simulated(transitions: Tensor, forcing: Tensor, shocks: Tensor) -> Tensor:
    """(2, ...): the states of a process with two, from as many standard normal `shocks`."""
    slope = (forcing[1, 0] / forcing[0, 0]).nan_to_num(0, 0, 0)
    first = forcing[0, 0].relu().sqrt() * shocks[0]
    second = slope * first + (forcing[1, 1] - slope * forcing[1, 0]).relu().sqrt() * shocks[1]
    return _recur(transitions, torch.stack([first, second])[:, None])[:, 0]


def _recur_backward(maps: Tensor, offsets: Tensor) -> Tensor:
    """x[i] = maps[i + 1] x[i + 1] + offsets[i]. The first map is not used."""
    return _recur(maps.roll(-1, -1).flip(-1), offsets.flip(-1)).flip(-1)


def _recur_up_to_scale(maps: Tensor) -> Tensor:
    """x[i] = maps[i] x[i - 1] from (1, 0, ...), each times some positive factor."""
    states = maps[:, :1].clone()
    if (count := maps.shape[-1]) > 1:
        pairs = product(maps[..., 1::2], maps[..., : count - 1 : 2])
        states[..., 1::2] = odd = _recur_up_to_scale(pairs / pairs[0, 0])
        states[..., 2::2] = product(maps[..., 2::2], odd[..., : (count - 1) // 2])
    return states / states[0]


def _riccati(maps: Tensor, added: Tensor, information: Tensor) -> Tensor:
    """P[i] = maps[i] (P[i - 1]^-1 + information[i])^-1 maps[i]' + added[i], from zero.

    Two such steps make a third (Sarkka and Garcia-Fernandez, 2021).
    """

    def step(before: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The covariances in these `rows`, and the inverse that the update takes."""
        shrunk = product(before, information[..., rows]).movedim((0, 1), (-2, -1))
        shrunk.diagonal(dim1=-2, dim2=-1).add_(1)
        inverse, move = torch.linalg.inv_ex(shrunk).inverse.movedim((-2, -1), (0, 1)).contiguous(), maps[..., rows]
        return product(product(move, product(inverse, before)), move.transpose(0, 1)) + added[..., rows], inverse

    found = added.clone()
    if (count := maps.shape[-1]) > 1:
        earlier, later = slice(0, count - 1, 2), slice(1, None, 2)
        both, inverse = step(added[..., earlier], later)
        kept = product(inverse, maps[..., earlier])
        seen = product(product(maps[..., earlier].transpose(0, 1), information[..., later]), kept)
        found[..., later] = odd = _riccati(product(maps[..., later], kept), both, seen + information[..., earlier])
        found[..., 2::2] = step(odd[..., : (count - 1) // 2], slice(2, None, 2))[0]
    return found


def _predicted_covariances(transitions: Tensor, forcing: Tensor, precisions: Tensor) -> Tensor:
    """With up to two states, Riccati's recursion is linear in (1, P11, P12, P22, det P), up to a common factor."""
    seen, one = precisions.roll(1, -1), torch.ones_like(precisions)
    if len(transitions) > 2:
        information = torch.zeros_like(forcing)
        information[0, 0] = seen
        return _riccati(transitions, forcing, information)
    if len(transitions) == 1:
        kept, added = transitions[0, 0].square(), forcing[0, 0]
        return _recur_up_to_scale(torch.stack([one, seen, added, kept.addcmul(added, seen)]).unflatten(0, (2, 2)))[1:]
    (a, b, c, d), (q11, q12, _, q22) = transitions.flatten(0, 1), forcing.flatten(0, 1)
    moved = torch.stack([a * a, 2 * a * b, b * b, a * c, a * d + b * c, b * d, c * c, 2 * c * d, d * d])
    moved, maps = moved.unflatten(0, (3, 3)), one.new_zeros(5, 5, *one.shape)
    maps[:, 0] = torch.stack([one, q11, q12, q22, (q11 * q22 - q12.square()).clamp_min(0)])
    maps[1:4, 1:4], maps[4, 4] = moved, (a * d - b * c).square()
    maps[4, 1:4] = q22 * moved[0] - 2 * q12 * moved[1] + q11 * moved[2]
    maps[:, 1].addcmul_(seen, maps[:, 0])  # the measurement of the row before
    maps[:, 4].addcmul_(seen, maps[:, 3])
    return _recur_up_to_scale(maps)[[1, 2, 2, 3], 0].unflatten(0, (2, 2))


class Filter:
    """Of x[i] = transitions[i] x[i - 1] + an error whose covariance is forcing[i].

    The `precisions` of the measurements are (..., members, rows), and zero in a row that is not measured. Columns are
    (..., columns, rows), and belong to the first member unless each is given its own.
    """

    def __init__(self, transitions: Tensor, forcing: Tensor, precisions: Tensor) -> None:
        self.covariances = _predicted_covariances(transitions, forcing, precisions)
        self.precisions = precisions / (1 + precisions * self.covariances[0, 0].clamp_min(0))  # of the innovations
        self._gains = product(transitions, (self.covariances[:, :1] * self.precisions).roll(1, -1))
        self._maps = transitions.clone()
        self._maps[:, :1] -= self._gains

    def part(self, number: int, rows: int) -> "Filter":
        """Of one entry along the axis before the members, and its first `rows`."""
        part = copy(self)
        vars(part).update({name: whole[..., number, :, :rows] for name, whole in vars(self).items()})
        return part

    def _predictions(self, columns: Tensor, members: Tensor | slice = _FIRST) -> Tensor:
        """(states, 1, ..., columns, rows)."""
        return _recur(self._maps[..., members, :], self._gains[..., members, :] * columns.roll(1, -1))

    def innovations(self, columns: Tensor, members: Tensor | slice = _FIRST) -> Tensor:
        """Each value less what the rows before it predict."""
        return columns - self._predictions(columns, members)[0, 0]

    def _sensitivities(self, columns: Tensor) -> Tensor:
        offsets = torch.stack([columns, *[torch.zeros_like(columns)] * (len(self._maps) - 1)])[:, None]
        return _recur_backward(self._maps[..., _FIRST, :].transpose(0, 1), offsets)

    def transposed(self, columns: Tensor) -> Tensor:
        """The transpose of `innovations`, which is a linear map."""
        return columns - (self._gains[:, :, _FIRST] * self._sensitivities(columns)).sum((0, 1)).roll(-1, -1)

    def means(self, columns: Tensor) -> Tensor:
        """(states, ..., columns, rows): given all rows, by the recursions of Durbin and Koopman (2012, section 4.4)."""
        predicted = self._predictions(columns)
        pulls = self._sensitivities((columns - predicted[0, 0]) * self.precisions[..., _FIRST, :])
        return (predicted + product(self.covariances[..., _FIRST, :], pulls))[:, 0]

    def smoothed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Given all `values`, (rows,): the means of the states, (states, rows), and the variance of the first."""
        maps, covariances, size = self._maps[:, :, _FIRST], self.covariances[:, :, _FIRST], len(self._maps)
        squared = torch.einsum("jimr,lkmr->ikjlmr", maps, maps).reshape(size**2, size**2, 1, -1)
        offsets = pad(self.precisions[None, _FIRST], (0, 0, 0, 0, 0, size**2 - 1))[:, None]
        information, first = _recur_backward(squared, offsets).view(maps.shape), covariances[:, :1]
        variances = first[0] - product(first.transpose(0, 1), product(information, first))[0]
        return self.means(values[None])[:, 0], variances[0, 0].clamp_min(0)
