import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.utils.data import DataLoader

import torchtide
from helpers import clean, grid, normal, record, scipy_solution, tensor
from torchtide import InputError

TIMES = grid(0, 3, 13)


def solved(weights, delay, history, times=TIMES, more=lambda x, past: 0):
    """The equation of `exponential`, by SciPy."""
    gain, decay = map(float, weights)

    def rate(t, x, past):
        return gain * torch.tensor(-past[0]).exp().numpy() + decay * x + more(x, past[0])

    return scipy_solution(rate, [history], [float(delay)], times)


def close(first, second, tolerance=1e-4):
    return first.shape == second.shape and (first.detach() - second).abs().max() < tolerance


@pytest.fixture(scope="module")
def seasonal():
    """A model that reads the time, and a reading that is no state."""
    times = grid(0, 20, 81)
    path = scipy_solution(lambda t, x, past: torch.tensor(t).sin().item() - 0.8 * past[0], [0.5], [1.0], times)
    model = {
        "equations": {"z": "sin(t) - k*z_tau"},
        "observe": {"x": {"mean": "2*z"}},
        "parameters": {"k": [0.4, 1.6], "tau": [0.7, 1.4]},
    }
    return torchtide.fit(times, 2 * path + 0.02 * normal(0, 81, 1), model=model, draws=100)


def test_each_draw_gives_its_own_path_and_all_train_the_estimates(exponential):
    module = exponential.to_module(draws=5)
    paths, system = module(TIMES, 1.0), module._system((5,), drawn=True)
    weights = torch.stack([*system.weights.values()], 1).detach()
    for draw in (0, 4):
        assert close(paths[:, draw], solved(weights[draw], system.constants["tau"][draw].item(), 1.0))
    nearest = (system.constants["tau"][:, None] - exponential.draws["delays"].T).abs().nan_to_num(1).amin(1)
    assert nearest.max() < 1e-12
    paths.sum().backward()
    assert paths.std(1)[1:].min() > 0 and module.weights.grad.all() and module.delays.grad.all()
    assert close(module(TIMES, tensor([[1.0], [2.0], [3.0]]))[:, :, 0], paths.detach(), 1e-12)


def test_a_residual_reads_the_states_then_their_past_and_is_added_to_the_rate(exponential):
    net = nn.Linear(2, 1, bias=False)
    net.weight.data = torch.tensor([[0.25, -0.5]])
    module = exponential.to_module(residual=net)
    path = module(TIMES, 1.0)
    wanted = solved(module.weights.tolist(), module.delays.item(), 1.0, more=lambda x, past: 0.25 * x - 0.5 * past)
    assert module.variables == ["x", "x_tau"] and close(path, wanted)
    path.sum().backward()
    assert any(weight is net.weight for weight in module.parameters()) and net.weight.grad.all()
    with pytest.raises(InputError, match=r"must take \(points, 2\), which are x, x_tau"):
        exponential.to_module(residual=nn.Linear(3, 1))(TIMES, 1.0)


def test_a_residual_reads_the_inputs_last(driven):
    plain = driven.to_module()
    net = nn.Linear(len(plain.variables), len(plain.states + plain.hidden), bias=False).double()
    net.weight.data.zero_()[0, -1] = 1
    x, past = (torch.ones(*shape, net.out_features).double() for shape in ((), (len(plain.delays),)))
    added = driven.to_module(residual=net).rate(tensor(30.0), x, past) - plain.rate(tensor(30.0), x, past)
    assert added[0].item() == pytest.approx(plain.inputs["u"](tensor(30.0)).item())


@pytest.mark.parametrize("fit", ["exponential", "driven", "seasonal"])
def test_members_with_their_own_times_are_as_if_solved_alone(fit, request):
    module = request.getfixturevalue(fit).to_module()
    times, past = torch.stack([2 + TIMES, 7.3 + TIMES**2 / 2], 1), grid(-5, 7.3, 124)
    histories = [tensor([[0.6], [1.1]]), (past, 1 + 0.2 * past.sin()), lambda t: 1 + 0.2 * t.sin() * tensor([1])]
    for history in histories:
        both = module(times, history)
        for member in range(2):
            own = history[member] if isinstance(history, torch.Tensor) else history
            assert close(both[:, member], module(times[:, member], own).detach(), 3e-3)


