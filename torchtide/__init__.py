"""Find the delay differential equation behind a noisy time series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchtide.errors import InputError

if TYPE_CHECKING:
    from torchtide.api import fit
    from torchtide.each import fit_each
    from torchtide.forecast.bands import Forecast
    from torchtide.posteriors import Posteriors
    from torchtide.result import Posterior, compare, load
    from torchtide.solve.ddeint import ddeint
    from torchtide.solve.spread import Spread
    from torchtide.terms.custom import CustomTerm

__version__ = "0.1.0"
__all__ = [
    "CustomTerm",
    "Forecast",
    "InputError",
    "Posterior",
    "Posteriors",
    "Spread",
    "compare",
    "ddeint",
    "fit",
    "fit_each",
    "load",
]

# Imported on first use, so that `torchtide --help` does not wait for torch.
_HOMES = {
    "fit": "api",
    "fit_each": "each",
    "Posteriors": "posteriors",
    "load": "result",
    "compare": "result",
    "Posterior": "result",
    "Forecast": "forecast.bands",
    "ddeint": "solve.ddeint",
    "Spread": "solve.spread",
    "CustomTerm": "terms.custom",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchtide' has no attribute {name!r}")
    return getattr(import_module(f"torchtide.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
