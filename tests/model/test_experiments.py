"""Doses, limits, sums, long tables and populations, against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchtide
from torchtide.config import make_settings
from torchtide.data.limits import limit_names
from torchtide.data.records import Dataset, Record
from torchtide.data.sources import load_data
from torchtide.engine.rollouts.likelihood import Law, Likelihood
from torchtide.model.model import Reading
from torchtide.terms.tree import variable

HOURS = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
ORAL = {
    "equations": {"gut": "-ka*gut", "body": "ka*gut - k*body"},
    "doses": {"gut": {"amount": "amt", "lag": "tlag"}},
    "history": {"body": 0},
    "parameters": {"ka": [0.6, 5], "k": [0.03, 0.5], "V": [1, 100], "tlag": [0.1, 2]},
    "observe": {"c": {"mean": "body/V"}},
}
DECAY = {"equations": {"a": "-k*a"}, "parameters": {"k": [0.01, 3]}, "history": {"a": 5}}


def bateman(t, volume=10.0, lag=0.7):
    late = np.maximum(t - lag, 0)
    return 100 / volume * 1.2 / (1.2 - 0.25) * (np.exp(-0.25 * late) - np.exp(-1.2 * late))


def narrow_and_within_3_5_sds(row, truth, widest):
    return abs(row["mean"] - truth) < 3.5 * row["sd"] and row["sd"] < widest * truth


def scattered(values, sd, seed=0):
    return values * np.exp(sd * np.random.default_rng(seed).standard_normal(np.shape(values)))


def test_two_doses_with_a_lag_and_a_detection_limit(tmp_path):
    t = np.concatenate([HOURS, 26 + HOURS])
    cells = [f"{c:.4f}" if c > 0.3 else "<0.3" for c in scattered(bateman(t) + bateman(t - 26), 0.04)]
    table = {"t": t, "amt": 100 * np.isin(t, (0, 26)), "c": cells}
    torchtide.fit(table, model=ORAL, out=tmp_path)
    posterior = torchtide.load(tmp_path)
    assert all(
        narrow_and_within_3_5_sds(posterior.parameters[n], v, 0.15)
        for n, v in {"ka": 1.2, "k": 0.25, "V": 10, "tlag": 0.7}.items()
    )
    assert posterior.predict([3.0, 29.0], record=1).median[:, 0].tolist() == pytest.approx([bateman(3.0)] * 2, rel=0.06)
    with pytest.raises(torchtide.InputError, match="limits, which the paper's method cannot use"):
        torchtide.fit({"t": t, "c": cells}, method="paper")


@pytest.mark.parametrize("empty_row", [True, False])
def test_the_clock_starts_before_the_first_measurement(empty_row):
    t = np.arange(0.0, 9)
    table = {"t": t, "a": np.where(t > 0, scattered(5 * np.exp(-0.3 * t), 0.02), np.nan)}
    table, model = (table, DECAY) if empty_row else ({k: v[1:] for k, v in table.items()}, DECAY | {"start": 0})
    assert narrow_and_within_3_5_sds(torchtide.fit(table, model=model).parameters["k"], 0.3, 0.02)


def test_sums_with_known_sds_in_a_long_table():
    t, rng = np.arange(1.0, 9), np.random.default_rng(0)
    values = np.concatenate([5 * np.exp(-0.3 * t), 5 / 0.3 * np.expm1(0.3) * np.exp(-0.3 * t)])
    table = {
        "what": ["a"] * 8 + ["total"] * 8,
        "t": [*t, *t],
        "y": values + 0.05 * rng.standard_normal(16),
        "s": [0.05] * 16,
    }
    model = DECAY | {"start": 0, "observe": {"a": {"sd": "s"}, "total": {"mean": "a", "sum": True, "sd": 0.05}}}
    row = torchtide.fit(table, long=["what", "y"], model=model).parameters["k"]
    slopes = np.concatenate([-t * values[:8], (1 / -np.expm1(-0.3) - 1 / 0.3 - t) * values[8:]])
    assert narrow_and_within_3_5_sds(row, 0.3, 0.02) and row["sd"] == pytest.approx(
        0.05 / np.linalg.norm(slopes), rel=0.12
    )


def read(table, **settings):
    return load_data(table, None, None, make_settings(settings))


def test_a_row_that_lacks_its_name_is_not_lost_in_silence():
    table = {"t": HOURS, "kind": np.where(HOURS == 3, np.nan, 1), "y": bateman(HOURS) + 1}
    data = read(table, long=["kind", "y"])
    assert data.states == ("y1",) and "Left out 1 value(s) of y with no kind." in data.notes
    with pytest.raises(torchtide.InputError, match="kind of .* is empty"):
        read(table | {"kind": np.nan * HOURS}, long=["kind", "y"])


def test_a_dose_with_no_time_is_refused():
    table = {"t": np.where(HOURS == 8, np.nan, HOURS), "amt": 100 * np.isin(HOURS, (0, 8)), "c": bateman(HOURS)}
    with pytest.raises(torchtide.InputError, match="dose in row 10 of the table has no time"):
        torchtide.fit(table, model=ORAL)
    with pytest.raises(torchtide.InputError, match="dose in row 10 of arrays has no time"):
        torchtide.fit(table.pop("t"), table, model=ORAL)


def test_a_record_may_be_named_in_its_first_row_only():
    table = {"id": [*"a", *[""] * 12, *"b", *[""] * 12], "t": np.tile(HOURS, 2), "c": np.tile(bateman(HOURS), 2)}
    data = read(table, record="id")
    assert data.record_labels == ("a", "b") and [len(record.times) for record in data.records] == [13, 13]
    data = read(table | {"id": [*"a" * 13, *[""] * 13]}, record="id")
    assert "Took the 13 row(s) with no id for a record of their own." in data.notes


def test_a_rate_too_fast_for_the_first_step_is_not_held_back(monkeypatch):
    for name in ("_SWEEPS", "_MOST_SWEEPS"):  # the mode is what matters here
        monkeypatch.setattr(f"torchtide.engine.rollouts.metropolis.{name}", 12)
    hours, rates = np.array([0, 0.1, 0.25, 0.5, 1, 4, 48]), np.array([3.5, 4.0, 4.5, 5.0])[:, None]
    level = 10 * rates / (rates - 0.05) * (np.exp(-0.05 * hours) - np.exp(-rates * hours))
    table = {"id": np.arange(4).repeat(7), "t": np.tile(hours, 4), "amt": 100 * (np.tile(hours, 4) == 0)}
    model = ORAL | {"parameters": {"ka": [0.3, 10], "k": 0.05, "V": 10, "tlag": 0}, "population": ["ka"]}
    posterior = torchtide.fit(table | {"c": scattered(level, 0.01).flatten()}, record="id", model=model)
    assert [posterior.parameters[f"ka[{k}]"]["mean"] for k in range(4)] == pytest.approx(rates[:, 0], rel=0.04)


def test_a_population_with_a_covariate():
    rng, count = np.random.default_rng(1), 14
    weights, own = rng.uniform(50, 100, count), 0.25 * rng.standard_normal(count)
    rows = scattered(
        np.array([5 * np.exp(-0.3 * np.exp(e) * w / 70 * HOURS[:9]) for w, e in zip(weights, own, strict=True)]), 0.02
    )
    table = {"id": np.repeat([f"s{k}" for k in range(count)], 9), "t": np.tile(HOURS[:9], count), "a": rows.ravel()}
    model = DECAY | {"equations": {"a": "-k*wt/70*a"}, "population": ["k"]}
    posterior = torchtide.fit(table | {"wt": np.repeat(weights, 9)}, record="id", model=model)
    result = posterior.to_dict()
    # Each subject is known almost exactly, so the population's posterior is that of a normal sample.
    assert result["parameters"]["k"]["mean"] == pytest.approx(0.3 * np.exp(own.mean()), rel=0.02)
    assert result["parameters"]["k"]["sd"] / 0.3 == pytest.approx(own.std(ddof=1) / count**0.5, rel=0.3)
    assert result["between"]["k"]["mean"] == pytest.approx(own.std(ddof=1), rel=0.12)
    assert (
        narrow_and_within_3_5_sds(result["parameters"]["k[s3]"], 0.3 * np.exp(own[3]), 0.03)
        and "wt" not in result["parameters"]
    )
    named, new = (posterior.predict([4.0], record=name) for name in ("s3", "new"))
    assert float(named.median) == pytest.approx(rows[3, 7], rel=0.06) and new.hi - new.lo > 5 * (named.hi - named.lo)


def test_a_model_with_no_state():
    t = np.arange(60.0)
    table = {"t": t, "u": np.exp(-((t - 20) ** 2) / 40), "y": 0.4 * np.exp(-((t - 26.5) ** 2) / 40)}
    table["y"] += 0.005 * np.random.default_rng(0).standard_normal(60)
    model = {"parameters": {"share": [0.05, 1], "tau": [1, 15]}, "observe": {"y": {"mean": "share*u_tau"}}}
    posterior = torchtide.fit(table, model=model)
    assert narrow_and_within_3_5_sds(posterior.delays["tau"], 6.5, 0.02) and "/dt" not in str(posterior)


@pytest.mark.parametrize(("mean", "gain", "shift"), [("x", 1, 0), ("3 + 20*x", 20, 3)])
def test_forcing_where_a_column_is_a_function_of_its_state(mean, gain, shift):
    rng, x = np.random.default_rng(3), [0.0] * 11
    for kick in rng.standard_normal(2000) * 0.1**0.5:
        x.append(x[-1] + 0.1 * (-0.3 * x[-1] - 0.8 * x[-11]) + kick)
    table = {"t": np.arange(300) * 0.5, "y": shift + gain * (np.array(x[-1500::5]) + 0.1 * rng.standard_normal(300))}
    parameters = {"a": [0.03, 3], "b": [0.03, 3], "tau": [0.3, 3]}
    model = {"equations": {"x": "-a*x - b*x_tau"}, "parameters": parameters, "observe": {"y": {"mean": mean}}}
    posterior = torchtide.fit(table, model=model)
    assert posterior.to_dict()["engine"] == "path" and narrow_and_within_3_5_sds(posterior.delays["tau"], 1.05, 0.3)
    far = posterior.predict([180.0])
    assert float(far.hi - far.lo) == pytest.approx(3.92 * table["y"].std(), rel=0.35)


def test_a_stiff_model_file():
    t = np.linspace(0, 10, 25)
    model = {
        "equations": {"a": "-k*b", "b": "5000*(a - b)"},
        "parameters": {"k": [0.05, 3]},
        "history": {"a": 2, "b": 0},
    }
    posterior = torchtide.fit({"t": t, "a": scattered(2 * np.exp(-0.5 * t), 0.03)}, model=model, draws=100)
    assert posterior.to_dict()["stiff"] and narrow_and_within_3_5_sds(posterior.parameters["k"], 0.5, 0.01)
    assert float(posterior.predict([12.0]).median) == pytest.approx(2 * np.exp(-6), rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose": {}}, "did you mean doses"),
        ({"doses": {"gut": {"amount": "amtt"}}, "parameters": {}}, "amtt, which is no column: did you mean amt"),
        ({"doses": {"gut": {"amount": "amt", "lagg": 1}}}, "did you mean lag"),
        ({"population": ["kaa"]}, "did you mean ka"),
        ({"population": ["ka"]}, "needs several records"),
        ({"start": "soon"}, "start must be a number"),
        ({"observe": {"c": {"mean": "body/V", "sd": -1}}}, "sd must be a positive"),
    ],
)
def test_a_slip_is_named(change, message):
    with pytest.raises(torchtide.InputError, match=message):
        torchtide.fit({"t": HOURS, "amt": 100 * (HOURS == 0), "c": bateman(HOURS)}, model=ORAL | change)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("normal", stats.norm(2, 0.3)),
        ("student", stats.t(4, 2, 0.3)),
        ("lognormal", stats.lognorm(0.3, scale=2)),
        ("combined", stats.norm(2, 0.3 * np.hypot(2, 1.5))),
    ],
)
def test_densities_tails_and_their_slopes(law, reference):
    rows = [[1.2, -np.inf, np.inf], [np.nan, -np.inf, 1.5], [np.nan, 2.9, np.inf], [np.nan, 1, 1.5], [np.nan, 3, 3.2]]
    table = torch.tensor(rows, dtype=torch.float64)
    record = Record(table.new_tensor(range(5)), table[:, :1], table[:, :0], table[:, 1:])
    likelihood = Likelihood(Dataset((record,), ("x",), annotations=limit_names("x")), Reading("x", variable("x"), law))
    own = Law(law, 1.5 * (law == "combined"))
    means, scale = torch.full((1, 5), 2.0).double().requires_grad_(), torch.tensor([[0.3]], dtype=torch.float64)
    found = likelihood.log_densities(own, means, scale)
    closed = reference.cdf(1.5) - reference.cdf(1), reference.sf(3) - reference.sf(3.2)
    assert found[0].tolist() == pytest.approx(
        [reference.logpdf(1.2), reference.logcdf(1.5), reference.logsf(2.9), *np.log(closed)], rel=1e-5
    )
    root, residual = likelihood.linearised(own, means.detach(), scale)
    torch.testing.assert_close(root * residual, torch.autograd.grad(found.sum(), means)[0], rtol=1e-3, atol=0)


def test_a_column_in_another_case_is_pointed_out():
    table = {"t": HOURS, "AMT": 100 * (HOURS == 0), "WT": 70 + 0 * HOURS, "a": scattered(5 * np.exp(-HOURS / 9), 0.02)}
    with pytest.raises(torchtide.InputError, match="did you mean AMT"):
        torchtide.fit(table, states="a", model=DECAY | {"doses": {"a": {"amount": "amt"}}})
    posterior = torchtide.fit(table, states="a", model=DECAY | {"equations": {"a": "-k*wt*a"}, "parameters": {"k": 1}})
    assert any("did you mean WT" in warning for warning in posterior.warnings)


def test_windows_of_several_lengths_go_with_a_sum():
    def area(first, last):
        return 5 / 0.3 * (np.exp(-0.3 * first) - np.exp(-0.3 * last))

    t = np.arange(1.0, 13)
    true = {"short": area(t - 0.25, t) / 0.25, "long": area(t - 0.75, t) / 0.75, "total": area(t - 1, t)}
    observe = {"short": {"window": 0.25}, "long": {"window": 0.75}, "total": {"sum": True}}
    model = DECAY | {"start": 0, "observe": {name: keys | {"mean": "a"} for name, keys in observe.items()}}
    table = {"t": t} | {name: scattered(true[name], 0.01, seed) for seed, name in enumerate(true)}
    posterior = torchtide.fit(table, model=model, draws=100)
    assert narrow_and_within_3_5_sds(posterior.parameters["k"], 0.3, 0.01)
    expected = [area(13.75, 14) / 0.25, area(13.25, 14) / 0.75, area(13, 14)]
    assert posterior.predict([14.0]).median[0, :3].tolist() == pytest.approx(expected, rel=0.02)