@pytest.mark.filterwarnings("error")
def test_a_stepped_input_gives_windows_the_gradient_of_their_delay_and_no_warning():
    times, terms = grid(0, 59, 60), ["x", "u_tau"]
    response = 1 - (-(times - 24.3).clamp_min(0) / 8).exp() + 0.01 * normal(0, 60)
    posterior = torchtide.fit(times, response, inputs=(times >= 20).double(), terms=terms, require=terms, draws=100)
    module, windows = posterior.to_module(), posterior.windows(np.int64(8))
    module.delays.data.fill_(4 + 0.52 * module.step)  # so that nearly the whole rise falls into one step
    batch = next(iter(DataLoader(windows, len(windows))))
    assert torch.autograd.gradcheck(lambda _: module.rollout(batch).square().mean(), module.delays, rtol=0.02)


def test_functional_call_takes_a_batch_of_parameters(exponential):
    module, weights, delays = exponential.to_module(), tensor([[10, -1], [6, -0.7]]), tensor([[1.0], [0.6]])
    paths = functional_call(module, {"weights": weights, "delays": delays}, (TIMES, tensor([[1.0], [2.0]])))
    assert all(close(paths[:, k], solved(weights[k], delays[k, 0], 1.0 + k)) for k in range(2))
    with pytest.raises(InputError, match="for the same members"):
        functional_call(module, {"weights": weights}, (TIMES, torch.ones(3, 1)))


@pytest.mark.parametrize("fit", ["exponential", "driven", "seasonal"])
def test_rollouts_of_windows_meet_their_targets_to_within_the_noise(fit, request):
    posterior = request.getfixturevalue(fit)
    shuffled = DataLoader(posterior.windows(20), 24, shuffle=True, generator=torch.Generator().manual_seed(0))
    batch, module = next(iter(shuffled)), posterior.to_module()
    errors = module.rollout(batch) - batch["target"]
    assert errors.shape == (24, 20, 1) and errors.std() < 1.15 * posterior.to_dict()["noise"]["x"]
    errors.square().sum().backward()
    assert module.delays.grad.all() and posterior.to_module(draws=3).rollout(batch).shape == (3, 24, 20, 1)


def test_windows_of_other_data_start_from_the_filtered_state_and_mark_what_is_missing(driven):
    (times, states, inputs), truth = record("dead-time", seed=1), clean("dead-time")[1]
    keep = normal(0, 300) > -1
    states[100] = torch.nan
    windows = driven.windows(10, data=(times[:300][keep], states[:300][keep], inputs["u"][:300][keep]))
    batch = next(iter(DataLoader(windows, len(windows))))
    rows = torch.searchsorted(times, batch["start"][:, None] + batch["times"] - 1e-9)
    assert torch.equal(batch["target"].nan_to_num(9), states[rows].nan_to_num(9))
    assert torch.equal(batch["observed"], states[rows].isfinite())
    assert (driven.to_module().rollout(batch) - truth[rows]).std() < 0.5 * (states - truth).nan_to_num(0).std()
    with pytest.raises(InputError, match="choose a shorter length"):
        driven.windows(10**6)


def test_a_checkpoint_of_another_equation_is_refused_and_changes_nothing(exponential):
    times, states, _ = record("exponential")
    other = torchtide.fit(times[::10], states[::10], terms=["x", "x_tau"], require=["x", "x_tau"], delays=[1.0])
    module = exponential.to_module()
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(InputError, match="checkpoint is of another equation"):
        nn.Sequential(module).load_state_dict(nn.Sequential(other.to_module()).state_dict(), strict=False)
    assert torch.equal(module.weights, before["weights"])
    del before["equation"]  # as format 4 saved it
    module.load_state_dict(before)


def test_a_negative_delay_warns_and_has_the_gradient_that_brings_it_back(exponential):
    module, wanted = exponential.to_module(), solved([10, -1], 0.1, 1.0)
    module.delays.data.fill_(-0.5)
    with pytest.warns(RuntimeWarning, match="tau is negative"):
        (module(TIMES, 1.0) - wanted).square().sum().backward()
    assert module.delays.grad.item() < 0


def test_a_history_that_is_shorter_than_the_delay_gets_a_warning(exponential):
    with pytest.warns(UserWarning, match="shorter than the delay"):
        exponential.to_module()(TIMES, (grid(-0.2, 0, 3), torch.ones(3)))


@pytest.mark.parametrize("fit", ["exponential", "driven", "seasonal"])
def test_a_posterior_its_module_and_its_windows_pickle(fit, request):
    posterior, buffer = request.getfixturevalue(fit), io.BytesIO()
    module = posterior.to_module(draws=2)
    again, windows = pickle.loads(pickle.dumps((posterior, posterior.windows(5))))
    torch.save(module, buffer)
    loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
    assert str(again) == str(posterior)
    assert torch.equal(again.to_module(draws=2).rollout(windows[3]), loaded.rollout(windows[3]))
