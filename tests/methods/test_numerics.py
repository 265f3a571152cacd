from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch.overrides import TorchFunctionMode

import torchtide
from helpers import grid, normal, record, tensor
from torchtide.config import Settings
from torchtide.data.records import Record
from torchtide.data.sources import load_data
from torchtide.data.spectrum import butterworth
from torchtide.engine.path import family, prepare, refine, step
from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.blocks import BlockCholesky
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.marginal import Marginal
from torchtide.engine.path.observations import sample_stencil
from torchtide.engine.path.starts import is_difference
from torchtide.engine.path.system import System
from torchtide.engine.path.tally import Race
from torchtide.host import to_lists
from torchtide.methods.auto import models
from torchtide.methods.auto.forms import Forms
from torchtide.methods.grams import reduce_libraries
from torchtide.methods.space import Space
from torchtide.model.form import Form
from torchtide.systems import SYSTEMS
from torchtide.terms.library import build_library


@pytest.mark.parametrize(
    ("blocks", "size"), [*((blocks, 3) for blocks in (1, 2, 11, 25, 52, 101)), (1, 40), (2, 40), (7, 40)]
)
def test_block_elimination_matches_dense_algebra(blocks, size):
    owner = torch.arange(blocks * size) // size
    root = normal(blocks, len(owner), len(owner)) * ((owner[:, None] - owner).abs() <= 1).tril()
    root += (size + 1) * torch.eye(len(owner))
    matrix, right = root @ root.T, normal(0, blocks, size, 2)

    def band(dense):
        cells = torch.nn.functional.pad(dense, (0, 0, 0, size)).view(blocks + 1, size, blocks, size)
        return tuple(torch.stack([cells[k + below, :, k] for k in range(blocks)])[None] for below in (0, 1))

    factor = BlockCholesky(*band(matrix))
    assert float(factor.log_det) == pytest.approx(float(matrix.logdet()))
    torch.testing.assert_close(factor.solve(right[None]).flatten(0, 2), torch.linalg.solve(matrix, right.flatten(0, 1)))
    torch.testing.assert_close(factor.selected_inverse(), band(matrix.inverse()))


def test_steps_with_the_fits_own_factor_find_the_density_that_full_steps_find(monkeypatch):
    marginals, times = [], grid(0, 30, 200)
    monkeypatch.setattr(family, "sampled", lambda rng, linear, *_: marginals.append(Marginal(linear)))
    states = SYSTEMS["hutchinson"].solve(times)[:, 0] + 0.1 * normal(0, 200)
    torchtide.fit(times, states, terms=["x", "x*x_tau"], delay_range=(0.5, 2), draws=20)
    with torch.inference_mode():
        standard, variances, _ = (marginal := marginals[0]).unpacked(1.5 * normal(1, 8, 3))
        first, anything = marginal._first_paths(standard, standard), standard[:, 0] - torch.inf
        cheap, full = marginal._near_the_fit(first, anything), marginal._at_the_best_path(first, variances, anything)
        # Densities that cannot reach what a chain needs are left unfinished, and no decision changes.
        before, whole = marginal.spent, marginal(places := 4 * normal(2, 32, 3))[0]
        work, needed = marginal.spent - before, whole.max() - 3
        assert torch.equal(marginal(places, needed)[0] > needed, whole > needed) and marginal.spent < before + 2 * work
    assert cheap[0].std() > 1 and (cheap[0] - full[0]).abs().max() < 0.2
    torch.testing.assert_close(cheap[1][:, 3:], full[1][:, 3:], atol=0.01, rtol=0)


@pytest.mark.parametrize(("term", "is_one"), [("x**3", True), ("1", False)])
def test_a_finite_difference_is_seen_between_long_rests(term, is_one):
    times = grid(0, 120, 600)
    data = load_data(times, (6 * ((times / 4).cos() - 1)).exp() + 0.003 * normal(0, 600), None, Settings())
    terms, smoothed = ["x_tau**3", term], prepare.smooth_states(data, data.records, "linear")
    library, settings = build_library(terms, data.states, [], 1, {}, {}), Settings(terms=terms, delay_range=(0.4, 0.6))
    problem = models.plain(smoothed.problem, data, library, settings)[0]
    point = problem.with_equation(problem.smooth, {(0, 0): -1.2, (0, 1): 1.2}, {}, True)
    assert is_difference(problem, point, 1.0) == is_one


