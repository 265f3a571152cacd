"""The selected equation as a trainable module."""

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchtide.data.signals import Signal
from torchtide.errors import InputError, UnusedDataWarning, shorten
from torchtide.forecast.drive import as_input, batch_size, by_column
from torchtide.forecast.module_inputs import Later, Recorded, ramped
from torchtide.forecast.own_times import START, at_own_times, elapsed_history, on_elapsed_time
from torchtide.forecast.residual import WithResidual
from torchtide.forecast.start import HistoryReader
from torchtide.model.model import HISTORY, Model
from torchtide.model.rollout import Simulation
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.solve.ddeint import ddeint
from torchtide.solve.history import is_sampled
from torchtide.solve.rates import Input, Rates
from torchtide.system.build import drawn_system, estimates_and_draws, leading_rows
from torchtide.system.disturbance import Fading
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import fastest_rate
from torchtide.system.stepping import reach_of
from torchtide.terms import tree
from torchtide.terms.network import Standardised, Whole
from torchtide.terms.tree import Node

_RESOLVED, _MOST_PARTS = 1.5, 32  # a rate times the step; and the most steps into which one is cut for that
_OF_A_WINDOW = ("start", "times", "past_times", "past", "input_times", "inputs")


def _with_networks(model: Model, networks: Mapping[str, Standardised]) -> Model:
    """With each trained network itself in the place of its linearisation."""

    def whole(node: Node) -> Node:
        op = "custom" if node.op == "unknown" and node.name in networks else node.op
        return node._replace(op=op, args=tuple(map(whole, node.args)))

    functions = {**model.library.functions, **{name: Whole(network) for name, network in networks.items()}}
    library = replace(model.library, terms=tuple(map(whole, model.library.terms)), functions=functions)
    return replace(model, library=library, readings=tuple(replace(r, mean=whole(r.mean)) for r in model.readings))


def _members_of(history: Any, time: Tensor) -> torch.Size:
    """The axes of a history before that of the states."""
    value = history(time) if callable(history) else history[1][-1] if is_sampled(history) else history
    if isinstance(value, Mapping):
        return max((torch.as_tensor(part).shape for part in value.values()), key=len, default=torch.Size())
    return torch.Size() if value is None else torch.as_tensor(value).shape[:-1]


def _warn_of_rivals(run: Run) -> None:
    alternatives = run.result.alternatives
    if len(alternatives) > 1 and (share := alternatives[0]["probability"]) < SURE:
        warnings.warn(
            f"The module has only the printed equation, whose probability is {share:.3f}, and predict mixes in its "
            "rivals. The module matches rival(0).predict; rival(k).to_module() gives the other equations.",
            stacklevel=4,
        )


