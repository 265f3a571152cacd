"""Sources with gaps, and loops whose columns have no roles."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchtide
from helpers import FIRST_ORDER
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.engine.linear.kalman import Filter
from torchtide.prepare.columns import prepared


def lag(values, time_constant):
    kept = np.exp(-1 / time_constant)
    return lfilter([1 - kept], [1, -kept], values)


def test_a_filter_of_three_states_has_the_dense_density():
    rng, rows = np.random.default_rng(0), 21
    maps, roots = 0.5 * rng.standard_normal((2, rows, 3, 3))
    maps[[0, 9]], values, noise = 0, rng.standard_normal(rows), rng.uniform(0.01, 1, rows)
    state, shown = np.zeros((3, 3 * rows)), []
    for k in range(rows):
        state = maps[k] @ state + roots[k] @ np.eye(3, 3 * rows, 3 * k)
        shown.append(state[0])
    root = np.linalg.cholesky(np.array(shown) @ np.array(shown).T + np.diag(noise))
    moves = (torch.as_tensor(part).permute(1, 2, 0)[:, :, None] for part in (maps, roots @ roots.transpose(0, 2, 1)))
    found = Filter(*moves, torch.as_tensor(1 / noise)[None])
    white = found.innovations(torch.as_tensor(values)[None]) * found.precisions.sqrt()
    assert white[0].numpy() == pytest.approx(np.linalg.solve(root, values))


@pytest.mark.parametrize("seed", [2, 35])
def test_a_source_in_every_sixth_row_keeps_its_delay(seed):
    """Its own samples pass for noise. The target made up for that with a second pole, and a delay under 5.1."""
    rng = np.random.default_rng(seed)
    kicks = 8 * rng.standard_normal((3, 7500))
    b = lag(1.5 * np.roll(a := lag(kicks[0], 30), 60) + kicks[1] / 2, 30)
    fine = zip("abc", (a[500:], b[500:], lag(1.2 * np.roll(b, 90) + kicks[2] / 2, 30)[500:]), strict=True)
    columns = {name: (x + 0.05 * x.std() * rng.standard_normal(len(x)))[::10] for name, x in fine}
    columns["a"][np.arange(700) % 6 > 0] = np.nan
    links = torchtide.fit({"t": np.arange(700.0)} | columns, draws=100, effort=0.1).links
    delay = next(link["delay"] for link in links if (link["source"], link["target"]) == ("a", "b"))
    assert delay["lo"] < 5.95 < delay["hi"] < delay["lo"] + 0.8  # a fine lag starts half a row early


def logged_loop(seed, limit=np.inf, rows=400):
    """A PI controller, and a lag of 10 after a dead time of 4."""
    rng = np.random.default_rng(seed)
    wanted, u, y, x = np.repeat(rng.uniform(-1, 1, rows // 50), 50), np.zeros(rows), np.zeros(rows), 0.0
    unknown, error = lag(0.4 * rng.standard_normal(rows), 20) + 0.02 * rng.standard_normal(rows), 0.0
    for k in range(rows):
        y[k] = x + unknown[k]
        before, error = error, wanted[k] - y[k]
        u[k] = np.clip(u[k - 1] + 0.6 * (error - before + error / 10), -limit, limit)
        x += (1.5 * u[k - 4] - x) * -np.expm1(-0.1)
    return {"t": np.arange(float(rows)), "wanted": wanted, "u": u, "y": y}


def roles(columns, **settings):
    data = prepared(load_data(columns, None, None, own := Settings(**settings)), own)
    return data.states, data.inputs


def test_a_controller_among_plain_columns_leaves_no_link_from_its_setpoint():
    posterior = torchtide.fit(logged_loop(1), draws=50, **FIRST_ORDER)
    links = {(k["source"], k["target"]): k["delay"] for k in posterior.links if k["probability"] > 0.2}
    assert links.keys() == {("u", "y"), ("y", "u")} and links["u", "y"]["mean"] == pytest.approx(4, abs=0.4)


def test_a_controller_is_known_at_its_limits_and_keeps_a_role_that_it_was_given():
    assert roles(logged_loop(0, limit=0.6)) == (("y",), ("wanted", "u"))
    assert roles(logged_loop(0), states=("u", "y"), inputs=("wanted",))[0] == ("u", "y")


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_tank_that_integrates_a_difference_of_flows_is_no_controller(noise):
    rng = np.random.default_rng(0)
    out = np.repeat(rng.uniform(0, 1, 8), 50)
    into = lag(out + noise * rng.standard_normal(400), 5)
    level, later = lfilter([0.5, 0.5], [1, -1], into - out), lag(np.roll(into, 2), 3)
    columns = {"t": np.arange(400.0), "out": out, "into": into, "level": level, "later": later}
    assert roles(columns)[1] == ("out",)
