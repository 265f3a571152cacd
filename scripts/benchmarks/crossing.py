"""Random fits of every kind, and the facts on which all consumers of a fit must agree.

The tests run a few of them, and bench_crossing.py runs many. The records come from Euler's method in NumPy.
"""

import itertools
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchtide

KINDS = ("model file", "given terms", "plant", "network")  # of which some networks are a "chain of plants"
_FINE, _ROWS, _DRAWS, _SETTLED = 20, 200, 100, 150.0
Table = dict[str, np.ndarray]


class Disagreement(AssertionError):
    pass


def agree(what: str, first: Any, second: Any, tolerance: float) -> None:
    if not (gap := float(np.abs(np.asarray(first, float) - np.asarray(second, float)).max())) <= tolerance:
        raise Disagreement(f"{what}: they differ by {gap:.3g}, where {tolerance:.3g} is allowed")


@dataclass(frozen=True)
class Process:
    """y follows u through one lag or two, with a dead time."""

    gain: float
    lags: tuple[float, ...]
    dead_time: float
    lead: float  # the time constant of a zero
    feedback: float  # of its own past
    sensor: str
    valve: bool
    drains: bool = False  # whether its rate bends with its level
    forced: bool = False  # whether something unmeasured pushes it
    grows: bool = False  # whether its noise grows with its height over a floor

    @staticmethod
    def drawn(rng: np.random.Generator, kind: str) -> "Process":
        two, plain = rng.random() < 0.5 and kind != "given terms", kind == "given terms"
        sensors = {"model file": ["plain", "scaled", "bent", "summed"], "plant": ["plain", "plain", "bent"]}
        return Process(
            gain=float(rng.choice([-1, 1]) * rng.uniform(0.7, 2)),
            lags=(rng.uniform(4, 8), rng.uniform(1.5, 3))[: 1 + two],
            dead_time=rng.uniform(2, 6),
            lead=float(rng.choice([0, -3])) if two else 0.0,
            feedback=float(rng.choice([0, 0.3])) if not two and kind != "plant" else 0.0,
            sensor=str(rng.choice(sensors.get(kind, ["plain"]))),
            valve=not plain and not two and rng.random() < 0.3,
        )

    def record(self, rng: np.random.Generator, speed: float = 1.0) -> Table:
        u = np.repeat(rng.uniform(0, 2, _ROWS // 20), 20)
        pushed = np.tanh(u - 1) + 1 if self.valve else u
        late, rest = round(self.dead_time * _FINE), self.gain * pushed[0] / (1 + self.feedback)
        first, second = np.full(_ROWS * _FINE, rest), np.full(_ROWS * _FINE, rest)
        pushes = 0.15 * np.repeat(rng.standard_normal(_ROWS), _FINE) if self.forced else 0 * first
        for k in range(len(first) - 1):
            target = self.gain * pushed[max(k - late, 0) // _FINE] - self.feedback * first[max(k - late, 0)]
            target += pushes[k] - 0.15 * self.drains * (first[k] - rest) * abs(first[k] + rest)
            first[k + 1] = first[k] + speed * (target - first[k]) / self.lags[0] / _FINE
            second[k + 1] = second[k] + (first[k] - second[k]) / self.lags[-1] / _FINE
        x = second + self.lead * (first - second) / self.lags[-1] if len(self.lags) > 1 else first
        means = np.r_[rest, x.reshape(-1, _FINE).mean(1)[:-1]]
        y = {"plain": x[::_FINE], "scaled": 3 * x[::_FINE] + 1, "bent": 3 * np.tanh(x[::_FINE] / 3), "summed": means}
        shown = y[self.sensor]
        noise = 0.04 * (shown - shown.min() + 0.05 * shown.std()) if self.grows else 0.01 * shown.std()
        return {"t": np.arange(float(_ROWS)), "u": u, "y": shown + noise * rng.standard_normal(_ROWS)}

    def model_file(self, rng: np.random.Generator, records: int) -> dict[str, Any]:
        push = "g*(tanh(u_tau - 1) + 1)" if self.valve else "g*u_tau"
        equations = {"a": f"k*({push} - a{' - 0.3*a_tau' if self.feedback else ''})"}
        parameters: dict[str, Any] = {"g": {"normal": [0, 3]}, "k": [0.03, 1], "tau": [1, 10]}
        state = "a"
        if len(self.lags) > 1:
            equations["b"], state = "m*(a - b)", f"(b + {self.lead}*m*(a - b))" if self.lead else "b"
            parameters |= {"k": [0.05, 0.28], "m": [0.3, 1]}
        mean = {"scaled": f"3*{state} + 1", "bent": f"3*tanh({state}/3)"}.get(self.sensor, state)
        reading = {"mean": mean, "noise": "normal"} | ({"sum": True} if self.sensor == "summed" else {})
        model: dict[str, Any] = {"equations": equations, "parameters": parameters, "observe": {"y": reading}}
        model |= {"start": -1} if self.sensor == "summed" else {}
        return model | ({str(rng.choice(["per_record", "population"])): ["k"]} if records > 1 else {})


def _network(rng: np.random.Generator, season: float) -> Table:
    """A chain of three series under random forcing; the last may be a spring, and the first may be read as exp."""
    steps, lags = 500 * _FINE, rng.integers(3 * _FINE, 10 * _FINE, 2)
    x, slope, spring = np.zeros((steps, 3)), 0.0, rng.random() < 0.5
    kicks = rng.standard_normal((steps, 3)) / _FINE**0.5
    for k in range(steps - 1):
        pushes = np.array([season * np.sin(k / _FINE / 4), x[max(k - lags[0], 0), 0], -x[max(k - lags[1], 0), 1]])
        x[k + 1] = x[k] + 0.3 * (pushes - x[k]) / _FINE + 0.5 * kicks[k]
        if spring:
            slope += (0.25 * (pushes[2] - x[k, 2]) - 0.6 * slope) / _FINE + 0.3 * kicks[k, 2]
            x[k + 1, 2] = x[k, 2] + slope / _FINE
    x = x[::_FINE] + 0.05 * rng.standard_normal((500, 3))
    return {
        "t": np.arange(500.0),
        "a": np.exp(x[:, 0]) if rng.random() < 0.5 else x[:, 0] + 4,
        "b": x[:, 1],
        "y": x[:, 2],
    }


def _chain_of_plants(rng: np.random.Generator) -> Table:
    """u moves a, with an inverse response and a disturbance, and y follows a through two lags."""
    u, (early, late) = np.repeat(rng.uniform(0, 2, _ROWS // 20), 20), rng.integers(2 * _FINE, 6 * _FINE, 2)
    x, kicks = np.r_[np.full(4, u[0]), 0.0], 0.03 * rng.standard_normal(_ROWS * _FINE) / _FINE**0.5
    a, y = np.full(_ROWS * _FINE, u[0]), np.zeros(_ROWS * _FINE)
    for k, kick in enumerate(kicks):
        a[k], y[k] = x[1] - 1.5 * (x[0] - x[1]) + x[4], x[3]
        targets = np.array([u[max(k - early, 0) // _FINE], x[0], a[max(k - late, 0)], x[2], 0.0])
        x += (targets - x) / [6, 2.5, 5, 3, 15] / _FINE + [0, 0, 0, 0, kick]
    y, a = np.array([y, a])[:, ::_FINE] + 0.01 * rng.standard_normal((2, _ROWS))
    return {"t": np.arange(float(_ROWS)), "u": u, "y": y, "a": a}


class Case:
    def __init__(self, seed: int, kind: str | None = None) -> None:
        rng = np.random.default_rng(seed)
        self.kind = kind or str(rng.choice(KINDS, p=[0.5, 0.2, 0.15, 0.15]))
        self.settings: dict[str, Any] = {"draws": _DRAWS}
        varied = np.random.default_rng([seed, 1]).random() < 0.3
        if self.kind == "chain of plants" or (not kind and self.kind == "network" and seed % 3 == 0):
            self.kind = self.words = "chain of plants"
            self.data = self.last = _chain_of_plants(rng)
            self.names, self.settings["inputs"] = list[str](), ["u"]
            self.settings["require"] = ["u->a"]  # which spares the search for joint equations
            return
        if self.kind == "network":
            self.words, self.data, self.names = "a network" + " with seasons" * varied, _network(rng, varied), []
            self.last = self.data
            return
        process = Process.drawn(rng, self.kind)
        self.names = ["3", "1", "2"] if self.kind == "model file" and rng.random() < 0.25 else []
        if varied and not self.names:
            process = replace(process, drains=self.kind == "plant", forced=self.kind == "model file")
        elif self.kind == "plant":
            process = replace(process, grows=np.random.default_rng([seed, 2]).random() < 0.3)
        records = [process.record(rng, speed) for speed in ((0.9, 1.0, 1.1) if self.names else (1.0,))]
        self.words, self.data, self.last = f"{self.kind} of {process}", records[0], records[-1]
        if self.names:
            self.data = {key: np.concatenate([record[key] for record in records]) for key in records[0]}
            self.data["id"], self.settings["record"] = np.repeat([*map(int, self.names)], _ROWS), "id"
        if self.kind == "model file":
            self.settings["model"] = process.model_file(rng, len(records))
        else:
            self.settings["inputs"] = ["u"]
        if self.kind == "given terms":
            self.settings |= {"terms": ["1", "y", "y_tau", "u_tau", "y**2"], "delay_range": (1, 10)}

    @cached_property
    def posterior(self) -> torchtide.Posterior:
        return torchtide.fit(self.data, **self.settings)

    @cached_property
    def result(self) -> dict[str, Any]:
        return self.posterior.to_dict()

    @property
    def has_seasons(self) -> bool:
        """In the fit, whether or not the record has them."""
        return any(row["selected"] and "*pi*" in row["term"] for row in self.posterior.to_table())

    @property
    def size(self) -> float:
        return float(self.data["y"].std())

    def inputs(self, change: float = 0.0) -> dict[str, Any] | None:
        """The mean input, with a step of this size just after the start."""
        if "u" not in self.data:
            return None
        mean = float(self.data["u"].mean())
        return {"u": ([0.0, 1e-3, 2 * _SETTLED], [mean, mean + change, mean + change]) if change else mean}

    @cached_property
    def start(self) -> list[float]:
        return [float(np.median(self.data[name])) for name in self.posterior.states]

    def history(self, readings: list[float]) -> Any:
        """For a model file of one state, a list of one would be that state and not its reading."""
        return readings[0] if len(readings) == 1 else readings

    def by_module(self, times: Any, readings: list[float], change: float = 0.0) -> torch.Tensor:
        with torch.no_grad():
            return self.posterior.to_module()(torch.as_tensor(times), self.history(readings), self.inputs(change))

    @cached_property
    def rest(self) -> list[float]:
        """The readings at which the module comes to rest under the mean input."""
        return self.by_module([0, _SETTLED], self.start)[-1, : len(self.start)].tolist()

    def ahead(self, posterior: torchtide.Posterior, **more: Any) -> Any:
        return posterior.predict(self.last["t"][-1] + np.arange(1.0, 21), inputs=self.inputs(), **more)


def one_gain(case: Case) -> None:
    """By the printout, the export, the module and a forecast."""
    if case.kind == "network":
        return
    change, exported = 0.02, np.ravel(case.posterior.to_control().dcgain())
    ends = [case.by_module([0, _SETTLED], case.rest, side * change)[-1] for side in (1, -1)]
    paths = [
        case.posterior.predict([_SETTLED], case.history(case.rest), inputs=case.inputs(s * change)).paths
        for s in (1, -1)
    ]
    if not case.result["process"]:
        raise Disagreement("no gain is printed")
    for process in case.result["process"]:
        printed, k = process["gain"], list(case.posterior.states).index(process["state"])
        slack = 0.03 * abs(printed["value"]) + printed["hi"] - printed["lo"]
        agree("the exported gain", exported[k], printed["value"], slack)
        agree("the module's gain", (ends[0] - ends[1])[k] / 2 / change, printed["value"], slack)
        agree("the forecast's gain", (paths[0] - paths[1])[..., k].median() / 2 / change, printed["value"], slack)


def rest_stays_at_rest(case: Case) -> None:
    """Seasons leave no rest, and the forecast must then follow the module."""
    times, columns = np.arange(30.0), len(case.rest)
    path = case.by_module(times, case.rest)[:, :columns].numpy()
    if not case.has_seasons:
        agree("the module at rest", path, [case.rest], 0.01 * case.size)
    forecast = case.posterior.predict(times, case.history(case.rest), inputs=case.inputs())
    outside = np.maximum(forecast.lo[:, :columns].numpy() - path, path - forecast.hi[:, :columns].numpy())
    agree("the forecast at rest", np.maximum(outside, 0), 0, 0.01 * case.size)


def one_posterior(case: Case) -> None:
    """A what-if at the estimates, the module's draws and the forecast, after a step from rest."""
    times, history, inputs = [0.0, 10.0, 25.0], case.history(case.rest), case.inputs(0.3)
    forecast, columns = case.posterior.predict(times, history, inputs=inputs), len(case.rest)
    estimates = {name: row["mean"] for name, row in case.result["delays"].items()}
    what_if = case.posterior.predict(times, history, inputs=inputs, set=estimates)
    with torch.no_grad():
        paths = case.posterior.to_module(draws=32)(torch.as_tensor(times), history, inputs)
    slack = 0.01 * case.size + float((forecast.hi - forecast.lo).max()) / 4
    agree("the what-if at the estimate", what_if.median, forecast.median, slack)
    agree("the module's draws", paths.median(1).values[:, :columns], forecast.median[:, :columns], slack)


def a_loaded_run_is_the_same(case: Case) -> None:
    from torchtide.posterior import store  # `save` would draw the figures too, which takes longer than all else

    with tempfile.TemporaryDirectory() as folder:
        store.save(case.posterior._run, Path(folder), False, {})
        loaded = torchtide.load(folder)
    if str(loaded) != str(case.posterior):
        raise Disagreement("the loaded run prints otherwise")
    agree("the loaded forecast", case.ahead(loaded).median, case.ahead(case.posterior).median, 1e-9 * case.size)


def its_model_file_forecasts_alike(case: Case) -> None:
    import yaml

    from torchtide.report.model_file import model_file

    if case.kind == "model file":
        return  # it is the file that was given
    model = yaml.safe_load(model_file(case.posterior._run))
    first, second = case.ahead(case.posterior), case.ahead(torchtide.fit(case.data, model=model, draws=_DRAWS))
    columns = len(case.start)
    width = float((first.hi - first.lo)[:, :columns].max())
    agree(
        "the refitted model.yaml", first.median[:, :columns], second.median[:, :columns], 0.05 * case.size + width / 2
    )


def a_record_has_one_name(case: Case) -> None:
    for name in (f"k[{name}]" for name in case.names):
        row = case.posterior.parameters[name]
        agree(f"{name} in the draws", case.posterior.draws[name].median(), row["mean"], row["sd"])
        agree(f"{name} in ArviZ", case.posterior.to_arviz().posterior[name].median(), row["mean"], row["sd"])


def its_own_record_as_new_samples_forecasts_alike(case: Case) -> None:
    recent = {name: column[0 if case.names else -100 :] for name, column in case.last.items()}
    first, second = case.ahead(case.posterior), case.ahead(case.posterior, after=recent)
    columns = len(case.start)
    width = float((second.hi - second.lo)[:, :columns].max())
    agree("after its own samples", first.median[:, :columns], second.median[:, :columns], 0.05 * case.size + width / 2)


def a_scan_rests_where_the_equation_does(case: Case) -> None:
    """At the fitted delay, or where there is none at the mean input."""
    values = {name: row["mean"] for name, row in case.result["delays"].items()} or case.inputs() or {}
    if not values:  # an unmeasured driver has taken the place of all links
        return
    steady, (name, value) = case.result["steady_states"][0], next(iter(values.items()))
    point = case.posterior.scan(name, [value], draws=1).to_dict()["points"][0]
    level, rate = next(iter(steady["state"].values()))["mean"], steady["growth_rate"]["mean"]
    if case.has_seasons:
        path = case.by_module(np.linspace(0, 2 * _SETTLED, 2000), case.rest)[1000:, 0]
        agree("the probability of a cycle", point["regimes"]["cycle"], 1, 0)
        agree("the scan's swing", [point[end]["mean"] for end in ("low", "high")], path.aminmax(), 0.02 * case.size)
        return
    agree("the probability of rest", point["regimes"]["steady"], 1, 0)
    agree("the scan's level", point["low"]["mean"], level, 1e-4 * case.size)
    agree("the scan's exponent", point["lyapunov"]["mean"], rate, 1e-3 * abs(rate))


def the_link_has_the_dead_time(case: Case) -> None:
    """Along a chain, the delays add and the signs multiply."""
    links = {(link["source"], link["target"]): link for link in case.posterior.links}
    for process in case.result["process"]:
        state, dead_time = process["state"], process["dead_time"]
        columns = "uay" if (case.kind, state) == ("chain of plants", "y") else ("u", state)
        route = [links[pair] for pair in itertools.pairwise(columns)]
        delay, sign = sum(link["delay"]["mean"] for link in route), np.prod([link["sign"] for link in route])
        agree("the link's delay", delay, dead_time["value"], 0.05 + dead_time["hi"] - dead_time["lo"])
        agree("the link's sign", sign, np.sign(process["gain"]["value"]), 0 if sign else 1)


def a_steady_delay_is_tracked_at_its_estimate(case: Case) -> None:
    if faults := [warning for warning in case.result["warnings"] if "along the record" in warning]:
        raise Disagreement(faults[0])
    for name, row in case.posterior.track().to_dict()["delays"].items() if case.result["delays"] else ():
        fitted = case.result["delays"][name]
        agree(f"the track of {name}", np.median(row["median"]), fitted["mean"], 0.1 + fitted["hi"] - fitted["lo"])


def a_design_and_an_update_agree_with_the_fit(case: Case) -> None:
    """No experiment tells more than there is to know, and samples that the fit predicts leave its forecast alone."""
    times = case.last["t"][-1] + np.arange(1.0, 21)
    design = case.posterior.design({"on": {"times": times, "inputs": case.inputs()}})
    (row,), half = design.to_table(), design.entropy / 2
    agree("the information", [row["about_equation"], row["blown_up"] + half], half, half + 1e-9)
    if case.names:  # each record has parameters of its own, which takes as long as the fit
        return
    levels = {name: np.full_like(times, level) for name, level in (case.inputs() or {}).items()}
    ahead = case.posterior.predict(times, inputs={name: (times, u) for name, u in levels.items()} or None)
    table = {"t": times} | dict(zip(case.posterior.states, ahead.median.T.numpy(), strict=False)) | levels
    updated = case.posterior.update({name: column[:2] for name, column in table.items()})
    columns, later = len(case.start), updated.predict(times[2:], inputs=case.inputs())
    slack = 0.05 * case.size + float((ahead.hi - ahead.lo)[:, :columns].max()) / 2
    agree("the updated forecast", later.median[:, :columns], ahead.median[2:, :columns], slack)


FACTS: tuple[Callable[[Case], None], ...] = (
    one_gain,
    rest_stays_at_rest,
    one_posterior,
    a_loaded_run_is_the_same,
    its_model_file_forecasts_alike,
    a_record_has_one_name,
    its_own_record_as_new_samples_forecasts_alike,
    a_scan_rests_where_the_equation_does,
    the_link_has_the_dead_time,
    a_steady_delay_is_tracked_at_its_estimate,
    a_design_and_an_update_agree_with_the_fit,
)


def disagreements(seed: int) -> tuple[str, list[str]]:
    """The case in words, and what failed, a crash included."""
    case, found = Case(seed), []
    for fact in FACTS:
        try:
            with warnings.catch_warnings(action="ignore"):
                fact(case)
        except Exception as error:
            found.append(f"{fact.__name__}: {type(error).__name__}: {error}")
    return case.words, found
