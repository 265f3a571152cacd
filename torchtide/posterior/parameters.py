"""The parameters that have priors in a fitted model, and what the data leave open about them."""

import copy
from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchtide.methods.excitation import is_one_orbit
from torchtide.model.model import BETWEEN, HISTORY, NO_STATE, Lag
from torchtide.posterior.run import Run
from torchtide.terms import tree

_NOT_NARROWED = 0.7  # of the prior's sd
_LOOSE, _TIED = 0.2, 0.15  # its sd over the prior's; and its sd with the others known, over that
_PRESSING = 0.15  # sds between an interval's end and a bound; a normal density cut one sd from its peak has 0.1
_FEW_RECORDS = 8
_FAR_OUT = 3.0  # sds of a normal prior


def _range(run: Run, lag: Lag) -> list[float]:
    """The shortest and longest that a delay gets along the fitted path."""
    lengths = run.along_the_path(lag.mean).clamp_min(0)
    return [float(lengths.min()), float(lengths.max())]


def with_parameters(run: Run) -> Run:
    """The result's `constants` come with every name. They are sorted into its fields, and named for the user."""
    model, estimates = run.model, run.result.constants
    shown = [name for name in estimates if not name.startswith((HISTORY, BETWEEN))]
    delays = copy.deepcopy(run.result.delays)
    for lag in model.lags:
        if lag.name in delays and tree.variables(lag.mean):
            delays[lag.name]["range"] = _range(run, lag)
    result = replace(
        run.result,
        between={name: estimates[BETWEEN + name] for name in model.population},
        delays=delays,
        constants={model.label(name): estimates[name] for name in shown if name not in run.library.delay_names},
        parameters={model.label(name): estimates[name] for name in shown if name in model.unknowns},
        history={
            model.label(name).removeprefix(HISTORY): row
            for name, row in estimates.items()
            if name.startswith(HISTORY) and ", wave" not in name
        },
        hidden=[state for state in run.result.hidden if state != NO_STATE],
        alternatives=[
            rival | {"constants": {model.label(name): value for name, value in rival["constants"].items()}}
            for rival in run.result.alternatives
        ],
        priors={name: {k: v for k, v in asdict(p).items() if k != "starts"} for name, p in model.priors.items()},
        per_record=list(model.per_record),
    )
    return replace(run, result=result)


def _tied(columns: Tensor) -> Tensor:
    """(unknowns,): which are far better known once the others are."""
    correlation = torch.corrcoef(columns).nan_to_num(0).view(len(columns), -1)
    return (
        torch.linalg.inv(
            correlation + 1e-9 * torch.eye(len(columns), dtype=columns.dtype, device=columns.device)
        ).diagonal()
        > _TIED**-2
    )


def doubts(run: Run) -> list[str]:
    """The warnings. What is only worth a sentence joins the result's `checks`."""
    names, priors = [name for name in run.model.unknowns if ", wave" not in name], run.model.priors
    many = len(run.data.records) > _FEW_RECORDS  # then each record's own would only fill the page
    names = [name for name in names if "[" not in name or not (many or name.partition("[")[0] in run.model.population)]
    if not names:
        return []
    values = torch.stack([*map(run.named_constants().__getitem__, names)])
    places = torch.stack(
        [priors[name].place(parameter_draws) for name, parameter_draws in zip(names, values, strict=True)]
    )
    # A product is straight in the logarithms, and a sum in the values.
    rows = zip(names, places, (_tied(places) | _tied(values)).tolist(), strict=True)
    wide, tied, warnings = [], [], []
    for name, draws, is_tied in rows:
        prior, sd, name = priors[name], float(draws.std()), run.model.label(name)
        low, middle, high = draws.quantile(draws.new_tensor([0.025, 0.5, 0.975])).tolist()
        share = sd * (3**0.5 if prior.bounded else 1)
        if is_tied and share > _LOOSE:
            tied.append(name)
        elif (
            prior.bounded
            and prior.log
            and low + 1 < _PRESSING * sd < 1 - high
            and prior.at(-1.0) < prior.at(draws).std()
        ):
            # Next to nothing lies beyond this bound, so a wider range would only add weight to nearly zero.
            run.result.checks.append(f"The data hardly tell {name} from zero, so its estimate rests on its prior.")
        elif share > _NOT_NARROWED:
            wide.append(name)
        elif prior.bounded and min(low + 1, 1 - high) < _PRESSING * sd:
            side, end = ("lower", -1) if low + 1 < 1 - high else ("upper", 1)
            warnings.append(
                f"{name} presses on its {side} bound, {prior.at(end):.4g}, so its estimate and interval are cut off "
                "there. Widen its range if it can lie beyond."
            )
        elif not prior.bounded and abs(middle) > _FAR_OUT:
            warnings.append(
                f"{name} lies far out in its prior ({prior}), so the estimate is pulled away from what the data say. "
                "Check that prior, or widen it."
            )
    if len(tied) == 1:
        wide += tied
    if len(tied) > 1:
        warnings.append(
            f"{', '.join(tied)} are known only in combination, so the interval of each comes from the priors. "
            "Fix one of them, or measure another state."
        )
    if wide:
        warnings.append(
            f"The data did not narrow {', '.join(wide)}, so the estimate mostly repeats the prior. Fix it at a known "
            "value, or record conditions in which it matters."
        )
    if run.result.functions and is_one_orbit(run.data, run.path):
        warnings.append(
            f"Much of the record is one repeated cycle, which cannot tell {', '.join(run.result.functions)} apart from "
            "the delays and the other parameters, so the band and the intervals may be too narrow. "
            "Add a record that starts far from the cycle."
        )
    return warnings
