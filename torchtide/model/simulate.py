"""A record made from a model file whose parameters are all known."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Generator, Tensor

from torchtide.errors import InputError
from torchtide.model import noise
from torchtide.model.file import ModelFile
from torchtide.model.given import assemble_model
from torchtide.model.model import HISTORY, NO_STATE, Model
from torchtide.model.rollout import Simulation
from torchtide.solve.rates import Input

_FLOOR = 0.1  # of combined noise, as a share of the largest mean
_FIRST_STEPS, _HALVINGS, _TOLERANCE = 250, 7, 1e-5  # the last is relative to each column's size


def _constants(file: ModelFile, model: Model, values: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
    """A state's name sets its history."""
    known = {name: prior.value(0) for name, prior in file.priors.items() if not prior.width}
    known |= {HISTORY + name if name in file.rates else name: value for name, value in values.items()}
    if missing := [name.removeprefix(HISTORY) for name in file.constants if name not in known]:
        raise InputError(
            f"The model leaves {', '.join(missing)} unknown: give a number for each, as in --set {missing[0]}=1."
        )
    pasts = [
        node.name
        for history in model.history
        for node in history
        if node.name.startswith(HISTORY) and node.name not in known
    ]
    guessed = {name: float(", wave" not in name) for name in pasts}
    states = [name.removeprefix(HISTORY) for name, value in guessed.items() if value]
    return known | guessed, [
        f"No history is given for {s}, so it is 1. Change that with --set {s}=VALUE." for s in states
    ]


def with_known_values(
    file: ModelFile, values: Mapping[str, float], inputs: list[str], interval: float
) -> tuple[Model, dict[str, float], list[str]]:
    """The model, all its constants, and notes. A summed column covers the `interval`."""
    history = {state: node for state, node in file.history.items() if state not in values}
    model = assemble_model(file := replace(file, history=history), list(file.readings or file.rates), inputs)
    if file.calls or file.doses:
        raise InputError("A model with unknown functions or doses needs data: fit it, and then use the run.")
    return replace(model, step=interval), *_constants(file, model, values)


def simulate_model(
    rng: Generator,
    file: ModelFile,
    values: Mapping[str, float],
    inputs: Mapping[str, Input],
    times: Tensor,
    scatter: float,
) -> tuple[dict[str, Tensor], list[str]]:
    """The observed columns and then the other states, and notes. `scatter` is the scale of each column's noise."""
    model, constants, notes = with_known_values(file, values, list(inputs), float(times[1] - times[0]))
    tensors = {name: times.new_tensor([value]) for name, value in constants.items()}
    simulation = Simulation.of_given(model, tensors, inputs, 0.0, times.new_zeros(1))

    def solve(steps: int) -> Tensor:
        return simulation.shown(*simulation(times, 0.0, float(times[-1]) / steps))[:, 0]

    path = solve(steps := _FIRST_STEPS)
    if not path.isfinite().all() and not solve(8 * steps).isfinite().all():  # stiff, or else it blows up here too
        simulation = replace(simulation, model=replace(model, stiff=True))
        path = solve(steps)
    for _ in range(_HALVINGS):
        coarse, path = path, solve(steps := 2 * steps)
        if ((coarse - path).abs() <= _TOLERANCE * 15 * path.abs().amax(0)).all():  # the error falls 16-fold
            break
    else:
        if not path.isfinite().all():
            raise InputError(f"The solution blows up by time {float(times[~path.isfinite().all(1)][0]):.6g}.")
        notes.append("Shorter steps still change the solution, as they do in chaos: its later part is only typical.")
    columns = dict(zip(model.library.hidden, path.T[len(model.readings) :], strict=True))
    columns.pop(NO_STATE, None)
    for reading, mean in zip(model.readings, path.T, strict=False):
        law = reading.law or "normal"
        scale = scatter * (mean.std() if law in ("normal", "student") else mean.new_tensor(law != "poisson"))
        columns[reading.column] = (
            noise.sample(rng, law, mean, scale, _FLOOR * float(mean.abs().max())) if scatter else mean
        )
    return {name: columns[name] for name in dict.fromkeys([*(file.readings or file.rates), *columns])}, notes
