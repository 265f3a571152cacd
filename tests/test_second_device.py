"""Every kind of fit and every consumer keeps to the caller's device. second_device.py stands in for a GPU."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import second_device
import torchtide
from helpers import normal, record
from second_device import DEVICE, Elsewhere
from torchtide import processes
from torchtide.report import figures

DRAWN = set()  # figures are slow, so each is drawn of the first fit that has it
FEW = {"draws": 32, "sweeps": 16, "effort": 0.1}
FEEDBACK = {"equations": {"x": "a*exp(-x_tau) - x"}, "parameters": {"a": [5, 20], "tau": [0.5, 2]}}


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(torch, "Generator", second_device.Generator)
    monkeypatch.setattr("torchtide.terms.network.jacrev", second_device.jacrev)
    with second_device.SecondDevice() as mode:
        yield mode
    assert not mode.breaches, "\n".join(sorted(mode.breaches))


def cycle(rows=60):
    times, states, _ = record("exponential", 0.05)
    step = len(times) // 150
    return times[::step][:rows].to(DEVICE), states[::step][:rows].to(DEVICE)


def plant():
    times, states, inputs = record("dead-time", 0.05)
    return {"t": times[:700:7].numpy(), "x": states[:700:7, 0].numpy(), "u": inputs["u"][:700:7].numpy()}


def chain():
    noise = normal(0, 130, 4).numpy()
    for row in range(3, len(noise)):
        noise[row] += 0.5 * noise[row - 1] + 0.8 * np.roll(noise[row - 3], 1) * [0, 1, 1, 1]
    return {"t": np.arange(130.0), **dict(zip("abcd", noise.T, strict=True))}


def subjects():
    hours, rates = np.array([0, 0.5, 1, 2, 4, 8]), np.array([[0.2], [0.3], [0.4]])
    levels = 10 * np.exp(-rates * hours + 0.03 * normal(0, 3, 6).numpy())
    return {
        "id": np.arange(3).repeat(6),
        "t": np.tile(hours, 3),
        "amt": 10 * (np.tile(hours, 3) == 0),
        "a": levels.ravel(),
    }


def with_a_network():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).double().to(DEVICE)
    model = {"equations": {"x": "f(x_tau) - x"}, "parameters": {"tau": [0.9, 1.1]}}
    return torchtide.fit(*cycle(), model=model, functions={"f": network}, **FEW)


DOSED = {
    "equations": {"a": "-k*a"},
    "parameters": {"k": [0.1, 1]},
    "doses": {"a": {"amount": "amt"}},
    "population": ["k"],
}
FITS = {
    "default": lambda: torchtide.fit(*cycle(), holdout=0.15, **FEW),
    "paper": lambda: torchtide.fit(*cycle(), terms=["x", "exp(-x_tau)"], method="paper", **FEW),
    "plant": lambda: torchtide.fit(plant(), inputs=["u"], device=str(DEVICE), **FEW),
    "links": lambda: torchtide.fit(chain(), delay_range=(0, 6), device=str(DEVICE), **FEW),
    "model": lambda: torchtide.fit(*cycle(30), model=FEEDBACK, **FEW),
    "population": lambda: torchtide.fit(subjects(), record="id", model=DOSED, device=str(DEVICE), **FEW),
    "network": with_a_network,
    "each": lambda: torchtide.fit_each(
        *zip(cycle(50), cycle(), cycle(55), strict=True), terms=["x", "exp(-x_tau)"], **FEW
    )[1],
}


def own_record(run):
    last = run.data.records[-1]
    columns = torch.cat([last.times[:, None], last.states, last.inputs], 1).numpy(force=True).T
    return dict(zip(["t", *run.data.columns], columns, strict=True))


def consume(posterior, folder):
    """What every posterior offers. Returns the tensors that come of it."""
    run = posterior._run
    ahead = run.data.records[-1].times[-1] + run.data.step * torch.arange(1, 4, device=DEVICE)
    posterior.save(folder)
    loaded = torchtide.load(folder, device=DEVICE, functions={n: net.module for n, net in run.networks.items()})
    module = copy.deepcopy(loaded.to_module(draws=2))
    made = [loaded.predict(ahead, draws=8).median, *posterior.draws.values(), *module.parameters()]
    str(posterior), posterior.to_arviz(), posterior.to_sympy(), pickle.dumps(posterior)
    for name, kind in figures.FIGURES.items():
        if name not in DRAWN and kind.applies(run):
            DRAWN.add(name)
            kind.draw(run)
    if not run.model.doses:
        made.append(module.rollout(next(iter(DataLoader(posterior.windows(3), 2)))))
        made[-1].sum().backward()
        posterior.validate(own_record(run), [1])
        posterior.track()
        posterior.to_control()
    return made


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_and_its_consumers_stay_on_the_device(kind, device, tmp_path):
    posterior = FITS[kind]()
    assert all(isinstance(tensor, Elsewhere) for tensor in consume(posterior, tmp_path))
    assert not any("could not be made" in warning for warning in posterior.warnings)


def test_scans_designs_updates_and_residuals_stay_on_the_device(device):
    (times, states), residual = cycle(), nn.Linear(2, 1).to(DEVICE)
    posterior = torchtide.fit(times[:45], states[:45], terms=["x", "exp(-x_tau)"], **FEW)
    posterior.track().plot()
    posterior.scan("tau", [0.5, 1.0], draws=2).plot()
    posterior.design({"high": {"times": [0, 0.5, 1], "history": 3.0}}).plot()
    posterior.predict([0, 1], 1.0, set={"tau": 0.7}, draws=4)
    posterior.predict([times[-1].item() + 1], after=(times[45:], states[45:]), draws=4)
    torchtide.compare(posterior, posterior)
    module = posterior.update((times[45:], states[45:])).to_module(residual=residual)
    assert isinstance(module(torch.stack([times[:5], times[5:10]], 1), 1.0), Elsewhere)
    assert not isinstance(module.cpu()([0, 0.3], 1.0), Elsewhere)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "stiff"}, {"step": 0.1, "checkpoint": True}, {"step": 0.1, "noise": lambda t, x, past: x / 9}],
)
def test_the_solver_stays_on_the_device(options, device):
    start = torch.ones(2, 1, dtype=torch.float64, device=DEVICE, requires_grad=True)
    delays = [0.5] if "noise" in options else [0.5, torchtide.Spread(0.6, 0.1)]
    options = options | {"generator": torch.Generator(DEVICE)} if "noise" in options else options
    path = torchtide.ddeint(lambda t, x, past: -past.sum(0), start, [0, 0.7], delays, **options)
    path.sum().backward()
    assert isinstance(path, Elsewhere)


def test_a_result_that_is_sent_names_no_device_and_arrives_on_the_receivers(device):
    layer, counts = nn.Linear(1, 1).to(DEVICE), torch.arange(3)
    content = processes.packed((layer, layer.weight, counts))
    for own in (DEVICE, torch.device("cpu")):
        again, weight, arrived = processes.unpacked(content, own)
        assert weight is again.weight and weight.device == own and torch.equal(weight.cpu(), layer.weight.cpu())
        assert isinstance(weight, nn.Parameter) and weight.requires_grad and arrived.device.type == "cpu"
    assert b"Elsewhere" not in content


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + x.cpu(),
        lambda x: x * torch.ones(3),
        lambda x: x.cpu()[x > 0],
        lambda x: x.numpy(),
        lambda x: np.asarray(x),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: torch.randperm(3, generator=torch.Generator(x.device)),
    ],
)
def test_the_stand_in_notices_a_slip(slip, device):
    slip(torch.ones(3, device=DEVICE))
    assert device.breaches
    device.breaches.clear()
