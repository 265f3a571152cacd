"""The selected equation as a trainable module."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchtide.errors import InputError
from torchtide.posterior.run import Run
from torchtide.solve.ddeint import ddeint
from torchtide.solve.rates import Input, Rates


class DelayEquation(nn.Module):
    """Parameters start at their posterior means.

    `weights` follows `terms`, a list of (state, term); `delays` is tau, tau2, ...; `constants` follows
    `constant_names`. `inputs` maps each input to a function of time, at first the recorded signal.
    """

    def __init__(self, run: Run) -> None:
        super().__init__()
        like, result, selected = run.data.like, run.result, run.selected()
        self._library, self._entries = run.library, list(selected)
        self.states, self.constant_names = list(run.data.states), list(result["constants"])
        self.terms = [(self.states[state], row["term"]) for (state, _), row in selected.items()]
        self.step = run.path.step / 2
        self.inputs: dict[str, Input] = dict(zip(run.data.inputs, run.signals, strict=True))
        self.weights = nn.Parameter(like.new_tensor([row["mean"] for row in selected.values()]))
        self.delays = nn.Parameter(like.new_tensor([delay["mean"] for delay in result["delays"].values()]))
        if self.constant_names:
            self.constants = nn.Parameter(
                like.new_tensor([constant["mean"] for constant in result["constants"].values()])
            )
        inner = {name: getattr(wrapped, "function", None) for name, wrapped in run.library.functions.items()}
        self.networks = nn.ModuleDict({name: net for name, net in inner.items() if isinstance(net, nn.Module)})

    def _rates(self, inputs: Mapping[str, Input] | None) -> Rates:
        constants = dict(zip(self.constant_names, self.constants, strict=True)) if self.constant_names else {}
        weights = dict(zip(self._entries, self.weights, strict=True))
        return Rates(
            self._library, weights, constants, list(self.delays.clamp_min(0)), self.inputs | dict(inputs or {})
        )

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        """dx/dt, in the form that `ddeint` takes; the last axis of x is the states."""
        return self._rates(None)(t, x, past)

    def forward(self, times: Any, history: Any, inputs: Mapping[str, Input] | None = None, **solver: Any) -> Tensor:
        """The path from times[0], as (times, ..., states). `solver` goes to `ddeint`; the default is rk4."""
        like = self.weights
        if isinstance(history, Mapping):
            history = [history[state] for state in self.states]
        if not callable(history) and not isinstance(history, tuple):
            history = torch.as_tensor(history, dtype=like.dtype, device=like.device)
            history = history.expand(len(self.states)) if history.dim() == 0 else history
            if history.shape[-1] != len(self.states):
                raise InputError(f"The last axis of the history must hold the states {', '.join(self.states)}.")
        times = torch.as_tensor(times, dtype=like.dtype, device=like.device)
        return ddeint(self._rates(inputs), history, times, self.delays.clamp_min(0), **(solver or {"step": self.step}))
