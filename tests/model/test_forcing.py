"""Model files under random forcing, with the features that no latent path can take. The records come from NumPy."""

import numpy as np
import pytest
import torch
from scipy import integrate
from scipy.signal import lfilter

import torchtide
from torchtide.engine.rollouts.forced_draws import draw
from torchtide.engine.rollouts.knots import Knots
from torchtide.methods.given import under_forcing

FINE, ROWS = 20, 120


def wander(rng, sd, time=2.0):
    memory = np.exp(-1 / FINE / time)
    return sd * (1 - memory**2) ** 0.5 * lfilter([1], [1, -memory], rng.standard_normal(ROWS * FINE))


def euler(rate, first, jumps=None):
    x = np.full(ROWS * FINE, float(first))
    for k in range(len(x) - 1):
        x[k + 1] = x[k] + (jumps or {}).get(k, 0.0) + rate(k, x[k] + (jumps or {}).get(k, 0.0)) / FINE
    return x[::FINE]


def with_doses(rng):
    push, amounts = wander(rng, 0.05), np.where(np.arange(ROWS) % 12 == 0, 10.0, np.nan)
    x = euler(lambda k, x: (push[k] - 0.15) * x, 0, {FINE * t + 50: 10.0 for t in range(0, ROWS, 12)})
    data = {"x": np.where(x > 0, x * np.exp(0.02 * rng.standard_normal(ROWS)), np.nan), "AMT": amounts}
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": [0.02, 1]}, "history": {"x": 0}}
    return data, model | {"doses": {"x": {"amount": "AMT", "lag": 2.5}}}, {"k": 0.15}


def with_a_start(rng):
    push = wander(rng, 0.04)
    x = euler(lambda k, x: (0.15 * (1 - x / 100) + push[k]) * x, 1)
    data = {"x": np.where(np.arange(ROWS) < 10, np.nan, x * np.exp(0.02 * rng.standard_normal(ROWS)))}
    model = {"equations": {"x": "r*x*(1 - x/K)"}, "parameters": {"r": [0.02, 1], "K": [20, 500]}, "history": {"x": 1}}
    return data, model | {"start": 0}, {"r": 0.15, "K": 100}


