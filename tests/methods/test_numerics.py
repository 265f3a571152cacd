from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal, stats

from helpers import grid, normal, record, tensor
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.methods.auto import prepare
from torchtide.methods.auto.blocks import BlockCholesky
from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.forcing import Forcing
from torchtide.methods.auto.observations import sample_stencil
from torchtide.methods.auto.parameters import Parameters
from torchtide.methods.auto.system import System
from torchtide.methods.grams import reduce_libraries
from torchtide.methods.spectrum import butterworth
from torchtide.terms.library import build_library


@pytest.mark.parametrize("blocks", [1, 2, 5, 8, 11])
def test_cyclic_reduction_matches_dense_algebra(blocks):
    size, owner = 3, torch.arange(blocks * 3) // 3
    root = normal(blocks, len(owner), len(owner)) * ((owner[:, None] - owner).abs() <= 1).tril() + 4 * torch.eye(
        len(owner)
    )
    matrix, right = root @ root.T, normal(0, blocks, size, 2)

    def band(dense):
        cells = torch.nn.functional.pad(dense, (0, 0, 0, size)).view(blocks + 1, size, blocks, size)
        return tuple(torch.stack([cells[k + below, :, k] for k in range(blocks)]) for below in (0, 1))

    factor = BlockCholesky(*band(matrix))
    assert factor.log_det == pytest.approx(float(matrix.logdet()))
    torch.testing.assert_close(factor.solve(right).flatten(0, 1), torch.linalg.solve(matrix, right.flatten(0, 1)))
    torch.testing.assert_close(factor.selected_inverse(), band(matrix.inverse()))


def small_model(scale, terms, weights):
    times, states, _ = record("gene", 0.03)
    data = load_data([times[20:200:3], times[300:390:3]], [states[20:200:3], states[300:390:3]], None, Settings())
    smoothed = prepare.smooth_states(data, data.records, scale)
    problem, _ = prepare.attach_library(smoothed, build_library(terms, data.states, [], 1, {}, {}), {})
    forcing = Forcing(tensor([-2.5, -2.0]), tensor([[0.6, -0.3], [0.2, 0.1]]))
    constants = dict.fromkeys(problem.library.constant_names, 0.2)
    return (
        data,
        replace(problem, delay_range=(1, 9)),
        replace(problem.smooth, weights=weights, delays=(4.37,), constants=constants, forcing=forcing),
    )


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_all_derivatives_of_the_residual_and_the_volume_match_finite_differences(scale):
    _, problem, model = small_model(scale, ["x", "x*y_tau", "tanh(x_tau/K)"], {(0, 0): -0.3, (0, 1): 0.2, (1, 2): 0.5})
    system, parameters = System(Flow(problem, model)), Parameters(problem, model)
    columns, slopes = parameters.columns(system.flow), parameters.volume_gradient(system)
    for index, step in enumerate(1e-6 * torch.eye(len(slopes), dtype=torch.float64)):
        up, down = (System(Flow(problem, parameters.moved(sign * step, model.path))) for sign in (1, -1))
        torch.testing.assert_close(
            columns[..., index], (up.flow.residual - down.flow.residual) / 2e-6, rtol=1e-5, atol=1e-6
        )
        assert float(slopes[index]) == pytest.approx((up.log_volume() - down.log_volume()) / 2e-6, rel=1e-3, abs=1e-3)
    move = normal(0, *model.path.shape)
    up, down = (Flow(problem, replace(model, path=model.path + sign * move)).residual for sign in (1e-6, -1e-6))
    windows = torch.nn.functional.pad(move, (0, 0, system.block, 0)).unfold(0, system.block + 1, 1)
    torch.testing.assert_close(
        torch.einsum("jswt,jtw->js", system.raw, windows), (up - down) / 2e-6, rtol=1e-5, atol=1e-6
    )


def test_for_a_linear_equation_the_evidence_is_the_exact_gaussian_density():
    data, problem, model = small_model("linear", ["x", "y_tau"], {(0, 0): -0.3, (0, 1): -0.2, (1, 0): 0.5})
    system, size = System(Flow(problem, model)), model.path.numel()

    def white(path):
        return system.whiten(Flow(problem, replace(model, path=path.view_as(model.path))).residual[..., None]).flatten()

    basis, stencil = torch.eye(size, dtype=torch.float64), sample_stencil(problem.grid, data.records)
    offset = white(0 * basis[0])
    root = torch.stack([white(row) - offset for row in basis], 1).inverse()
    reading = torch.stack([stencil(row.view_as(model.path)).flatten() for row in basis], 1)
    seen = problem.scale.standardise(torch.cat([r.states for r in data.records]))
    covariance = reading @ root @ root.T @ reading.T + (2 * model.log_noise).exp().repeat(len(seen)).diag()
    exact = stats.multivariate_normal(
        (-reading @ root @ offset).numpy(), stats.Covariance.from_cholesky(torch.linalg.cholesky(covariance).numpy())
    ).logpdf(seen.flatten().numpy())
    left = system.project(
        white(model.path).view(-1, 2, 1), problem.observations.misfit(model.path), torch.ones(2, 1, dtype=torch.float64)
    )
    assert system.log_volume() - float(left.gram) / 2 - seen.numel() * np.log(2 * np.pi) / 2 == pytest.approx(
        exact, abs=1e-5
    )


def test_the_butterworth_filter_matches_scipy_away_from_the_ends():
    values = grid(0, 20, 1000).sin() + 0.3 * normal(0, 1000)
    theirs = signal.sosfiltfilt(signal.butter(4, 0.1, output="sos"), values.numpy())
    np.testing.assert_allclose(butterworth(values, 0.1)[200:-200], theirs[200:-200], atol=1e-8)


def test_gram_matrices_do_not_depend_on_the_memory_budget_which_is_kept():
    library, targets, sizes = normal(0, 9, 4, 50), normal(1, 50, 2), []

    def library_at(delays, rows):
        sizes.append(library[delays][..., rows].numel() * 8)
        return library[delays][..., rows]

    gram, moment = reduce_libraries(library_at, torch.arange(9), targets, 4, 4000)
    torch.testing.assert_close((gram, moment), (library @ library.mT, (library @ targets).mT))
    assert max(sizes) <= 4000
