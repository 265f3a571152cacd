"""The selected equation as a trainable module."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtide.data.signals import Signal
from torchtide.errors import InputError, shorten
from torchtide.forecast.drive import as_input, batch_size, by_column
from torchtide.forecast.start import HistoryReader
from torchtide.model.model import HISTORY, Model
from torchtide.model.rollout import Simulation
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.solve.ddeint import ddeint
from torchtide.solve.history import is_sampled
from torchtide.solve.rates import Input
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import fastest_rate
from torchtide.terms import tree
from torchtide.terms.network import Standardised, Whole
from torchtide.terms.tree import Node

_RESOLVED, _MOST_PARTS = 1.5, 32  # a rate times the step; and the most steps into which one is cut for that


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
        for name, buffer in list(self.named_buffers()):
            setattr(self, name, buffer.new_empty(state_dict.setdefault(prefix + name, buffer).shape))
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
        system, like = leading_system(run).take(0), run.data.like
        model, printed = system.model, run.selected()
        self.states, self.hidden = list(run.data.states), list(run.result["hidden"])
        fixed = {(run.library.states[s], k) for (s, k), row in printed.items() if not row["sd"] and row["mean"] == 1}
        self._entries = [(s, k) for s, k in system.weights if (system.states[s], k) not in fixed]
        self.terms = [(system.states[state], system.library.names[term]) for state, term in self._entries]
        free = [name for name in system.constant_names if not run.is_given or model.is_inferred(name)]
        self.delay_names = [lag.name for lag in model.lags if lag.mean.name == lag.name and lag.name in free]
        order = [*run.result["constants"], *free] if not run.is_given else [n.partition("[")[0] for n in model.priors]
        self.constant_names = [
            name
            for name in dict.fromkeys(order)
            if name in free and name not in self.delay_names and not name.startswith(HISTORY)
        ]
        self.step = run.path.step / 2
        if not model.stiff and all(name in system.library.functions for name in run.result["custom_terms"]):
            fastest = fastest_rate(system, system.domain.path[:: 1 + len(system.domain.path) // 20])
            self.step /= min(max(math.ceil(self.step * fastest / _RESOLVED), 1), _MOST_PARTS)
        self._columns, self._date_order = replace(run.data, records=()), run.config.get("date_order")
        self.recorded = nn.ModuleList(map(_Recorded, run.signals))
        self.inputs: dict[str, Input] = dict(zip(run.data.inputs, self.recorded, strict=True))
        self.weights = nn.Parameter(like.new_tensor([float(system.weights[entry]) for entry in self._entries]))
        self.delays = nn.Parameter(like.new_tensor([float(system.constants[name]) for name in self.delay_names]))
        if self.constant_names:
            self.constants = nn.Parameter(like.new_tensor([float(system.constants[n]) for n in self.constant_names]))
        used = dict.fromkeys(name for node in system.nodes for name in tree.unknowns(node))
        self.function_names = [name for name in used if name not in run.networks]
        if self.function_names:
            self.coefficients = nn.ParameterList(system.constants[name].clone() for name in self.function_names)
        inner = {name: getattr(wrapped, "function", None) for name, wrapped in run.library.functions.items()}
        inner |= (trained := {name: copy.deepcopy(net) for name, net in run.networks.items() if name in used})
        self.networks = nn.ModuleDict({name: net for name, net in inner.items() if isinstance(net, nn.Module)})
        self._fitted = replace(system, model=_with_networks(model, trained))

    def _trained(self) -> dict[str, Tensor]:
        constants = self.constants if self.constant_names else ()
        return dict(zip(self.delay_names + self.constant_names, [*self.delays, *constants], strict=True))

    def _system(self) -> FittedSystem:
        """The fitted system with the present values of the parameters, and their dtype and device."""
        fitted, like = self._fitted, self.weights
        constants = {name: value.to(like) for name, value in fitted.constants.items()} | self._trained()
        constants |= zip(self.function_names, getattr(self, "coefficients", ()), strict=True)
        weights = {entry: value.to(like) for entry, value in fitted.weights.items()}
        weights |= zip(self._entries, self.weights, strict=True)
        return replace(fitted, weights=weights, constants=constants, noise=fitted.noise.to(like))

    def extra_repr(self) -> str:
        system, lines = self._system(), []
        for index, state in enumerate(system.visible_states):
            weights = {system.library.names[k]: value.item() for (s, k), value in system.weights.items() if s == index}
            lines.append(f"d{state}/dt = {spelling.right_side(weights)}")
        lines += [
            spelling.reading_line(column, text, system.states) for column, text in system.readings_as_text().items()
        ]
        return "\n".join([*lines, *(f"{name} = {value.item():.5g}" for name, value in self._trained().items())])

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        """dx/dt, in the form that `ddeint` takes. The last axis of x is the measured states, then the hidden ones."""
        return self._system().rates(self.inputs)(t, x, past)

    def _inputs(self, given: Any) -> dict[str, Input]:
        if given is None or (isinstance(given, Mapping) and not given):
            return dict(self.inputs)
        names = {label: name for name, label in self._columns.labels.items()} | {name: name for name in self.inputs}
        inputs = dict(self.inputs)
        for key, value in by_column(self._columns, self._date_order, given).items():
            if (name := names.get(key)) not in self.inputs:
                raise InputError(f"There is no input {shorten(key)} (the run has {', '.join(self.inputs)}).")
            held = bool(self.recorded[self._columns.inputs.index(name)].held)
            inputs[name] = value if callable(value) else as_input(value, name, self.weights.detach(), held)
        return inputs

    def _history(self, history: Any, reader: HistoryReader, trajectories: int) -> Any:
        def convert(value: Any) -> Tensor:
            return torch.as_tensor(value, dtype=self.weights.dtype, device=self.weights.device)

        def whole(value: Any) -> Tensor:
            levels = reader.system.own_history() if value is None else reader.states(value, convert)
            return levels.expand(trajectories, -1) if trajectories and levels.dim() == 1 else levels

        if history is None and not reader.system.model.history:
            raise InputError("A discovered equation needs a history.")
        if reader.system.shows_its_states and not trajectories and (is_sampled(history) or callable(history)):
            return history
        if is_sampled(history):
            values = convert(history[1])
            values = values[:, None] if values.dim() == 1 else values
            return history[0], reader.sampled(convert(history[0]), values, trajectories)
        return (lambda t: whole(history(t))) if callable(history) else whole(history)

    def forward(self, times: Any, history: Any = None, inputs: Any = None, **solver: Any) -> Tensor:
        """The measured columns from times[0]: (times, ..., columns). `solver` goes to `ddeint`; the default is rk4.

        `history` and `inputs` take the forms that `predict` takes. An input that is left out is the recorded one.
        """
        like, system, inputs = self.weights, self._system(), self._inputs(inputs)
        times, rates = torch.as_tensor(times, dtype=like.dtype, device=like.device), system.rates(inputs)
        reader = HistoryReader(system, inputs, float(times[0]), system.states, self._columns.labels)
        history = self._history(history, reader, max(map(batch_size, inputs.values()), default=0))

        usual: dict[str, Any] = {"method": "stiff"} if system.model.stiff else {"step": self.step}
        options = {"switches": rates.switches(), **({} if solver.keys() - {"checkpoint"} else usual), **solver}
        if "jump_t" not in options.get("options", options):
            options["jump_t"] = rates.jump_times(like.new_zeros(()), 2 * float(times[-1] - times[0]) / self.step)

        def solve(at: Tensor) -> Tensor:
            return ddeint(rates, history, at, rates.state_delays, **options)

        simulation = Simulation(system.model, {}, rates.constants, rates.lags[1:], rates.inputs, history)
        if any(reading.summed for reading in system.model.readings):
            return simulation.with_sums(times, float(times[0]), self.step, solve)
        return simulation.read(times, solve(times), float(times[0]), self.step, solve)
