"""Free curves and networks, and a fit inside a training script."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchtide
from torchtide.analysis.formulas import nearest_formula
from torchtide.systems import add_noise
from torchtide.terms.unknown import Curve

TIMES = torch.linspace(0, 50, 251, dtype=torch.float64)
MODEL = {"equations": {"x": "f(x_tau) - g*x"}, "parameters": {"g": [0.1, 10], "tau": [1.5, 5]}}


def hump(x):
    return 0.3 + 2.6 * (-((x - 0.5) ** 2) / 0.35).exp()


def small_network(width=8):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))


@pytest.fixture(scope="module")
def record():
    clean = torchtide.ddeint(
        lambda t, x, past: hump(past[0]) - 1.5 * x, TIMES.new_tensor([0.7]), TIMES, [3.0], step=0.05
    )
    return clean[:, 0], add_noise(clean, 0.05, 0)


@pytest.mark.parametrize("arguments", [1, 2])
def test_a_curves_derivatives_agree_with_autograd(arguments):
    rng = torch.Generator().manual_seed(0)
    points = torch.randn(200, arguments, generator=rng).double().exp()
    curve, at = Curve.over(points, by_ratios=True), (1.1 * points[:9]).requires_grad_()
    weights = torch.randn(curve.size, generator=rng).double().requires_grad_()
    by_point, by_weight = torch.autograd.grad(curve.value(weights, at.unbind(1)).sum(), (at, weights))
    torch.testing.assert_close(curve.slopes(weights, at.unbind(1)), by_point)
    torch.testing.assert_close(curve.columns(weights, at.unbind(1)).sum(0), by_weight)


def test_a_network_is_fitted_with_the_delay_and_stored_as_arrays(record, tmp_path):
    (clean, x), network, events = record, small_network(), []
    before = copy.deepcopy(network.state_dict())
    with SummaryWriter(tmp_path / "log") as writer:
        own = {"functions": {"f": network}, "writer": writer, "callback": events.append}
        torchtide.fit(TIMES, x, model=MODEL, out=tmp_path / "run", draws=200, **own)
        assert writer.all_writers and b"search/log_evidence" in next((tmp_path / "log").iterdir()).read_bytes()
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert events[-1].stage == "done" and events[-1].values["tau"] == pytest.approx(3, rel=0.01)
    posterior = torchtide.load(tmp_path / "run", functions={"f": small_network()})
    assert (posterior.functions["f"](clean).mean(0) - hump(clean)).abs().mean() < 0.05
    module = posterior.to_module()
    assert (module.networks["f"](clean[:, None])[:, 0] - hump(clean)).abs().mean() < 0.05
    (module(TIMES[:30], history=0.7) - x[:30]).square().mean().backward()
    assert all(weight.grad.any() for weight in module.networks.parameters())
    with pytest.raises(torchtide.InputError, match="another shape"):
        torchtide.load(tmp_path / "run", functions={"f": small_network(9)})


def test_a_network_as_a_term_of_a_discovery(record, tmp_path):
    term = torchtide.CustomTerm("f", small_network(), ["x_tau"], train=True)
    torchtide.fit(TIMES, record[1], terms=["x", term], delay_range=(1.5, 5), draws=200, out=tmp_path)
    posterior = torchtide.load(tmp_path)
    assert posterior.delays["tau"]["mean"] == pytest.approx(3, rel=0.01) and posterior.to_dict()["verdict"] == "delay"
    assert (posterior.functions["f"](record[0]).mean(0) - hump(record[0])).abs().mean() < 0.08
    again = torchtide.fit(TIMES, record[1], model=tmp_path / "model.yaml", draws=100)
    assert again.delays["tau"]["mean"] == pytest.approx(3, rel=0.01)


class Centred(nn.Linear):
    def forward(self, x):
        return super().forward(x - x.mean())


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Linear(2, 1), "must take"),
        (nn.Linear(1, 3), "must take"),
        (Centred(1, 1), "not pointwise"),
        (abs, "nn.Module"),
    ],
)
def test_a_wrong_module_is_refused(record, module, message):
    with pytest.raises(torchtide.InputError, match=message):
        torchtide.fit(TIMES, record[1], model=MODEL, functions={"f": module})


def test_a_formula_is_offered_only_inside_the_band():
    at = np.linspace(0.1, 4, 61)
    bands = ({"at": at, "mean": y, "lo": y - 0.02, "hi": y + 0.02} for y in (3 * at * np.exp(-at / 0.8), np.cos(at**2)))
    assert [nearest_formula(band, "x") for band in bands] == ["3*x*exp(-x/0.8)", None]
