import math

import numpy as np
import pytest
import torch
from scipy.special import lambertw

import torchtide
from helpers import grid, record, tensor
from torchtide import InputError
from torchtide.analysis.roots import critical_delays, leading_roots
from torchtide.system.linear import Linear
from torchtide.systems import SYSTEMS


def linear(slopes, delays, spreads=None):
    """`slopes` are matrices, that of the present first."""
    delays = tensor([[0, *delays]])
    return Linear(tensor([slopes]), delays, tensor([[0, *spreads]]) if spreads else 0 * delays)


@pytest.mark.parametrize(("gain", "delay"), [(0.3, 0.5), (1.0, 1.0), (2.0, 3.0), (50.0, 0.1), (0.01, 900.0)])
def test_delayed_feedback_has_lamberts_root_and_its_known_critical_delay(gain, delay):
    model = linear([[[0.0]], [[-gain]]], [delay])
    assert complex(leading_roots(model)) == pytest.approx(lambertw(-gain * delay) / delay, rel=1e-8)
    assert float(critical_delays(model)) == pytest.approx(math.pi / (2 * gain), rel=1e-8)


def test_there_is_no_critical_delay_where_decay_outweighs_feedback():
    assert critical_delays(linear([[[-2.0]], [[-1.0]]], [1.0])) is None


@pytest.mark.parametrize(
    "model",
    [
        linear([[[-0.3, 0.0], [0.8, -0.4]], [[0.0, -0.9], [0.0, 0.0]]], [2.0]),
        linear([[[-0.1]], [[-0.7]], [[-0.4]]], [1.0, 2.7]),
        linear([[[0.0]], [[-1.0]]], [1.7], [0.6]),
    ],
    ids=["two states", "two delays", "spread"],
)
def test_the_leading_root_is_the_growth_of_a_long_rollout(model):
    slopes, root = model.slopes[0], complex(leading_roots(model))
    delays = [
        torchtide.Spread(d, s) if s else d for d, s in zip(model.delays[0, 1:], model.spreads[0, 1:], strict=True)
    ]
    period = 2 * math.pi / root.imag
    times = torch.cat([tensor([0.0]), 40 + period * grid(0, 2, 3)])

    def rate(t, x, past):
        return slopes[0] @ x + (slopes[1:] @ past[..., None]).sum(0)[:, 0]

    path = torchtide.ddeint(rate, torch.ones_like(slopes[0, 0]), times, delays, step=0.1)[1:, 0]
    assert (path[1:] / path[:-1]).tolist() == pytest.approx([math.exp(root.real * period)] * 2, rel=1e-3)


@pytest.fixture(scope="module")
def hutchinson():
    return torchtide.fit(*record("hutchinson")[:2], terms=["x", "x*x_tau"], delay_range=(0.2, 3))


def test_a_result_says_where_it_rests_and_which_delay_would_calm_it(hutchinson):
    rest, extinct = hutchinson.to_dict()["steady_states"]
    assert rest["state"]["x"]["mean"] == pytest.approx(1, abs=0.02) and extinct["state"]["x"]["mean"] == 0
    assert rest["probability_stable"] == extinct["probability_stable"] == 0 and extinct["period"] is None
    assert abs(rest["critical_delay"]["mean"] - math.pi / 3.6) < 4 * rest["critical_delay"]["sd"] < 0.02
    assert "would be stable with tau under 0.87" in " ".join(str(hutchinson).split())


def test_what_if_the_delay_were_shorter(hutchinson):
    times = grid(0, 12, 25)
    truth = torchtide.ddeint(lambda t, x, past: 1.8 * x * (1 - past[0]), tensor([0.5]), times, [0.5])
    torch.testing.assert_close(hutchinson.predict(times, 0.5, set={"tau": 0.5}).median, truth, rtol=0.02, atol=0)
    with pytest.raises(InputError, match="did you mean tau"):
        hutchinson.predict(times, 0.5, set={"tao": 1})


def test_a_continuum_of_steady_states_is_named():
    times = grid(0, 4, 60)
    flowing = torch.stack([(-times).exp(), 1 - (-times).exp()], 1) + 0.01 * (7e3 * times**2).sin()[:, None]
    model = {"equations": {"x": "-k*x", "y": "k*x"}, "parameters": {"k": [0.1, 5]}}
    result = torchtide.fit(times, flowing, model=model).to_dict()
    assert result["steady_states"] == [] and "continuum" in result["steady_note"]


def test_the_exported_plant_steps_as_the_forecast_does(driven):
    import control

    times = grid(0, 20, 401)
    stepped = driven.predict(times, 0.0, inputs={"u": lambda t: (t >= 0).double()}).median[:, 0]
    response = control.step_response(driven.to_control(), times.numpy()).outputs
    assert np.abs(response - stepped.numpy()).max() < 0.02 * float(stepped[-1])
    assert control.dcgain(driven.to_control(order=3)) == pytest.approx(
        SYSTEMS["dead-time"].equations["x"]["u_tau"] / 0.5, rel=0.02
    )


@pytest.mark.parametrize("rate", ["sign(x) - b*x", "2*abs(x) - b*x"])
def test_stability_is_not_judged_where_the_rate_has_no_slope(rate):
    """In each, a small push upwards grows, though the slope that is computed at zero is -b."""
    t = np.linspace(0, 2, 30)
    x = {"si": 1 - 0.9 * np.exp(-t), "2*": 0.1 * np.exp(t)}[rate[:2]]
    model = {"equations": {"x": rate}, "parameters": {"b": [0.5, 1.5]}, "history": {"x": 0.1}}
    x = x + 0.003 * np.random.default_rng(0).standard_normal(30)
    result = torchtide.fit(t, x, model=model).to_dict()
    assert all(entry["state"]["x"]["mean"] > 0.5 for entry in result["steady_states"])
    assert "stability is not judged" in result["steady_note"]
