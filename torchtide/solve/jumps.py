"""Where a rate jumps. If that time moves by d, the state after it moves by d times the rate before less the rate after.

Times are never differentiated in the adaptive solver: that term, whose value is zero, is added to the state.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.solve.equation import Equation
from torchtide.solve.pieces import Pieces

_APPROACH = 0.99  # of the way to where a switch is expected, so that no step but the last, tiny one crosses it
_CONTINUOUS = 1e3  # a switch that changes this many times faster than before has jumped, and not crossed zero
_GRAZING = 1e-2  # the speed of a look-back, against that of time, under which it may be about to turn around
_PARTS = 8  # of the features, which are searched for jumps in turn to save memory
_SPIKE, _SIZEABLE = 10.0, 0.02  # a jump changes the rate so much faster than the steps around, and by this share


@dataclass(frozen=True)
class Switches:
    """The declared switches at the end of the last step, each (members, switches)."""

    values: Tensor
    slopes: Tensor  # over the last step that did not cross
    owners: Tensor  # (switches, features): which features lie in the same row of a batch as each
    tiny: float  # the width of the step that crosses
    grazing: Tensor  # (switches,): a slower approach than this may only touch the switch
    ahead: Tensor  # whether a refused step has shown that it will be crossed

    @staticmethod
    def at_start(equation: Equation, x: Tensor, tiny: float) -> "Switches":
        values = equation.switch_values(None, equation.start.new_zeros(len(x)) + tiny / 4, x)
        features = torch.arange(x.shape[1], device=x.device)
        owners = [
            features * value.shape[1] // len(features) == torch.arange(value.shape[1], device=x.device)[:, None]
            for value in values
        ]
        whole, grazing = torch.cat(values, 1), x.new_zeros(sum(map(len, owners)))
        grazing[len(grazing) - equation.look_backs :] = _GRAZING
        slopes = torch.zeros_like(whole).detach()
        return Switches(whole, slopes, torch.cat(owners), tiny, grazing, slopes.bool())

    def reach(self) -> Tensor:
        """(members,): how long the next step may be."""
        distance = (-self.values.detach() / self.slopes).nan_to_num(torch.inf, torch.inf, torch.inf)
        # Ever shorter steps would end on the very point of a touch, where rounding decides the side.
        touches = (self.slopes.abs() < self.grazing) & ~self.ahead
        distance = distance.masked_fill((distance <= 0) | touches, torch.inf).amin(1).double()
        return torch.where(
            distance > self.tiny, (_APPROACH * distance).minimum(distance - self.tiny / 2), 2 * self.tiny
        )

    def crossed(self, values: Tensor) -> Tensor:
        return (self.values != 0) & (self.values.sign() != values.sign()) & values.isfinite()

    def moved(self, values: Tensor, width: Tensor) -> Tensor:
        """(members, features): zero, with the gradient of the time at which a switch is crossed."""
        rise = (values - self.values).detach()
        smooth = self.crossed(values) & (rise.abs() < _CONTINUOUS * (self.slopes * width[:, None]).abs())
        shifts = torch.where(smooth, (self.values.detach() - self.values) / self.slopes.where(smooth, 1.0), 0.0)
        # Of switches that are crossed together, a feature follows the one in its own row.
        choice = (smooth[..., None] * (1 + self.owners)).argmax(1)
        return shifts.gather(1, choice)

    def after(self, values: Tensor, width: Tensor, accepted: Tensor) -> "Switches":
        """A refused step that crossed still says how far off the switch is."""
        slopes = ((values - self.values) / width[:, None]).detach().to(values.dtype)
        informative = (accepted[:, None] | self.crossed(values)) & (width[:, None] > 4 * self.tiny) & slopes.isfinite()
        ahead = torch.where(self.crossed(values), ~accepted[:, None], self.ahead)
        values = torch.where(accepted[:, None], values, self.values)
        return replace(self, values=values, slopes=torch.where(informative, slopes, self.slopes), ahead=ahead)


def _jumping(rates: Tensor, scales: Tensor, joins: bool, rounding: Tensor) -> Tensor:
    """(members, steps): whether a rate jumps there, from the rates (members, steps, 2, features) at both ends."""
    starts, ends = rates.unbind(2)
    before = torch.cat([starts[:, :1], ends[:, :-1]], 1)
    least, change = _SIZEABLE * ends.abs().nan_to_num(0, 0, 0).amax(1, True), (ends - before).abs()
    least = least.maximum(rounding) * (least > 0)
    speed = pad(change * scales, (0, 0, 1, 1), value=torch.inf)
    # Where the rate reads noisy data, both neighbours are often quiet by chance.
    usual = speed[:, 1:-1].masked_fill(scales == 0, torch.nan).nanmedian(1, True).values
    found = (change > least) & (speed[:, 1:-1] > _SPIKE * speed[:, :-2].maximum(speed[:, 2:]).maximum(usual))
    within = pad((ends - starts).abs(), (0, 0, 1, 0))  # a long step's last stage is itself off, by a share of this
    between = (starts - before).abs() > least.maximum(usual / scales).maximum(within[:, 1:].maximum(within[:, :-1]) / 2)
    return ((found | (between & joins)) & (scales > 0) & (least > 0)).any(2)


def undeclared_jump(equation: Equation, pieces: Pieces, declared: Tensor, joins: bool) -> float | None:
    """The time of a jump of the rate that is at none of the `declared` times (members, times), if there is one.

    `pieces` holds end rates; those with the scale zero are no steps. Unless `joins`, a start's rate is not trusted.
    """
    order = (pieces.scales == 0).int().argsort(dim=1, stable=True)
    lefts, scales = pieces.lefts.gather(1, order), pieces.scales.gather(1, order)[..., None].float()
    parts = (part.gather(1, order[..., None, None].expand_as(part)) for part in pieces.powers.chunk(_PARTS, -1))
    # At rest the rates are all rounding. A jump counts only if it could move the state by far more than that.
    sizes = equation.initial().detach().abs().amax(1)[:, None, None]
    rounding = (torch.finfo(sizes.dtype).eps ** (2 / 3) * sizes / equation.length).float()
    found = torch.stack([_jumping(part, scales, joins, rounding) for part in parts]).any(0)
    if equation.history.is_sampled:  # measurements have spikes of their own
        found &= lefts > equation.longest[:, None]
    for member, step in found.nonzero().tolist():
        if not ((declared[member] - lefts[member, step]).abs() < 1e-5 * equation.length).any():
            return float(equation.start.detach() + lefts[member, step])
    return None