def lag_of_an_input(rng, delay):
    u, push = np.repeat(rng.uniform(0, 2, ROWS // 10), 10), wander(rng, 0.04)
    x = euler(lambda k, x: 0.25 * (u[max(k - round(delay[k // FINE] * FINE), 0) // FINE] - x) + push[k], u[0])
    model = {"equations": {"x": "k*(u_tau - x)"}, "parameters": {"k": [0.05, 1]}}
    return {"u": u, "x": x + 0.02 * rng.standard_normal(ROWS)}, model


def with_a_limit(rng):
    data, model = lag_of_an_input(rng, np.full(ROWS, 3.0))
    data["x"], model["parameters"]["tau"] = ["<0.6" if x < 0.6 else str(x) for x in data["x"]], [1, 8]
    return data, model, {"k": 0.25, "tau": 3}


def with_a_varying_delay(rng):
    flow = np.repeat([1.0, 1.5], ROWS // 2)
    data, model = lag_of_an_input(rng, 4.5 / flow)
    model["parameters"]["V"] = [1, 12]
    return data | {"flow": flow}, model | {"delays": {"tau": "V/flow"}}, {"k": 0.25, "V": 4.5}


MAKERS = (with_doses, with_a_start, with_a_limit, with_a_varying_delay)


@pytest.mark.parametrize("make", MAKERS)
def test_forcing_crosses_the_features_of_a_model_file(make):
    data, model, truth = make(np.random.default_rng(0))
    data["t"] = np.arange(float(ROWS))
    posterior = torchtide.fit(data, model=model, holdout=0.25, draws=200)
    result = posterior.to_dict()
    assert result["unexplained"]["x"] > 0 and "The intervals allow for it" in " ".join(str(posterior).split())
    for name, value in truth.items():
        assert abs(result["parameters"][name]["mean"] - value) < 3 * result["parameters"][name]["sd"] < 0.6 * value
    held = result["holdout"]["states"]["x"]
    assert held["coverage"] > 0.8 and held["leads"]["1"]["coverage"] > 0.8
    assert held["leads"]["1"]["rmse"] < held["rmse"]["model"]

    # Samples up to the same time tell the same of the state as the fit did.
    first, times = {name: column[:90] for name, column in data.items()}, [90.0, 91.0]
    own, again = posterior.predict(times), posterior.predict(times, after=first)
    assert ((own.median - again.median).abs() < (own.hi - own.lo) / 3).all()
    assert ((again.hi - again.lo) / (own.hi - own.lo)).log().abs().max() < 0.6


def test_the_sampler_under_forcing_matches_the_closed_form_of_a_linear_model(monkeypatch):
    rng, t, fits = np.random.default_rng(1), np.arange(30.0), []
    push = wander(rng, 0.3, 0.5)
    x = euler(lambda k, x: push[k] - 0.2 * x, 1)[:30] + 0.02 * rng.standard_normal(30)
    monkeypatch.setattr(under_forcing, "draw", lambda rng, fit, count: fits.append(fit) or draw(rng, fit, count))
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": [0.01, 1]}, "history": {"x": 1}, "start": 0}
    posterior = torchtide.fit({"t": t, "x": x}, model=model | {"observe": {"x": {"noise": "normal"}}})
    assert posterior.to_dict()["diagnostics"]["sampler"] == "importance" and fits[0].knots.is_relative == (False,)

    # The size of the forcing, its correlation time and the noise are integrated over draws of their priors.
    fine, rates = (np.arange(2900) + 0.5) / 100, np.geomspace(0.01, 1, 25)
    ends = np.log([[float(fits[0].knots.sds) / 2.5, 0.1, 1e-3 * x.std()], [float(fits[0].knots.sds) * 4, 30, x.std()]])
    sd, time, noise = np.exp(rng.uniform(*ends, (1000, 3))).T[..., None, None]
    hats, priors = (1 - abs(fine[:, None] - t)).clip(0), sd**2 * np.exp(-abs(t[:, None] - t) / time)

    def density(k):
        response, errors = (np.exp(-k * (t[:, None] - fine)) * (fine < t[:, None])) @ hats / 100, x - np.exp(-k * t)
        covariances = response @ priors @ response.T + noise**2 * np.eye(30)
        costs = np.linalg.solve(covariances, errors[None, :, None])[..., 0] @ errors + np.linalg.slogdet(covariances)[1]
        return np.exp(-costs / 2) @ noise.ravel() ** 0.5

    below, levels = (
        integrate.cumulative_trapezoid([*map(density, rates)], initial=0),
        np.array([0.025, 0.25, 0.5, 0.75, 0.975]),
    )
    found = np.interp(np.quantile(posterior.draws["k"], levels), rates, below / below[-1])
    assert (abs(found - levels) < 2 * np.sqrt(levels * (1 - levels) / 48)).all()  # for 48 draws of the variances


def test_a_state_that_only_the_forcing_moves_gets_forcing():
    rng = np.random.default_rng(0)
    push = wander(rng, 0.3, 0.5)
    record = {"t": np.arange(60.0), "x": euler(lambda k, x: push[k] - 0.3 * x, 0)[:60] + 0.02 * rng.standard_normal(60)}
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": [0.01, 2]}, "history": {"x": 0}, "start": 0}
    result = torchtide.fit(record, model=model, draws=100).to_dict()
    assert result["unexplained"]["x"] > 0.1 and result["parameters"]["k"]["lo"] < 0.3 < result["parameters"]["k"]["hi"]


def test_knots_have_the_covariance_of_their_process():
    knots = Knots((0,), (False,), torch.tensor([2.0]).double(), 0.6, 1, 5, 1.0)
    values = knots.values(shocks := torch.eye(5).double())
    assert np.allclose(values[:, 0, 0].T @ values[:, 0, 0], 4 * 0.6 ** np.abs(np.arange(5)[:, None] - np.arange(5)))
    assert torch.allclose(knots.shocks(values), shocks)


def test_records_too_short_for_forcing_get_a_warning():
    t = np.tile(np.arange(6.0), 10)
    x = np.exp(-(t**2) / 8) + 0.005 * np.random.default_rng(0).standard_normal(60)
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": [0.1, 2]}, "history": {"x": 1}, "start": 0}
    fitted = torchtide.fit({"id": np.repeat(np.arange(10), 6), "t": t, "x": x}, record="id", model=model, draws=50)
    assert "Random forcing was not weighed for this model, since no record has 8 rows." in " ".join(fitted.warnings)
