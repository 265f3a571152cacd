"""A fit on samples that it has not seen."""

import numpy as np
import pytest
from scipy import signal
from scipy.signal import lfilter

import torchtide
from torchtide import InputError

DEAD_TIME, NOISE = 4, 0.03


def logged(seed, rows=400, dead_time=DEAD_TIME, start=0.0):
    """A plant of second order under a wandering disturbance. Its input is held over each sample."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows), 10)[: rows + 100]
    above, below, _ = signal.cont2discrete(([2], [24, 11, 1]), 1)
    y = signal.lfilter(np.r_[np.zeros(dead_time), above[0]], below, u)
    y += signal.lfilter([0.02], [1, -0.95], rng.standard_normal(len(u))) + NOISE * rng.standard_normal(len(u))
    return {"t": start + np.arange(float(rows)), "u": u[100:], "y": y[100:]}


def rows_of(record, part):
    return {name: column[part] for name, column in record.items()}


@pytest.fixture(scope="module")
def plant():
    return torchtide.fit(logged(0, 600), inputs=["u"], draws=300)


def test_a_forecast_goes_on_from_patchy_new_samples_on_their_clock(plant):
    inside, errors = [], []
    for seed in range(1, 9):
        record = logged(seed, 100, start=5000.0)
        recent, later = rows_of(record, slice(80)), rows_of(record, slice(80, None))
        recent["y"] = np.where(np.arange(80) % 5 == 2, np.nan, recent["y"])
        forecast = plant.predict(later["t"], after=recent, inputs=record, measurement=True)
        low, high = forecast.measured_lo[:, 0].numpy(), forecast.measured_hi[:, 0].numpy()
        inside.append((low < later["y"]) & (later["y"] < high))
        errors.append(forecast.median[0, 0].item() - later["y"][0])
    assert np.mean(inside) > 0.85 and np.sqrt(np.mean(np.square(errors))) < 2 * NOISE


def test_a_right_model_holds_and_a_wrong_dead_time_does_not(plant):
    right = plant.validate(logged(1), leads=[1, 10]).to_dict()
    scores = right["states"]["y"]
    assert right["holds"] and scores["fit"] > 80 and scores["leads"]["1"]["rmse"] < scores["leads"]["10"]["rmse"]
    assert scores["leads"]["1"]["coverage"] == pytest.approx(0.95, abs=0.04)
    assert scores["leads"]["10"]["last_value"] == pytest.approx(
        np.std(logged(1)["y"][10:] - logged(1)["y"][:-10]), rel=0.1
    )
    wrong = plant.validate(logged(1, dead_time=DEAD_TIME + 3), leads=[1]).to_dict()
    assert not wrong["holds"] and max(wrong["states"]["y"]["white"], wrong["states"]["y"]["independent"]["u"]) < 0.001


def test_the_commands_take_a_new_file(plant, run_cli, tmp_path):
    plant.save(tmp_path / "run")
    record = logged(2, 120, start=900.0)
    np.savetxt(tmp_path / "new.csv", np.column_stack([*record.values()]), delimiter=",", header="t,u,y", comments="")
    code, printed, _ = run_cli("validate", "run", "new.csv", "--leads", 1, 10, "--out", "page.html")
    assert code == 0 and "The model holds" in printed and "<img" in (tmp_path / "page.html").read_text()
    assert run_cli("predict", "run", "--after", "new.csv", "--until", 1025, "--out", "ahead.csv")[0] == 0
    ahead = np.genfromtxt(tmp_path / "ahead.csv", delimiter=",", names=True)
    assert ahead["t"][0] == 1019 and ahead["y"][0] == pytest.approx(record["y"][-1], abs=3 * NOISE)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda record: {"t": record["t"], "y": record["y"]}, "column.*u|u.*column"),
        (lambda record: record | {"t": record["t"] * 3600}, "unit"),
        (lambda record: rows_of(record, slice(2)), "few"),
    ],
)
def test_a_new_record_that_cannot_be_used_says_why(plant, change, cause):
    with pytest.raises(InputError, match=cause):
        plant.validate(change(logged(3)), leads=[10])


def test_exported_draws_carry_the_doubt_about_the_gain(plant):
    gains, printed = [system.dcgain() for system in plant.to_control(draws=60)], plant.to_dict()["process"][0]["gain"]
    assert np.median(gains) == pytest.approx(2, rel=0.05)
    assert 4 * np.std(gains) == pytest.approx(printed["hi"] - printed["lo"], rel=0.5)


def test_a_batch_of_inputs_gives_a_batch_of_responses(plant):
    times, levels = np.arange(100.0), np.array([0.2, 0.5, -0.8])
    inputs = {"u": (times, (times[:, None] > 0) * levels)}
    assert plant.to_module()(times, 0.0, inputs)[-1, :, 0].tolist() == pytest.approx(2 * levels, abs=0.08)
    assert plant.predict(times, 0.0, inputs=inputs).paths.shape == (100, 3, 1)
    # A single draw carries the whole disturbance, so each trajectory is judged by its median over many.
    ends = plant.predict(times, 0.0, inputs=inputs, draws=300).paths[-1, :, 0].view(-1, 3).median(0).values
    assert ends.tolist() == pytest.approx(2 * levels, abs=0.08)


def test_a_hold_out_is_scored_by_lead():
    leads = torchtide.fit(logged(4), inputs=["u"], holdout=0.3, draws=200).to_dict()["holdout"]["states"]["y"]["leads"]
    assert leads["1"]["rmse"] < 2 * NOISE and all(score["rmse"] < score["last_value"] for score in leads.values())


def test_a_new_subject_shows_its_own_rate_in_a_few_samples():
    rng, times = np.random.default_rng(0), np.arange(8.0)
    rates = 0.3 * np.exp(0.4 * rng.standard_normal(12))
    table = {"id": np.repeat(np.arange(12), 8), "t": np.tile(times, 12)}
    table["x"] = (10 * np.exp(-rates[:, None] * times + 0.03 * rng.standard_normal((12, 8)))).ravel()
    model = {
        "equations": {"x": "-k*x"},
        "parameters": {"k": [0.02, 2]},
        "history": {"x": 10},
        "observe": {"x": {"noise": "lognormal"}},
        "population": ["k"],
    }
    posterior = torchtide.fit(table, record="id", model=model, draws=300)
    forecast = posterior.predict([7.0], after={"t": times[:4], "x": 10 * np.exp(-0.55 * times[:4])})
    assert forecast.lo.item() < 10 * np.exp(-0.55 * 7) < forecast.hi.item() < 1.6 * forecast.lo.item()


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_new_samples_that_are_ten_times_too_small_get_a_warning(level):
    rng = np.random.default_rng(0)
    x = level + lfilter([0.3], [1, -0.8], rng.standard_normal(360)) + 0.05 * rng.standard_normal(360)
    posterior = torchtide.fit({"t": np.arange(300), "x": x[:300]}, terms=["1", "x"], draws=100)
    assert not posterior.predict([361], after={"t": np.arange(300, 360), "x": x[300:]}).warnings
    with pytest.warns(UserWarning, match="same unit"):
        posterior.predict([361], after={"t": np.arange(300, 360), "x": x[300:] / 10})


@pytest.mark.parametrize(("row", "value"), [(88, 500), (97, 50)])
def test_a_wild_input_among_the_new_samples_is_named_and_moves_no_forecast(plant, row, value):
    new, ahead = logged(1, 100), {"times": [101.0, 110], "inputs": {"u": 0.0}, "draws": 50}
    with pytest.warns(torchtide.errors.UnusedDataWarning, match=f"input u is {value} at {row},") as said:
        forecast = plant.predict(after=new | {"u": np.where(np.arange(100) == row, value, new["u"])}, **ahead)
    assert len(said) == 1
    assert forecast.median.numpy() == pytest.approx(plant.predict(after=new, **ahead).median.numpy(), abs=0.02)