class DelayEquation(nn.Module):
    """Parameters start at their estimates.

    `weights` follows `terms`, a list of (state, term); `delays` follows `delay_names`; `constants` follows
    `constant_names`, and `coefficients` the free curves in `function_names`. `networks` has the modules by name.
    `inputs` maps each input to a function of time, at first the recorded signal.
    `residual` is added to the rate, and reads `variables`. Each of the `draws` keeps its distance from the
    parameters, so training moves the posterior as a whole and leaves its width.
    """

    equation: Tensor

    def __init__(self, run: Run, draws: int | None = None, residual: nn.Module | None = None) -> None:
        super().__init__()
        if residual is not None and not isinstance(residual, nn.Module):
            raise InputError(f"The residual must be an nn.Module, not {shorten(residual)}.")
        members, like = estimates_and_draws(run, draws), run.data.like
        _warn_of_rivals(run)
        system, self.draws, self.residual = members.take(0), draws, residual
        model, printed = system.model, run.selected()
        self.states, self.hidden = list(run.data.states), list(run.result.hidden)
        fixed = {(run.library.states[s], k) for (s, k), row in printed.items() if not row["sd"] and row["mean"] == 1}
        self._entries = [(s, k) for s, k in system.weights if (system.states[s], k) not in fixed]
        self.terms = [(system.states[state], system.library.names[term]) for state, term in self._entries]
        free = [name for name in system.constant_names if model.is_inferred(name)]
        self.delay_names = [lag.name for lag in model.lags if lag.mean.name == lag.name and lag.name in free]
        order = [*(name.partition("[")[0] for name in model.priors), *run.result.constants, *free]
        self.constant_names = [
            name
            for name in dict.fromkeys(order)
            if name in free and name not in self.delay_names and not name.startswith(HISTORY)
        ]
        self.step = run.path.step / 2
        if not model.stiff and all(name in system.library.functions for name in run.result.custom_terms):
            fastest = fastest_rate(system, system.domain.path[:: 1 + len(system.domain.path) // 20])
            self.step /= min(max(math.ceil(self.step * fastest / _RESOLVED), 1), _MOST_PARTS)
        self._columns, self._date_order = replace(run.data, records=()), run.config.get("date_order")
        self.recorded = nn.ModuleList(map(Recorded, run.signals))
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
        self._fitted = replace(members, model=_with_networks(model, trained))
        self._fading = Fading.of(drawn_system(run, rows=leading_rows(run)))
        self._elapsed_model = on_elapsed_time(self._fitted.model)
        delayed = [f"{state}_{lag.name}" for lag in model.lags for state in system.states]
        self.variables = [*system.states, *delayed, *self.inputs]
        # The meaning of each parameter goes into a checkpoint as bytes, which every format for tensors can hold.
        terms = (f"{system.states[state]}: {system.library.names[term]}" for state, term in system.weights)
        names = [*terms, *self.delay_names, *self.constant_names, *self.function_names]
        self.register_buffer("equation", like.new_tensor([*", ".join(names).encode()], dtype=torch.uint8))
        self.register_load_state_dict_pre_hook(DelayEquation._check_equation)

    def _check_equation(self, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
        """Equal shapes do not make equal equations. A state saved by format 4 or earlier does not name its own."""
        saved = state_dict.setdefault(prefix + "equation", self.equation)
        theirs, ours = (bytes(text.round().long().tolist()).decode(errors="replace") for text in (saved, self.equation))
        if theirs != ours:
            raise InputError(
                f"The checkpoint is of another equation: it has {shorten(theirs, 200)}, "
                f"and this module has {shorten(ours, 200)}."
            )

    def _usable_delays(self) -> Tensor:
        """One under zero acts as zero, and has the gradient that it would have there, so that it can come back."""
        below = self.delays.detach().clamp_max(0)
        if below.any():
            names = [name for name, part in zip(self.delay_names, below.unbind(-1), strict=True) if part.any()]
            warnings.warn(
                f"The delay {', '.join(names)} is negative or NaN, so it acts as zero. Lower its learning rate; "
                "if it stays negative, the data want no delay there.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.delays - below

    def _trained(self) -> dict[str, Tensor]:
        """Delays, constants and coefficients by name. `functional_call` may have given them axes of members."""
        values = dict(zip(self.delay_names, self._usable_delays().unbind(-1), strict=True))
        values |= zip(self.constant_names, self.constants.unbind(-1) if self.constant_names else (), strict=True)
        return values | dict(zip(self.function_names, getattr(self, "coefficients", ()), strict=True))

    def _parameter_members(self) -> list[torch.Size]:
        own = self.weights, self.delays, *([self.constants] if self.constant_names else ())
        return [part.shape[:-1] for part in (*own, *getattr(self, "coefficients", ()))]

    def _system(self, members: tuple[int, ...] = (), drawn: bool = False) -> FittedSystem:
        """The fitted system with the present values of the parameters, and their dtype and device.

        Its values have the axes `members`, of which the first is that of the draws if they are `drawn`.
        """
        fitted, like, trained = self._fitted, self.weights, self._trained()

        def present(values: Tensor, parameter: Tensor | None = None, by_ratio: bool = False) -> Tensor:
            values = values.to(like)
            centre = values[0] if parameter is None else parameter
            if drawn:
                draws = values[1:].view(-1, *[1] * (len(members) - 1), *values.shape[1:])
                centre = centre * (draws / values[0]).nan_to_num(1, 1) if by_ratio else centre + (draws - values[0])
            return centre.expand(*members, *values.shape[1:]) if members else centre

        weights = dict(zip(self._entries, self.weights.unbind(-1), strict=True))
        return replace(
            fitted,
            weights={entry: present(values, weights.get(entry)) for entry, values in fitted.weights.items()},
            constants={n: present(v, trained.get(n), n in self.delay_names) for n, v in fitted.constants.items()},
            noise=present(fitted.noise),
        )

    def extra_repr(self) -> str:
        system, lines = self._system(), []
        for index, state in enumerate(system.visible_states):
            weights = {system.library.names[k]: value.item() for (s, k), value in system.weights.items() if s == index}
            lines.append(f"d{state}/dt = {spelling.right_side(weights)}")
        lines += [
            spelling.reading_line(column, text, system.states) for column, text in system.readings_as_text().items()
        ]
        lines += [f"{name} = {system.constants[name].item():.5g}" for name in self.delay_names + self.constant_names]
        return "\n".join([*lines, *([f"{self.draws} draws"] if self.draws else [])])

    def _with_residual(self, rates: Rates) -> Rates | WithResidual:
        return rates if self.residual is None else WithResidual(rates, self.residual, self.variables)

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        """dx/dt, in the form that `ddeint` takes. The last axis of x is the measured states, then the hidden ones."""
        return self._with_residual(self._system().rates(self.inputs))(t, x, past)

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

    def _batch_of(self, *parts: tuple[int, ...]) -> tuple[FittedSystem, tuple[int, ...]]:
        """The system for members whose histories, inputs and times have these axes; and all axes of the members."""
        own = self._parameter_members()
        try:
            members = tuple(torch.broadcast_tensors(*(torch.empty(shape) for shape in (*parts, *own)))[0].shape)
        except RuntimeError:
            shapes = " and ".join(str(tuple(shape)) for shape in (*parts, *own) if shape)
            raise InputError(
                f"The history, inputs, times and parameters must be for the same members, not for {shapes}."
            ) from None
        members = (self.draws, *members) if self.draws else members
        return self._system(members if self.draws or any(own) else (), bool(self.draws)), members

    def _history(self, history: Any, reader: HistoryReader, members: tuple[int, ...]) -> Any:
        def convert(value: Any) -> Tensor:
            return torch.as_tensor(value, dtype=self.weights.dtype, device=self.weights.device)

        def whole(value: Any) -> Tensor:
            levels = reader.system.own_history() if value is None else reader.states(value, convert)
            return levels.expand(*members, -1)

        if history is None and not reader.system.model.history:
            raise InputError("A discovered equation needs a history.")
        if not is_sampled(history):
            return (lambda t: whole(history(t))) if callable(history) else whole(history)
        times, values = map(convert, history)
        values = values.view(len(values), *[1] * (len(members) + 2 - values.dim()), *values.shape[1:])
        return times, reader.sampled(times, values.expand(-1, *members, -1), 0)

    def _warn_of_a_short_history(self, history: Any, start: float) -> None:
        if not is_sampled(history):
            return
        with torch.no_grad():
            usual = self._fitted.take(slice(1))
            trained = {name: value.max().to(usual.like) for name, value in self._trained().items()}
            usual = usual.with_values({name: trained[name] for name in self.delay_names + self.constant_names}, {})
            inputs = {name: lambda t, mean=mean: mean.expand(t.shape) for name, mean in usual.domain.inputs.items()}
            if start - float(history[0][0]) < reach_of(usual, inputs) - 2 * self.step:
                warnings.warn(
                    "The history is shorter than the delay, so its first value is taken to have held before it. "
                    "Give a longer one.",
                    UnusedDataWarning,
                    stacklevel=2,
                )

    def _solve(
        self, system: FittedSystem, inputs: Mapping[str, Input], history: Any, solver: dict[str, Any], times: Tensor
    ) -> Tensor:
        """The columns at `times`, which all members share."""
        start, span = float(times[0]), float(times[-1] - times[0])
        self._warn_of_a_short_history(history, start)
        usual: dict[str, Any] = {"method": "stiff"} if system.model.stiff else {"step": self.step}
        options = {**({} if solver.keys() - {"checkpoint"} else usual), **solver}
        # Steps can end on a jump only if all members meet it at one time. Otherwise it is spread over a step.
        shares_jumps = not system.like.dim() and START not in system.constants
        rates = system.rates(inputs if shares_jumps else {n: ramped(u, self.step) for n, u in inputs.items()})
        if shares_jumps and "jump_t" not in options.get("options", options):
            read = [getattr(signal, "jumps", None) for signal in inputs.values() if self.residual is not None]
            jumps = [rates.jump_times(times.new_zeros(()), 2 * span / self.step)]
            options["jump_t"] = torch.cat([*jumps, *(steps.to(times) for steps in read if steps is not None)])
        options.setdefault("switches", rates.switches())
        has_ramps = not shares_jumps and any(getattr(signal, "held", False) for signal in inputs.values())

        def solve(at: Tensor) -> Tensor:
            with warnings.catch_warnings() if has_ramps else nullcontext():
                if has_ramps:  # a ramp over one step looks like a jump, but has its gradient
                    warnings.filterwarnings("ignore", "The rate jumps")
                return ddeint(self._with_residual(rates), history, at, rates.state_delays, **options)

        simulation = Simulation(system.model, {}, rates.constants, rates.lags[1:], inputs, history)
        if system.model.looks_back:
            return simulation.with_sums(times, start, self.step, solve)
        return simulation.read(times, solve(times), start, self.step, solve)

    def _from_starts(self, system: FittedSystem, starts: Tensor) -> FittedSystem:
        return replace(
            system, model=self._elapsed_model, constants={**system.constants, START: starts.to(self.weights)}
        )

    def forward(self, times: Any, history: Any = None, inputs: Any = None, **solver: Any) -> Tensor:
        """The measured columns from times[0]: (times, ..., columns). `solver` goes to `ddeint`; the default is rk4.

        `history` and `inputs` take the forms that `predict` takes. An input that is left out is the recorded one.
        `times` is (times,), or (times, members) if each has its own. The axis of any draws comes before the members'.
        """
        like, inputs = self.weights, self._inputs(inputs)
        times = torch.as_tensor(times, dtype=torch.float64, device=like.device)
        if times.dim() not in (1, 2) or not times.numel():
            raise InputError(f"The times must have the shape (times,) or (times, members), not {tuple(times.shape)}.")
        trajectories = [(size,) for signal in inputs.values() if (size := batch_size(signal))]
        starts, first = times[0], times.new_zeros(()) if times.dim() == 2 else times[0]
        if starts.dim():
            history = elapsed_history(history, starts, like)
            inputs = {name: Later(signal, starts) for name, signal in inputs.items()}
        system, members = self._batch_of(_members_of(history, first.to(like)), starts.shape, *trajectories)
        system = self._from_starts(system, starts) if starts.dim() else system
        reader = HistoryReader(system, inputs, float(first), system.states, self._columns.labels)
        past, held = self._history(history, reader, members), None
        if self._fading.memory and isinstance(past, Tensor):  # a disturbance holds the steady readings off their rest
            resting = self._history(history, replace(reader, disturbed=self._fading.memory), members)
            past, held = resting, reader.readings(past) - reader.readings(resting)
        solve, elapsed = partial(self._solve, system, inputs, past, solver), (times - starts).to(like)
        paths = at_own_times(solve, elapsed, self.step) if starts.dim() else solve(times.to(like))
        if held is None:
            return paths
        shares = self._fading.shares(elapsed, held.shape[-1])
        return paths + held * shares.view(len(shares), *[1] * (paths.dim() - shares.dim()), *shares.shape[1:])

    def rollout(self, batch: Mapping[str, Tensor], **solver: Any) -> Tensor:
        """The paths of a batch of `posterior.windows`, in the shape of its "target"; with draws, after their axis."""
        if not isinstance(batch, Mapping) or not batch.keys() >= set(_OF_A_WINDOW):
            raise InputError(f"A batch must come from posterior.windows, with the keys {', '.join(_OF_A_WINDOW)}.")
        if not batch["start"].dim():
            return self.rollout({key: batch[key][None] for key in _OF_A_WINDOW}, **solver).squeeze(-3)
        starts, times, past_times, past, input_times, values = (batch[key].to(self.weights) for key in _OF_A_WINDOW)
        if (past.shape[-1], values.shape[-1]) != (len(self._fitted.states), len(self.inputs)):
            raise InputError("These windows are of another equation: take them from the module's own posterior.")
        system, members = self._batch_of(starts.shape)
        past = past.transpose(0, 1)
        history = past_times[0], (past[:, None] if self.draws else past).expand(-1, *members, -1)
        inputs = {
            name: Signal(input_times[0], column.T, bool(recorded.held))
            for name, recorded, column in zip(self.inputs, self.recorded, values.unbind(-1), strict=True)
        }
        solve = partial(self._solve, self._from_starts(system, starts), inputs, history, solver)
        return at_own_times(solve, times.T, self.step).movedim(0, -2)
