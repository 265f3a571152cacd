"""The selected equation as a trainable module."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtide.data.signals import Signal
from torchtide.errors import InputError
from torchtide.forecast.drive import at_rest
from torchtide.model.model import BETWEEN, HISTORY, Lag, Model, shown
from torchtide.model.rollout import Simulation, delay_of
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.solve.ddeint import ddeint
from torchtide.solve.history import is_sampled
from torchtide.solve.rates import Input, Rates
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.network import Standardised, Whole
from torchtide.terms.tree import Node


class _Recorded(nn.Module):
    """An input, with its samples as buffers."""

    times: Tensor
    values: Tensor

    def __init__(self, signal: Signal) -> None:
        super().__init__()
        self.held = signal.held
        self.register_buffer("times", signal.times.clone())
        self.register_buffer("values", signal.values.clone())

    @property
    def jumps(self) -> Tensor | None:
        return Signal(self.times, self.values, self.held).jumps

    def forward(self, t: Tensor) -> Tensor:
        return Signal(self.times, self.values, self.held)(t.to(self.times.dtype))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **more: Any) -> None:
        """Another record may have another length, and a state saved by format 2 has no inputs."""
        for name, own in list(self.named_buffers()):
            setattr(self, name, own.new_empty(state_dict.setdefault(prefix + name, own).shape))
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)


def _with_networks(model: Model, networks: Mapping[str, Standardised]) -> Model:
    """With each trained network itself in the place of its linearisation."""

    def whole(node: Node) -> Node:
        op = "custom" if node.op == "unknown" and node.name in networks else node.op
        return node._replace(op=op, args=tuple(map(whole, node.args)))

    functions = {**model.library.functions, **{name: Whole(network) for name, network in networks.items()}}
    library = replace(model.library, terms=tuple(map(whole, model.library.terms)), functions=functions)
    return replace(model, library=library, readings=tuple(replace(r, mean=whole(r.mean)) for r in model.readings))


class DelayEquation(nn.Module):
    """Parameters start at their estimates.

    `weights` follows `terms`, a list of (state, term); `delays` follows `delay_names`; `constants` follows
    `constant_names`, and `coefficients` the free curves in `function_names`. `networks` has the modules by name.
    `inputs` maps each input to a function of time, at first the recorded signal.
    """

    def __init__(self, run: Run) -> None:
        super().__init__()
        like, result, model, selected = run.data.like, run.result, run.model, run.selected()
        self.states, self.hidden = list(run.data.states), list(result["hidden"])
        values = {name: row["mean"] for name, row in (result["constants"] | result["delays"]).items()}
        if run.is_given:
            medians = dict(zip(model.constant_names, run.draws.constants.median(0).values.tolist(), strict=True))
            values = model.in_record(medians | values, len(run.data.records) - 1)
            free = {name.partition("[")[0] for name in model.unknowns if not name.startswith((HISTORY, BETWEEN))}
        else:
            spreads = {
                f"spread of {n}": row["spread"]["mean"] for n, row in result["delays"].items() if "spread" in row
            }
            lags = tuple(Lag.named(name, f"spread of {name}" in spreads) for name in result["delays"])
            library = replace(run.library, states=tuple(result["equations"]), hidden=tuple(self.hidden))
            library = replace(library, direct=tuple(own for own in library.direct if own.name in values))
            selected = {(library.states.index(run.library.states[s]), k): row for (s, k), row in selected.items()}
            bent = result["has_bent_sensor"]
            readings = tuple(replace(own, mean=shown(library, own.column, bent)) for own in model.readings)
            model, values = replace(model, library=library, lags=lags, readings=readings), values | spreads
            free = set(values)
        self._model, self._known = model, values
        self._fixed = {entry: 1.0 for entry, row in selected.items() if not row["sd"] and row["mean"] == 1}
        selected = {entry: row for entry, row in selected.items() if entry not in self._fixed}
        self._entries = list(selected)
        self.terms = [(model.library.states[state], row["term"]) for (state, _), row in selected.items()]
        self.delay_names = [lag.name for lag in model.lags if lag.mean.name == lag.name and lag.name in free]
        self.constant_names = [name for name in values if name in free and name not in self.delay_names]
        self.step = run.path.step / 2
        self.recorded = nn.ModuleList(map(_Recorded, run.signals))
        self.inputs: dict[str, Input] = dict(zip(run.data.inputs, self.recorded, strict=True))
        self.weights = nn.Parameter(like.new_tensor([row["mean"] for row in selected.values()]))
        self.delays = nn.Parameter(like.new_tensor([values[name] for name in self.delay_names]))
        if self.constant_names:
            self.constants = nn.Parameter(like.new_tensor([values[name] for name in self.constant_names]))
        nodes = [*(model.library.terms[k] for _, k in (*self._fixed, *selected)), *(r.mean for r in model.readings)]
        used = dict.fromkeys(name for node in nodes for name in tree.unknowns(node))
        self.function_names = [name for name in used if name not in run.networks]
        if drawn := [run.coefficients(slice(None))[name] for name in self.function_names]:
            self.coefficients = nn.ParameterList(own[own.any(1)].mean(0) for own in drawn)
        inner = {name: getattr(wrapped, "function", None) for name, wrapped in run.library.functions.items()}
        inner |= (trained := {name: copy.deepcopy(net) for name, net in run.networks.items() if name in used})
        self.networks = nn.ModuleDict({name: net for name, net in inner.items() if isinstance(net, nn.Module)})
        self._model = _with_networks(model, trained)

    def _weights(self) -> dict[Any, Any]:
        return self._fixed | dict(zip(self._entries, self.weights, strict=True))

    def _trained(self) -> dict[str, Tensor]:
        constants = self.constants if self.constant_names else ()
        return dict(zip(self.delay_names + self.constant_names, [*self.delays, *constants], strict=True))

    def extra_repr(self) -> str:
        library, lines = self._model.library, []
        weights = self._fixed | dict(zip(self._entries, self.weights.tolist(), strict=True))
        for index, state in enumerate(library.states):
            own = {library.names[term]: weight for (owner, term), weight in weights.items() if owner == index}
            lines.append(f"d{state}/dt = {spelling.right_side(own)}")
        return "\n".join([*lines, *(f"{name} = {value.item():.5g}" for name, value in self._trained().items())])

    def _rates(self, inputs: Mapping[str, Input] | None) -> Rates:
        library, like, inputs = self._model.library, self.weights.new_zeros(()), self.inputs | dict(inputs or {})
        values = {name: like + value for name, value in self._known.items()} | self._trained()
        values |= zip(self.function_names, getattr(self, "coefficients", ()), strict=True)
        delays = [delay_of(lag, library, values, inputs, like) for lag in self._model.lags]
        return Rates(library, self._weights(), values, delays, inputs)

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        """dx/dt, in the form that `ddeint` takes. The last axis of x is the measured states, then the hidden ones."""
        return self._rates(None)(t, x, past)

    def _history(self, history: Any, rates: Rates) -> Any:
        """Hidden states that are left out start from the model's history, or from rest."""
        library, like = self._model.library, self.weights
        levels = [own[0] for own in self._model.history] or [tree.Node("number")] * len(library.states)

        def usual(state: int) -> Tensor:
            if not {*tree.constants(levels[state])} <= rates.constants.keys():
                raise InputError(f"The history needs a value for {library.states[state]}.")
            return Evaluator(rates.constants, like.new_zeros(()), {}).column(levels[state])

        def whole(value: Any) -> Tensor:
            value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
            value = value.expand(len(library.measured) or len(library.states)) if value.dim() == 0 else value
            if value.shape[-1] not in (len(library.measured), len(library.states)):
                raise InputError(f"The last axis of the history must hold the states {', '.join(library.states)}.")
            if not self._model.history and value.shape[-1] < len(library.states):
                return at_rest(value, library.measured, library.hidden)
            rest = (usual(s).expand(*value.shape[:-1], 1) for s in range(value.shape[-1], len(library.states)))
            return torch.cat([value, *rest], -1)

        if history is None or isinstance(history, Mapping):
            if history is None and not self._model.history:
                raise InputError("A discovered equation needs a history.")
            given = history or {}
            names = library.states if self._model.history or given.keys() & {*library.hidden} else library.measured
            return whole(
                torch.stack([like.new_zeros(()) + given[n] if n in given else usual(s) for s, n in enumerate(names)])
            )
        if is_sampled(history):
            return (history[0], whole(history[1])) if self.hidden else history
        if callable(history):
            return (lambda t: whole(history(t))) if self.hidden else history
        return whole(history)

    def forward(
        self, times: Any, history: Any = None, inputs: Mapping[str, Input] | None = None, **solver: Any
    ) -> Tensor:
        """The measured columns from times[0]: (times, ..., columns). `solver` goes to `ddeint`; the default is rk4."""
        like, rates = self.weights, self._rates(inputs)
        times, history = torch.as_tensor(times, dtype=like.dtype, device=like.device), self._history(history, rates)

        own: dict[str, Any] = {"method": "stiff"} if self._model.stiff else {"step": self.step}
        own = {"switches": rates.switches(), **({} if solver.keys() - {"checkpoint"} else own), **solver}
        if "jump_t" not in own.get("options", own):
            own["jump_t"] = rates.jump_times(like.new_zeros(()), 2 * float(times[-1] - times[0]) / self.step)

        def solve(at: Tensor) -> Tensor:
            return ddeint(rates, history, at, rates.state_delays, **own)

        simulation = Simulation(self._model, {}, rates.constants, rates.lags[1:], rates.inputs, history)
        return simulation.read(times, solve(times), float(times[0]), self.step, solve)
