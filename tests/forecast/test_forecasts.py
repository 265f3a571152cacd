from dataclasses import replace

import pytest
import torch
from torch import nn

import torchtide
from helpers import clean, grid, normal, record, selected, sparse_library, within_four_sds
from torchtide import InputError
from torchtide.systems import SYSTEMS


def inside(forecast, truth, widen=1.0):
    """The share of true values in the band. One run's errors are all correlated, so tests widen it."""
    return float(((truth - forecast.median).abs() <= widen * (forecast.hi - forecast.lo) / 2).double().mean())


@pytest.mark.parametrize(("times", "history"), [(grid(20, 30, 51), None), (grid(0.1, 20, 100), -1.0)])
def test_bands_are_narrow_and_hold_the_true_path(exponential, times, history):
    forecast, truth = exponential.predict(times, history), SYSTEMS["exponential"].solve(times, history and [history])
    assert inside(forecast, truth, 1.7) > 0.95
    assert (forecast.hi - forecast.lo).median() < 0.02 * clean("exponential")[1].std() * 9
    assert (forecast.blown_up, forecast.informative_until) == (0, None)


def test_the_band_of_a_measurement_adds_the_noise(exponential):
    forecast = exponential.predict(grid(20, 22, 20), measurement=True)
    assert float((forecast.measured_hi - forecast.measured_lo).mean()) == pytest.approx(
        2 * 1.96 * exponential.to_dict()["noise"]["x"], rel=0.05
    )


def test_a_chaotic_forecast_says_when_it_stops_being_informative():
    posterior = torchtide.fit(*record("mackey-glass-20")[:2], **sparse_library("mackey-glass-20"))
    assert 1100 < posterior.predict(grid(1000, 2500, 300), draws=100).informative_until < 2500


def test_unexplained_forcing_widens_the_band_as_theory_says():
    states = normal(0, 3000)
    for step in range(1, len(states)):
        states[step] += 0.9 * states[step - 1]
    forecast = torchtide.fit(None, states, terms=["x"]).predict(2999 + grid(1, 60, 60))
    exact = 2 * 1.96 * ((1 - 0.81 ** grid(1, 60, 60)) / 0.19).sqrt()
    torch.testing.assert_close((forecast.hi - forecast.lo)[:, 0], exact, rtol=0.2, atol=0)


def test_draws_that_blow_up_are_counted_and_stay_in_the_band(exponential):
    run = exponential._run
    weights = run.draws.weights.clone()
    weights[:100, 0, exponential.terms.index("x**2")] = 5
    forecast = torchtide.Posterior(replace(run, draws=replace(run.draws, weights=weights))).predict(grid(0, 5, 11), 1.0)
    assert forecast.blown_up == 100 and forecast.hi[-1] == torch.inf and forecast.median.isfinite().all()
    assert "100 of 1000" in forecast.warnings[0]


@pytest.mark.parametrize("form", ["function", "file"])
def test_future_inputs_come_from_a_function_or_a_file(driven, form, tmp_path):
    system, times = SYSTEMS["dead-time"], grid(100, 120, 401)
    (tmp_path / "u.csv").write_text(
        "t,u\n" + "\n".join(f"{t},{u}" for t, u in zip(times, system.inputs["u"](times + 10), strict=True))
    )
    forecast = driven.predict(
        times, inputs={"u": lambda t: system.inputs["u"](t + 10)} if form == "function" else tmp_path / "u.csv"
    )
    assert inside(forecast, system.solve(times + 10), 2) > 0.95 and not forecast.warnings
    assert "stay at their last values" in driven.predict(times, draws=20).warnings[0]


def test_a_linear_process_is_given_as_gain_time_constant_and_dead_time(driven):
    (model,) = driven.to_dict()["process"]
    assert [model[key]["value"] for key in ("gain", "time_constant", "dead_time")] == pytest.approx(
        [3, 2, 2.3], rel=0.02
    )
    assert "dead time" in str(driven)


def test_a_forecast_past_the_limit_is_refused(exponential):
    with pytest.raises(InputError, match="limit"):
        exponential.predict([21.0, 1e12])


def test_holdout_beats_the_naive_forecasts_and_covers():
    score = torchtide.fit(*record("mackey-glass-20")[:2], holdout=0.1, **sparse_library("mackey-glass-20")).to_dict()[
        "holdout"
    ]["states"]["x"]
    errors = score["rmse"]
    assert errors.pop("model") < 0.5 * min(errors.values()) and 0.9 < score["coverage"] <= 1


def test_the_module_trains_its_weights_and_delay_and_survives_state_dict(exponential):
    module, (times, truth, _) = exponential.to_module(), clean("exponential")
    with torch.no_grad():
        module.weights *= 1.1
        module.delays += 0.1
    optimizer = torch.optim.LBFGS(
        module.parameters(), max_iter=40, line_search_fn="strong_wolfe", tolerance_change=1e-14
    )

    def loss():
        optimizer.zero_grad()
        value = (module(times[:400:10], 1.0, step=0.1) - truth[:400:10]).square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    fresh = exponential.to_module()
    fresh.load_state_dict(module.state_dict())
    assert [*fresh.weights.tolist(), *fresh.delays.tolist()] == pytest.approx([10, -1, 1], rel=1e-3)


def test_a_function_or_a_network_can_be_a_term_and_a_saved_run_asks_for_it(tmp_path):
    def feedback(x_tau):
        return torch.exp(-x_tau)

    net = nn.Sequential(nn.Linear(2, 1), nn.Tanh())
    net[0].weight.data[:], net[0].bias.data[:] = 0.3, 0.0
    posterior = torchtide.fit(
        *record("exponential")[:2], terms=["x", feedback, net], delay_range=(0.5, 2), out=tmp_path
    )
    assert set(selected(posterior)) == {"x", "feedback(x_tau)"} and within_four_sds(
        selected(posterior)["feedback(x_tau)"], 10
    )
    with pytest.raises(InputError, match="functions="):
        torchtide.load(tmp_path).predict([21.0])
    loaded = torchtide.load(tmp_path, functions={"feedback": feedback, "net2": net})
    assert torch.equal(loaded.predict([21.0]).median, posterior.predict([21.0]).median)


def test_a_sure_forecast_is_drawn_whole_beyond_the_range_of_the_data(exponential):
    forecast = exponential.predict(grid(0, 5, 101), history=-1.0, draws=50)
    drawn = next(line for line in exponential.plot_forecast(forecast).axes[0].lines if "median" in line.get_label())
    assert forecast.median.max() > 15 and drawn.get_ydata().tolist() == forecast.median[:, 0].tolist()
