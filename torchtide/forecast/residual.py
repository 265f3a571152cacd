"""An equation's rates plus a network, for what the equation leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtide.errors import InputError, shorten
from torchtide.solve.equation import Stages
from torchtide.solve.rates import Rates


@dataclass(frozen=True)
class WithResidual:
    """The network reads `variables`: the states, then their copies at each delay, then the inputs."""

    rates: Rates
    network: nn.Module
    variables: Sequence[str]

    def _besides_the_state(self, t: Tensor, past: Tensor) -> list[Tensor]:
        inputs = (signal(t).expand(past.shape[1:-1])[..., None] for signal in self.rates.inputs.values())
        return [*past, *inputs]

    def _residual(self, x: Tensor, others: Sequence[Tensor]) -> Tensor:
        points = torch.cat([x, *others], -1).reshape(-1, len(self.variables))
        try:
            values = self.network(points.to(next(self.network.parameters(), points).dtype))
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:
            raise self._refusal(x, f"it failed: {str(error).splitlines()[0]}") from error
        if not isinstance(values, Tensor) or values.shape[:1] != points.shape[:1] or values.numel() != x.numel():
            shape = tuple(getattr(values, "shape", ()))
            raise self._refusal(x, f"it gives the shape {shorten(shape)} for {len(points)} point(s)")
        return values.reshape(x.shape).to(x.dtype)

    def _refusal(self, x: Tensor, cause: str) -> InputError:
        return InputError(
            f"The residual must take (points, {len(self.variables)}), which are {', '.join(self.variables)}, "
            f"to (points, {x.shape[-1]}), but {cause.rstrip('.')}."
        )

    def __call__(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        others = self._besides_the_state(t[..., 0] if t.dim() else t, past)
        return self.rates(t, x, past) + self._residual(x, others)

    def staged(self, times: Tensor, pasts: Tensor) -> Stages:
        """As `Rates.staged`: all that does not depend on the present state is looked up for many stages at once."""
        equation = self.rates.staged(times, pasts)
        t = times[..., 0] if times.dim() > 1 else times.view(-1, *[1] * (pasts.dim() - 3))
        others = [part.unbind() for part in self._besides_the_state(t, pasts.transpose(0, 1))]
        return lambda stage, x: equation(stage, x) + self._residual(x, [part[stage] for part in others])
