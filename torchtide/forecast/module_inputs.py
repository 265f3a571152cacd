"""The inputs of a module: recorded ones as buffers, and any on a member's own clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchtide.data.signals import Signal
from torchtide.solve.rates import Input


class Recorded(nn.Module):
    """An input, with its samples as buffers."""

    times: Tensor
    values: Tensor

    def __init__(self, signal: Signal) -> None:
        super().__init__()
        self.held = signal.held
        self.register_buffer("times", signal.times.clone())
        self.register_buffer("values", signal.values.clone())
        self.register_load_state_dict_pre_hook(Recorded._make_room)

    @property
    def jumps(self) -> Tensor | None:
        return Signal(self.times, self.values, self.held).jumps

    def forward(self, t: Tensor, width: float = 0.0) -> Tensor:
        return Signal(self.times, self.values, self.held)(t.to(self.times.dtype), width)

    def _make_room(self, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
        """Another record may have another length, and a state saved by format 2 has no inputs."""
        for name, buffer in list(self.named_buffers()):
            setattr(self, name, buffer.new_empty(state_dict.setdefault(prefix + name, buffer).shape))


@dataclass(frozen=True)
class Later:
    """An input on the time since each member's start."""

    signal: Callable[..., Tensor]
    starts: Tensor

    @property
    def held(self) -> bool:
        return getattr(self.signal, "held", False)

    def __call__(self, t: Tensor, *width: float) -> Tensor:
        return self.signal(t + self.starts.to(t), *width)


def ramped(signal: Callable[..., Tensor], width: float) -> Input:
    """A held input, averaged over `width`. That keeps its area, and makes the path smooth in its delay."""
    return (lambda t: signal(t, width)) if getattr(signal, "held", False) else signal