def small_model(scale, terms, weights, spread=False):
    times, states, _ = record("gene", 0.03)
    data = load_data([times[20:200:3], times[300:390:3]], [states[20:200:3], states[300:390:3]], None, Settings())
    smoothed, settings = prepare.smooth_states(data, data.records, scale), Settings(terms=terms, delay_range=(1, 9))
    problem = models.plain(smoothed.problem, data, build_library(terms, data.states, [], 1, {}, {}), settings)[0]
    problem = Forms(data, data, smoothed, problem, 9, Space(data, settings))[Form(spread=spread)]
    forcing = Forcing(tensor([-2.5, -2.0]), tensor([[0.6, -0.3], [0.2, 0.1]]))
    standard = dict.fromkeys(problem.model.names(weights), 0.2)
    return data, problem, replace(problem.smooth, weights=weights, standard=standard, forcing=forcing)


@pytest.mark.parametrize(("scale", "spread"), [("linear", False), ("log", False), ("linear", True)])
def test_all_derivatives_of_the_residual_and_the_volume_match_finite_differences(scale, spread):
    weights = {(0, 0): -0.3, (0, 1): 0.2, (1, 2): 0.5}
    _, problem, point = small_model(scale, ["x", "x*y_tau", "tanh(x_tau/K)"], weights, spread)
    batch, variances = Batch.of(problem, [point]), Variances.of([point])
    system = System(Flow(batch), variances)
    columns = torch.cat([system.flow.weight_columns(batch.own_weights), system.constant_columns()], -1)
    slopes = system.volume_gradient()[0]
    for index, nudge in enumerate(1e-6 * torch.eye(len(slopes), dtype=torch.float64)):
        up, down = (System(Flow(batch.moved(sign * nudge[None], batch.path)), variances) for sign in (1, -1))
        change = (up.flow.residual - down.flow.residual) / 2e-6
        torch.testing.assert_close(columns[..., index], change, rtol=1e-4, atol=1e-5)
        rise = float(up.log_volume() - down.log_volume()) / 2e-6
        assert float(slopes[index]) == pytest.approx(rise, rel=1e-3, abs=1e-3)
    move = normal(0, *point.path.shape)
    up, down = (Flow(replace(batch, path=batch.path + sign * move)).residual[0] for sign in (1e-6, -1e-6))
    windows = torch.nn.functional.pad(move, (0, 0, system.block, 0)).unfold(0, system.block + 1, 1)
    predicted = torch.einsum("jswt,jtw->js", system.raw[0], windows)
    torch.testing.assert_close(predicted, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_for_a_linear_equation_the_evidence_is_the_exact_gaussian_density():
    data, problem, point = small_model("linear", ["x", "y_tau"], {(0, 0): -0.3, (0, 1): -0.2, (1, 0): 0.5})
    batch = Batch.of(problem, [point])
    system, size = System(Flow(batch), Variances.of([point])), point.path.numel()

    def white(path):
        return system.whiten(Flow(replace(batch, path=path.view_as(batch.path))).residual[..., None]).flatten()

    basis, stencil = torch.eye(size, dtype=torch.float64), sample_stencil(problem.grid, data.records)
    offset = white(0 * basis[0])
    root = torch.stack([white(row) - offset for row in basis], 1).inverse()
    reading = torch.stack([stencil(row.view_as(point.path)).flatten() for row in basis], 1)
    seen = problem.scale.standardise(torch.cat([r.states for r in data.records]))
    covariance = reading @ root @ root.T @ reading.T + (2 * point.log_noise).exp().repeat(len(seen)).diag()
    exact = stats.multivariate_normal(
        (-reading @ root @ offset).numpy(), stats.Covariance.from_cholesky(torch.linalg.cholesky(covariance).numpy())
    ).logpdf(seen.flatten().numpy())
    misfit = problem.observations.misfit(batch.path)
    left = system.project(white(batch.path).view(1, -1, 2, 1), misfit, torch.ones(2, 1, dtype=torch.float64))
    found = float(system.log_volume() - left.gram / 2) - seen.numel() * np.log(2 * np.pi) / 2
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("spread", [False, True])
def test_starts_climb_together_as_alone_and_the_host_reads_once_a_step_and_once_a_trial(spread, monkeypatch):
    _, problem, point = small_model("linear", ["x", "y_tau", "t"], {}, spread)
    equations = {(0, 0): -0.1, (0, 1): -0.1, (1, 0): 0.1}, {(1, 0): 0.1, (1, 2): 0.0}, {(0, 1): -0.2}
    starts = [problem.with_equation(point, weights, {}, free) for weights in equations for free in (False, True)]
    alone, counts = [refine.refine(problem, [start], steps=3)[0] for start in starts], Counter()

    class Counting(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            counts["reads"] += func.__name__ in ("item", "tolist", "__bool__", "__float__", "__int__", "nonzero")
            return func(*args, **(kwargs or {}))

    monkeypatch.setattr(step, "_trial", lambda *args, trial=step._trial: counts.update(["trials"]) or trial(*args))
    with Counting():
        together = refine.refine(problem, starts, steps=3)
    assert counts["reads"] <= 3 + counts["trials"] + 3  # and three times to unpack
    for fit, other in zip(together, alone, strict=True):
        assert fit.log_evidence == pytest.approx(other.log_evidence, abs=1e-3)
        assert (fit.point.warm_up, fit.forced, fit.finished) == (other.point.warm_up, other.forced, other.finished)


def test_each_field_of_a_race_loses_its_own_hopeless_and_its_own_worse_half():
    evidence = torch.cat([torch.arange(16.0) / 10, torch.tensor([-50.0, -40.0, -43.0, 0.0])]).double()
    tally = SimpleNamespace(evidence=evidence, running=evidence != 1.5, prospects=lambda: (evidence, evidence))
    Race([16, 3, 1], tensor([0.0, -100.0, 7.0])).thin(tally, 3)
    assert tally.running.nonzero()[:, 0].tolist() == [*range(8, 15), 17, 18]


@pytest.mark.parametrize("delay", [0.0, 1.7, 30.3])
def test_the_past_of_a_cubic_is_read_exactly_and_is_constant_before_the_record(delay):
    t = torch.arange(80, dtype=torch.float64)
    nodes, path = Grid([Record(t, t[:, None], t.new_zeros(80, 0))], 1.0), (t**3 + 2)[None, :, None]
    past = nodes.kernel(tensor([[delay]]))(path)[0, ..., 0]
    torch.testing.assert_close(past[5:], (nodes.points[5:] - delay).clamp_min(0) ** 3 + 2)


def test_the_noise_allows_for_the_degrees_of_freedom_of_the_weights():
    t, terms = np.linspace(-1, 1, 24), ["1", "t", "t**2", "t**3", "t**4"]
    x = 3 * t + t**2 - 4 * t**3 + t**4 + 3 * t**5 + 0.01 * np.random.default_rng(0).standard_normal(24)
    squares = np.polyfit(t, x, 5, full=True)[1][0]
    noise = torchtide.fit(t, x, terms=terms, require={"x": terms}, scale="linear").to_dict()["noise"]["x"]
    assert noise == pytest.approx((squares / (24 - 6)) ** 0.5, rel=0.04)


def test_the_butterworth_filter_matches_scipy_away_from_the_ends():
    values = grid(0, 20, 1000).sin() + 0.3 * normal(0, 1000)
    theirs = signal.sosfiltfilt(signal.butter(4, 0.1, output="sos"), values.numpy())
    np.testing.assert_allclose(butterworth(values, 0.1)[200:-200], theirs[200:-200], atol=1e-8)


def test_gram_matrices_are_summed_over_pieces_a_few_delays_at_a_time():
    library, targets, sizes = normal(0, 9, 4, 50), normal(1, 50, 2), []

    def library_at(delays, rows):
        sizes.append(len(delays))
        return library[delays][..., rows]

    pieces = [(rows, targets[rows]) for rows in torch.arange(50).split(20)]
    gram, moment = reduce_libraries(library_at, torch.arange(9), pieces, 2)
    torch.testing.assert_close((gram, moment), (library @ library.mT, (library @ targets).mT))
    assert max(sizes) == 2


def test_tensors_read_together_keep_their_shapes_and_types():
    parts = torch.rand(2, 3), torch.tensor(4), torch.tensor([[True], [False]]), torch.zeros(2, 0)
    assert repr(to_lists(*parts)) == repr([part.tolist() for part in parts])
