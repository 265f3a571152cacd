"""A fit with networks: first with free curves in their place, which find the delay and the path, then with them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torchtide.analysis import curves
from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.rollouts.shapes import is_shape
from torchtide.errors import InputError, shorten
from torchtide.methods.plan import Earlier
from torchtide.model.file import likely, parse_model
from torchtide.posterior.run import Run
from torchtide.terms import network
from torchtide.terms.custom import CustomTerm
from torchtide.terms.network import Standardised
from torchtide.terms.unknown import Curve

_GUESSES = 5


def declare(settings: Settings, modules: Mapping[str, Any]) -> Settings:
    """A name that is given a module is an unknown function, whether or not the model file says so."""
    if not modules:
        return settings
    if settings.model is None or not isinstance(modules, Mapping):
        raise InputError("functions maps names of a model file to modules; a discovery takes CustomTerm(train=True).")
    declared = settings.model.get("functions") or {}
    for name in modules.keys() - set(declared or modules):
        raise InputError(f"The model has no function {shorten(name)}{likely(str(name), declared)}.")
    return replace(settings, model=settings.model | {"functions": declared or dict.fromkeys(modules, "curve")})


def copies(settings: Settings, modules: Mapping[str, Any], data: Dataset) -> dict[str, Standardised]:
    """Checked, before any work is done."""
    calls = parse_model(settings.model or {}, data.columns).calls if modules else {}
    given = {name: (module, len(calls[name].args)) for name, module in modules.items()}
    given |= {t.name: (t.function, len(t.variables)) for t in settings.terms if isinstance(t, CustomTerm) and t.train}
    if given and settings.method == "paper":
        raise InputError("The paper's method cannot train a network.")
    return {name: Standardised(name, module, count, data.like) for name, (module, count) in given.items()}


def _trained(run: Run, networks: Mapping[str, Standardised], anew: bool) -> dict[str, Curve]:
    """Each network that the run uses follows its mean function, and is linearised there."""
    found = {}
    for name, call in curves.calls(run, False).items():
        if name in networks and (drawn := run.coefficients(slice(None))[name]).any():
            points = curves.arguments(run, call).clone()
            network.train(
                networks[name], points, run.function(name).value(drawn[drawn.any(1)].mean(0), points.unbind(1)), anew
            )
            found[name] = network.linearised(networks[name], points)
    return found


def guesses_of(run: Run) -> dict[str, list[float]]:
    """Draws from the shortest delay to the longest, so that each mode is started again."""
    order, constants = run.draws.delays.nan_to_num(0).sum(1).argsort(), run.named_constants()
    rows = order[[round(k * (len(order) - 1) / (_GUESSES - 1)) for k in range(_GUESSES)]]
    return {name: constants[name][rows].tolist() for name in run.model.unknowns if not is_shape(name)}


def fit_with(
    networks: Mapping[str, Standardised], fit: Callable[[Earlier], Run], earlier: Earlier | None = None
) -> Run:
    run = fit(earlier or Earlier({}, {}))
    if functions := _trained(run, networks, True):
        used = _trained(run := fit(Earlier(functions, guesses_of(run))), networks, False)
        run.result.networks = list(used)
        return replace(run, networks={name: networks[name] for name in used})
    return run
