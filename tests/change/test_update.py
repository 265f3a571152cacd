import numpy as np
import pytest

import changing
import torchtide
from torchtide import InputError
from torchtide.change.update import joined

TABLE, _, SETTINGS = changing.record("feedback", "steady", 0)


def rows(table, part):
    return {name: values[part] for name, values in table.items()}


@pytest.fixture(scope="module")
def early():
    return torchtide.fit(rows(TABLE, slice(300)), **SETTINGS)


def test_an_update_gives_the_fit_of_all_samples_with_no_scan_of_the_delays(early):
    updated, whole = early.update(rows(TABLE, slice(300, None))).to_dict(), torchtide.fit(TABLE, **SETTINGS).to_dict()
    for key in ("mean", "sd"):
        assert updated["delays"]["tau"][key] == pytest.approx(
            whole["delays"]["tau"][key], abs=whole["delays"]["tau"]["sd"] / 2
        )
    assert updated["data"]["rows"] == 400 and updated["starts"]["searched_rows"] == 300
    assert updated["diagnostics"]["delays_scanned"] == 0 < whole["diagnostics"]["delays_scanned"]


def test_samples_that_refute_the_present_models_bring_the_whole_search_back(early):
    other = rows(changing.record("feedback", "step", 0)[0], slice(300, None))
    assert early.update(other).to_dict()["starts"]["searched_rows"] == 400


def test_a_grown_file_adds_only_its_new_rows_and_another_run_is_a_record(early):
    for part in (slice(None), slice(299, None), slice(300, None)):
        assert [len(record.times) for record in joined(early._run, rows(TABLE, part)).records] == [400]
    again = rows(TABLE, slice(50)) | {"x": TABLE["x"][107:157]}
    assert [len(record.times) for record in joined(early._run, again).records] == [300, 50]
    with pytest.raises(InputError, match="no row that the fit has not seen"):
        early.update(rows(TABLE, slice(100)))


def test_a_model_file_is_updated():
    model = {"equations": {"x": "r*x*(1 - x_tau)"}, "parameters": {"r": [0.5, 5], "tau": [0.3, 3]}}
    before = torchtide.fit(rows(TABLE, slice(40)), model=model, draws=200)
    after = before.update(rows(TABLE, slice(40, 80))).delays["tau"]
    assert abs(after["mean"] - 1) < 4 * after["sd"] < 4 * before.delays["tau"]["sd"]


def test_the_commands_write_their_files_and_a_plant_is_updated_from_a_loaded_run(driven, run_cli, tmp_path):
    driven.save(tmp_path / "run")
    code, printed, _ = run_cli("track", "run")
    assert code == 0 and "shows no change" in printed and (tmp_path / "run/track.png").exists()
    assert (tmp_path / "run/track.csv").read_text().startswith("t,tau,tau_lo,tau_hi\n")
    code, printed, _ = run_cli("design", "run", "--limit", "u", "-2", "3")
    assert code == 0 and "step to -2" in (tmp_path / "run/design.csv").read_text()
    assert run_cli("design", "run", "--limit", "v", "0", "1")[0] == 2

    run, rng = driven._run, np.random.default_rng(0)
    times, level = run.end + run.data.step * np.arange(1, 21), float(run.data.column("u")[-1])
    x = driven.predict(times, inputs={"u": level}).median[:, 0].numpy() + run.result.noise["x"] * rng.normal(size=20)
    np.savetxt(tmp_path / "more.csv", np.c_[times, x, level + 0 * x], delimiter=",", header="t,x,u", comments="")
    assert run_cli("update", "run", "more.csv", "--out", "later")[0] == 0
    result = torchtide.load(tmp_path / "later").to_dict()
    assert result["starts"]["searched_rows"] == run.data.row_count == result["data"]["rows"] - 20
    assert result["delays"]["tau"]["mean"] == pytest.approx(
        driven.delays["tau"]["mean"], abs=driven.delays["tau"]["sd"]
    )
