import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import odeint
from scipy.signal import lfilter

import changing
import torchtide
from helpers import normal
from torchtide import InputError
from torchtide.change.chain import forward_backward
from torchtide.change.check import _is_part_of_a_curve
from torchtide.change.course import Course
from torchtide.change.scores import Smoother

PLANT = {"inputs": ["u"], "terms": ["y", "u_tau"], "delay_range": (4, 24), "draws": 200}


def fitted(kind, shape, seed=0):
    table, truth, settings = changing.record(kind, shape, seed)
    return torchtide.fit(table, draws=200, **settings), table, truth


def coverage(row, times, truth):
    true = np.interp(row["times"], times, truth)
    return np.mean((row["lo"] <= true) & (true <= row["hi"]))


def of_change(posterior):
    return [warning for warning in posterior.warnings if "along the record" in warning]


def pipe(delays, gains=1.0, rows=600):
    """A first-order plant behind a dead time, which is a function of the time and the flow."""
    rng, times = np.random.default_rng(0), np.arange(rows * 10) / 10
    flow, levels = 2 * np.exp(0.3 * np.sin(times / 23) + 0.2 * np.sin(times / 61)), rng.normal(size=rows)
    u, late = (levels[(at // 9).astype(int).clip(0)] for at in (times, times + 0.05 - delays(times, flow)))
    y = changing.lagged(times, 4, late * np.interp(times, [rows / 2 - 0.1, rows / 2], [1, gains]))
    return {"t": times[::10], "u": u[::10], "flow": flow[::10], "y": y[::10] + 0.03 * rng.normal(size=rows)}


@pytest.fixture(scope="module")
def steady():
    return fitted("feedback", "steady")


@pytest.mark.parametrize("delays", [(8, 21), (20, 6)])
def test_a_jump_of_more_than_the_delay_itself_is_followed(delays):
    columns = pipe(lambda t, _: np.where(t < 400, *delays))
    track = torchtide.fit({name: values[:200] for name, values in columns.items()}, **PLANT).track(columns).to_dict()
    (row,) = track["delays"].values()
    assert [row["median"][10], row["median"][-5]] == pytest.approx(delays, abs=0.3) and not track["warnings"]
    assert [jump["mean"] for jump in row["jumps"]] == pytest.approx([400], abs=15)


def test_limits_tell_of_a_delay_where_the_values_beside_them_cannot():
    """In the second half only the sign of the output is known."""
    columns = pipe(lambda t, _: np.where(t < 300, 10, 13))
    posterior = torchtide.fit({name: values[:300] for name, values in columns.items()}, **PLANT)
    cells = [
        f"{y:.10g}" if t < 300 else ">0" if y > 0 else "<0" for t, y in zip(columns["t"], columns["y"], strict=True)
    ]
    (row,) = posterior.track(columns | {"y": cells}).to_dict()["delays"].values()
    assert row["probability_of_change"] > 0.99 and row["median"][-10] == pytest.approx(13, abs=0.6)


def test_the_chain_matches_the_enumeration_of_its_paths():
    first, moves, likelihoods = normal(0, 3).softmax(0), normal(1, 1, 3, 3).softmax(2), normal(2, 4, 3).exp()
    total, marginals = 0.0, torch.zeros_like(likelihoods)
    for path in itertools.product(range(3), repeat=4):
        weight = first[path[0]] * moves[0, path[:-1], path[1:]].prod() * likelihoods[range(4), path].prod()
        total, marginals[range(4), path] = total + weight, marginals[range(4), path] + weight
    evidence, ahead, behind = forward_backward(first, moves, likelihoods)
    assert float(evidence) == pytest.approx(float(total.log()))
    torch.testing.assert_close((ahead * behind)[:, 0, 0], marginals / total)


def test_the_adjoint_of_the_smoothers_matrix_is_its_transpose(steady):
    course = Course(steady[0]._run, steady[0]._run.data)
    smoother = Smoother(course, course.parts()[0], course.times.new_ones(2))
    smoother._memory = smoother._memory + 0.3
    slopes, values = normal(0, *smoother._slopes.shape), normal(1, *smoother._rows.shape)
    rows = smoother._matrix(slopes) - smoother._matrix(0 * slopes)
    assert float((rows * values).sum()) == pytest.approx(float((slopes * smoother._by_slopes(values)).sum()))


def test_a_steady_delay_gets_no_warning_and_a_flat_band(steady):
    posterior, table, truth = steady
    row = posterior.track().to_dict()["delays"]["tau"]
    assert not of_change(posterior) and row["probability_of_change"] < 0.1 and not row["jumps"]
    assert coverage(row, table["t"], truth) == 1 and max(row["hi"]) - min(row["lo"]) < 0.05


@pytest.mark.parametrize(("kind", "shape"), [("feedback", "drift"), ("feedback", "wave"), ("links", "step")])
def test_a_delay_that_changes_is_warned_of_and_followed(kind, shape):
    posterior, table, truth = fitted(kind, shape)
    (name,) = posterior.to_dict()["changing_delays"]
    assert "A delay changed" in " ".join(posterior.predict([float(table["t"][-1])], draws=10).warnings)
    rows = posterior.track().to_dict()["delays"]
    called = f"of {rows[name]['link']}" if kind == "links" else name  # a network's printout names no delays
    assert f"The delay {called} " in of_change(posterior)[0] and coverage(rows[name], table["t"], truth) > 0.85
    assert [other for other, row in rows.items() if row["probability_of_change"] > 0.9] == [name]


def test_a_drift_that_more_terms_could_imitate_is_given_as_the_short_equation_and_its_change():
    times = np.arange(2500) / 100
    delays = 1 + 0.15 * times / times[-1]
    x = changing.solve(lambda x, late: 1.8 * x * (1 - late), 0.5, times, delays)[::10]
    x += 0.05 * np.random.default_rng(4).normal(size=len(x))
    posterior = torchtide.fit({"t": times[::10], "x": x}, draws=200, effort=0.5)
    result, row = posterior.to_dict(), posterior.track().to_dict()["delays"]["tau"]
    assert result["verdict"] == "delay" and any("With a steady delay" in sentence for sentence in result["checks"])
    assert {term["term"] for term in result["equations"]["x"] if term["selected"]} == {"x", "x*x_tau"}
    assert of_change(posterior) and coverage(row, times, delays) > 0.85


def test_the_right_equation_of_a_pendulum_gets_no_warning():
    times = np.arange(200) / 5
    x = odeint(lambda state, _: [state[1], -2 * np.sin(state[0]) - 0.1 * state[1]], [2.5, 0], times)[:, 0]
    x += 0.01 * np.random.default_rng(0).normal(size=len(x))
    posterior = torchtide.fit({"t": times, "x": x}, terms=["sin(x)", "x_dot"], max_delays=0, draws=200)
    assert "sin(x)" in str(posterior) and not any(posterior.to_dict()["unexplained"].values())
    assert not of_change(posterior)


def test_a_jump_in_new_data_is_timed(steady):
    table, truth, _ = changing.record("feedback", "step", 0)
    row = steady[0].track(table).to_dict()["delays"]["tau"]
    (jump,) = row["jumps"]
    assert jump["lo"] < table["t"][np.diff(truth).argmax()] < jump["hi"] < jump["lo"] + 4
    assert coverage(row, table["t"], truth) > 0.85


def test_a_weight_that_steps_is_named_with_its_time():
    table = pipe(lambda times, flow: 10, gains=1.4)
    (warning,) = of_change(torchtide.fit(table, states=["y"], **PLANT))
    assert "weight of u_tau" in warning and abs(float(warning.split("before time ")[1].split()[0]) - 300) < 20


def test_a_weight_that_a_free_curve_could_take_up_is_not_tested():
    table, _, _ = changing.record("feedback", "steady", 0, rows=100)
    terms = ["x", "x_tau", "curve(x_tau)"]
    run = torchtide.fit(table, terms=terms, require=terms, draws=100)._run
    course = Course(run, run.data)
    names = course.system.library.names
    assert {names[k] for s, k in course.system.weights if _is_part_of_a_curve(course, (s, k))} == {"x_tau"}


def test_a_delay_that_follows_a_flow_gets_a_model_file_that_fits_it(tmp_path):
    table = pipe(lambda times, flow: 10 * (flow / 2) ** -0.5)
    posterior = torchtide.fit(table, **PLANT | {"inputs": ["u", "flow"]})
    law = (track := posterior.track()).laws["tau"]
    assert "follows flow" in of_change(posterior)[0]
    assert law["column"] == "flow" and law["exponent"]["mean"] == pytest.approx(-0.5, abs=0.1) and "flow" in str(track)
    track.model_file(tmp_path / "law.yaml")
    again = torchtide.fit(table, model=tmp_path / "law.yaml", draws=200)
    assert again.parameters["exponent_of_delay1"]["mean"] == pytest.approx(-0.5, abs=0.03) and not of_change(again)


def test_the_inputs_of_a_long_record_are_read_beyond_the_stretch_that_a_run_keeps():
    run = torchtide.fit(pipe(lambda times, flow: 10), states=["y"], **PLANT)._run
    ends = [replace(signal, times=signal.times[-50:], values=signal.values[-50:]) for signal in run.signals]
    torch.testing.assert_close(Course(replace(run, signals=ends), run.data).column("u"), run.data.column("u"))


def test_what_cannot_be_tracked_gets_a_clear_error(steady):
    posterior, table, _ = steady
    with pytest.raises(InputError, match="at least 16 samples"):
        posterior.track({name: values[:10] for name, values in table.items()})
    with pytest.raises(InputError, match="No delay follows a column"):
        posterior.track().model_file()
    with pytest.raises(InputError, match="no delay"):
        torchtide.fit(table, terms=["1", "x"]).track()


def test_a_band_that_stops_short_of_a_large_jump_gets_a_warning():
    rng, t = np.random.default_rng(1), np.arange(600)
    u = np.repeat(rng.normal(size=60), 10)
    y = lfilter([0, 0.2], [1, -0.8], u[np.maximum(t - np.where(t < 400, 6, 16), 0)])
    y += 0.03 * np.random.default_rng(1).normal(size=600)
    posterior = torchtide.fit({"t": t, "u": u, "y": y}, inputs=["u"], terms=["y", "u_tau"], delay_range=(2, 30))
    track = posterior.track()
    assert track.to_dict()["delays"]["tau"]["hi"][-1] > 16 or "may move further" in " ".join(str(track).split())
