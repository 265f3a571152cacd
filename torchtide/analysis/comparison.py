"""Runs on the same data, weighed by their marginal likelihoods."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE


class Comparison(list[dict[str, Any]]):
    """A row for each run, in their order: `run`, `log_marginal`, `probability` and `equation`."""

    def __repr__(self) -> str:
        ranked = sorted(self, key=lambda row: -row["log_marginal"])
        rows = [[r["run"], f"{r['log_marginal']:.1f}", f"{r['probability']:.3f}", r["equation"]] for r in ranked]
        lead = f"{ranked[0]['run']}, by {ranked[0]['log_marginal'] - ranked[1]['log_marginal']:.1f} nats"
        verdict = (
            f"The data prefer {lead}."
            if ranked[0]["probability"] > SURE
            else f"The data do not decide; ahead is {lead}."
        )
        return "\n".join([*spelling.table([["", "log marginal", "probability", "equation"], *rows]), "", verdict])


def _measurements(run: Run) -> list[Tensor]:
    """Each column's values in the order of time. A model may rename a column, or read other inputs."""
    times = torch.cat([record.times - record.times[0] for record in run.data.records])
    columns = (
        torch.stack([times, column])[:, column.isfinite()].cpu() for column in map(run.data.column, run.data.states)
    )
    return sorted(columns, key=lambda column: float(column[1].sum()))


def compare_runs(names: Sequence[str], runs: Sequence[Run]) -> Comparison:
    if len(runs) < 2:
        raise InputError("A comparison needs two or more runs.")
    first = _measurements(runs[0])
    for name, run in zip(names, runs, strict=True):
        measured = _measurements(run)
        if [c.shape for c in measured] != [c.shape for c in first] or not all(
            torch.allclose(a, b, 1e-9, 1e-9 * float(b[1].abs().max())) for a, b in zip(measured, first, strict=True)
        ):
            raise InputError(
                f"{names[0]} and {name} were fitted to different data, so they cannot be compared: "
                "give both the same columns, rows and hold-out."
            )
        if "log_marginal" not in run.result.diagnostics:
            raise InputError(f"{name} has no marginal likelihood: fit it again, with the default method or --model.")
    values = [run.result.diagnostics["log_marginal"] for run in runs]
    shares = torch.tensor(values, dtype=torch.float64, device="cpu").softmax(0).tolist()
    return Comparison(
        {
            "run": name,
            "log_marginal": value,
            "probability": share,
            "equation": "; ".join(spelling.equation_lines(run.result)),
        }
        for name, run, value, share in zip(names, runs, values, shares, strict=True)
    )
