"""Dosing tables in NONMEM's conventions, against sums of closed forms and against their plain rows."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchtide
from torchtide import InputError
from torchtide.config import make_settings
from torchtide.data.sources import load_data
from torchtide.engine.rollouts.likelihood import Law
from torchtide.engine.rollouts.target import Target
from torchtide.model.columns import choose_columns
from torchtide.model.given import given_model

KA, K, LAG = 1.1, 0.25, 0.7
MODEL = {
    "equations": {"gut": "-ka*gut", "body": "ka*gut - k*body"},
    "doses": {"gut": {"amount": "AMT", "cmt": 1, "lag": "tlag"}, "body": {"amount": "AMT", "cmt": 2}},
    "parameters": {"ka": KA, "k": K, "tlag": LAG},
    "observe": {"DV": {"mean": "body", "noise": "normal"}},
}
ONE_STATE = {
    "equations": {"a": "-k*a"},
    "doses": {"a": {"amount": "AMT"}},
    "parameters": {"k": [0.02, 2]},
    "observe": {"DV": {"mean": "a", "noise": "normal"}},
}


def text_of(rows, separator=",", empty="0"):
    columns = list(dict.fromkeys(key for row in [{"TIME": 0, "AMT": 0, "DV": 0}, *rows] for key in row))
    return "\n".join(
        separator.join(str(row.get(key, empty)) for key in columns)
        for row in [dict(zip(columns, columns, strict=True)), *rows]
    )


@pytest.fixture
def target_of(tmp_path):
    def build(rows, model=MODEL, **settings):
        (tmp_path / "doses.csv").write_text(rows if isinstance(rows, str) else text_of(rows))
        chosen = make_settings({"model": model, **settings})
        file, data = choose_columns(chosen.model, load_data(tmp_path / "doses.csv", None, None, chosen), {})
        return Target(given_model(file, data), data, [{}] * len(data.records), 0.05)

    return build


def means(target):
    return target.means(torch.zeros(1, len(target.model.unknowns), dtype=torch.float64))[0][0].tolist()


def level(t, at, amount, compartment, duration):
    """In the body, of one dose."""
    modes = [(1.0, K)] if compartment == 2 else [(KA / (KA - K), K), (-KA / (KA - K), KA)]
    since = t - at - LAG * (compartment == 1)
    if since < 0:
        return 0.0
    if not duration:
        return amount * sum(size * math.exp(-rate * since) for size, rate in modes)
    inside = min(since, duration)
    parts = (-size / rate * math.expm1(-rate * inside) * math.exp(-rate * (since - inside)) for size, rate in modes)
    return amount / duration * sum(parts)


def seen(times):
    return [{"TIME": time, "DV": 1 + time % 3} for time in times]


@pytest.mark.parametrize("seed", range(20))
def test_a_random_regimen_gives_the_sum_of_its_closed_forms(seed, target_of):
    rng, rows, doses, right = np.random.default_rng(seed), [], [], []
    for at in (0.0, 9.0, 18.0):
        amount, compartment, interval = int(rng.integers(20, 99)), int(rng.integers(1, 3)), rng.choice([0.5, 2.0, 4.0])
        duration, repeats, kind = rng.choice([0, 0, 0.4, 3]), int(rng.integers(4)), rng.choice(["plain", "reset", "SS"])
        speed = {"RATE": amount / duration} if duration and rng.random() < 0.5 else {"DUR": duration}
        codes = {"EVID": 4 if kind == "reset" else 1, "SS": int(kind == "SS"), "ADDL": repeats, "II": interval}
        rows += [{"TIME": at, "AMT": amount, "CMT": compartment, **speed, **codes}]
        turns = range(-300 * (kind == "SS"), repeats + 1)
        doses = doses * (kind == "plain") + [(at + k * interval, amount, compartment, duration) for k in turns]
        times = at + np.sort(rng.uniform(0.01, 8.9, 4)).round(3)
        rows, right = rows + seen(times), right + [sum(level(t, *dose) for dose in doses) for t in times]
    assert means(target_of(rows)) == pytest.approx(right, rel=1e-4, abs=1e-4)


def test_a_steady_infusion_starts_at_its_plateau_and_then_stops(target_of):
    rows = [{"TIME": 0, "SS": 1, "RATE": 5, "CMT": 2, "EVID": 1}, *seen([0.5, 1, 2, 4])]
    assert means(target_of(rows)) == pytest.approx([5 / K * math.exp(-K * t) for t in (0.5, 1, 2, 4)], rel=1e-5)


@pytest.mark.parametrize(("rate", "delay"), [("-8*a/(30 + a)", None), ("-0.3*a_tau", 0.8), ("-0.2*a_tau", 4.0)])
def test_the_steady_state_of_a_nonlinear_or_delayed_model_is_that_of_many_plain_doses(rate, delay, target_of):
    model = ONE_STATE | {"equations": {"a": rate}, "parameters": {"tau": delay} if delay else {}}
    short = [{"TIME": 0, "AMT": 10, "SS": 1, "II": 2}, *seen([0.3, 1, 1.7, 5])]
    long = [{"TIME": -300, "AMT": 10, "ADDL": 150, "II": 2}, *seen([0.3, 1, 1.7, 5])]
    assert means(target_of(short, model)) == pytest.approx(means(target_of(long, model)), rel=1e-3)


def test_rows_at_one_time_happen_in_the_order_of_the_file_and_equal_doses_both_count(target_of):
    dose = {"TIME": 2, "AMT": 10, "CMT": 2}
    rows = [dose | {"TIME": 0}, *seen([1, 2]), dose, dose, *seen([2, 3])]
    first = [10 * math.exp(-K * t) for t in (1, 2, 2, 3)]
    assert means(target_of(rows)) == pytest.approx(np.add(first, [0, 0, 20, 20 * math.exp(-K)]), rel=1e-5)


def test_the_clock_may_start_again_after_a_reset(target_of):
    period = [{"TIME": 0, "AMT": 10, "CMT": 2, "EVID": 4}, *seen([1, 2, 3])]
    assert means(target_of(period * 2)) == pytest.approx([10 * math.exp(-K * t) for t in (1, 2, 3)] * 2, rel=1e-5)


def test_a_censored_value_has_the_probability_of_its_interval(target_of):
    rows = [{"TIME": 0, "AMT": 2, "CMT": 2, "LIMIT": "."}, *seen([1, 2])]
    rows += [{"TIME": 3, "DV": 1.5, "CENS": 1, "LIMIT": 0.5}, {"TIME": 4, "DV": 1.2, "CENS": -1, "LIMIT": "."}]
    target = target_of(rows)
    mean, sd = means(target), torch.full((1, 1), 0.4, dtype=torch.float64)
    found = target.likelihoods[0].log_densities(Law("normal"), torch.tensor([mean], dtype=torch.float64), sd)[0, 2:]
    right = norm.cdf(1.5, mean[2], 0.4) - norm.cdf(0.5, mean[2], 0.4), norm.sf(1.2, mean[3], 0.4)
    assert found.exp().tolist() == pytest.approx(right)


ROWS = [{"TIME": 0, "AMT": 10, "CMT": 2, "RATE": 5, "EVID": 1}, *({**row, "EVID": 0} for row in seen([1, 2, 3, 4, 6]))]


@pytest.mark.parametrize(
    "text",
    [
        text_of(ROWS, ";"),
        text_of(ROWS, " ", "."),
        text_of(ROWS).replace("RATE", "rate").replace("EVID", "Evid").replace("CMT", "cmt"),
        "Study 12, first period\n\n" + text_of(ROWS),
        "C," + text_of(ROWS).replace("\n", "\n.,") + "\nC,5,0,99,0,0,0",
        text_of([*ROWS, {"TIME": 7, "MDV": 1}, {"TIME": 8, "EVID": 2}]),
    ],
    ids=["semicolons", "dots", "letter case", "title", "comment row", "empty rows"],
)
def test_a_table_is_read_the_same_however_it_is_saved(text, target_of):
    assert means(target_of(text)) == pytest.approx(means(target_of(ROWS)))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"RATE": -2}, "line 2 of doses.csv, RATE is -2: a modelled rate"),
        ({"SS": 2, "II": 4}, "SS is 2"),
        ({"ADDL": 3}, "II gives no interval"),
        ({"CMT": 5}, "no state under doses has that cmt"),
        ({"EVID": 7}, "EVID is 7"),
        ({"DUR": 9}, "not the amount over RATE"),
    ],
)
def test_a_code_that_is_not_supported_is_refused_by_name_and_row(cells, words, target_of):
    with pytest.raises(InputError, match=words):
        target_of([ROWS[0] | cells, *ROWS[1:]])


def test_no_dose_or_subject_is_lost_or_merged_in_silence(target_of):
    rows = [{**row, "ID": subject, "KEEP": int("AMT" not in row)} for subject in ("07", "08") for row in ROWS]
    with pytest.raises(InputError, match="--record ID"):
        target_of(rows)
    with pytest.raises(InputError, match="dose at time 0 comes before"):
        target_of(ROWS, MODEL | {"start": 0.5})
    assert any("2 dose(s)" in note for note in target_of(rows, record="ID", where=["KEEP=1"]).data.notes)
    assert target_of([*rows, ROWS[0] | {"ID": 9}], record="ID").data.record_names == ["07", "08", "9"]


def test_a_column_that_the_model_reads_and_that_changes_is_an_input(target_of):
    rows = [{**row, "WT": 70 + row["TIME"], "what": "DV"} for row in ROWS]
    model = MODEL | {"observe": {"DV": {"mean": "body/WT"}}}
    assert target_of(text_of(rows).replace("DV,CMT", "value,CMT"), model, long=["what", "value"]).data.inputs == ("WT",)


def test_a_forecast_takes_a_further_regimen_and_a_held_out_dose_is_given():
    times, noise = np.arange(0.5, 20, 0.5), np.random.default_rng(0).normal(0, 0.02, 39)
    clean = [level(t, 0, 10, 2, 0) + level(t, 16.2, 10, 2, 0) for t in times]
    table = {"TIME": np.r_[0, 16.2, times], "AMT": np.r_[10, 10, 0 * times], "DV": np.r_[0, 0, clean + noise]}
    posterior = torchtide.fit(table, model=ONE_STATE, holdout=0.3, draws=100)
    assert posterior.to_dict()["holdout"]["states"]["DV"]["rmse"]["model"] < 0.04
    ahead = posterior.predict([21.0], inputs={"AMT": ([15.0, 19.0], [5.0, 7.0])})
    right = sum(level(21, at, amount, 2, 0) for at, amount in ((0, 10), (15, 5), (19, 7)))
    assert float(ahead.median) == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize(
    ("first", "second", "end"),
    [
        ({"EVID": 101}, {"AMT": 10, "EVID": 10201}, [{"TIME": 5, "AMT": -10, "EVID": 10201}]),
        ({"ADM": 1}, {"AMT": 20, "ADM": 2, "TINF": 2}, []),
        ({"cmt": "gut"}, {"AMT": 20, "cmt": "body", "rate": 10}, []),
    ],
    ids=["rxode2's classic codes", "Monolix", "compartments by name"],
)
def test_the_conventions_of_other_programs_give_the_same_doses(first, second, end, target_of):
    rows = [{"TIME": 0, "AMT": 10} | first, *seen([1, 2]), {"TIME": 3} | second, *seen([4]), *end, *seen([6, 9])]
    right = [level(t, 0, 10, 1, 0) + level(t, 3, 20, 2, 2) for t in (1, 2, 4, 6, 9)]
    assert means(target_of(text_of(rows, empty="."))) == pytest.approx(right, rel=1e-4)


def test_beside_clock_times_intervals_and_rates_are_in_hours(target_of):
    rows = [{"TIME": 0, "AMT": 10, "CMT": 2, "RATE": 5, "ADDL": 3, "II": 6}, *seen([1, 5, 11, 15, 22])]
    clocked = [row | {"TIME": f"{(8 + row['TIME']) % 24}:00"} for row in rows]
    dated = [row | {"DATE": f"2024-03-0{1 + (k > 4)}"} for k, row in enumerate(clocked)]
    for table in (clocked, dated):
        assert means(target_of(table)) == pytest.approx(means(target_of(rows)))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([{"TIME": 0, "SS": 1, "II": 4}, *seen([1, 2, 3])], "SS is 1, but the row has neither an amount nor a RATE"),
        ([{"TIME": 0, "AMT": 5, "EVID": 10101}, *seen([1, 2, 3])], "EVID is 10101, an infusion that lacks"),
        ([ROWS[0] | {"CMT": "liver"}, *ROWS[1:]], "CMT is liver, but no state under doses has that name"),
        ([row | {"ID": subject} for subject in (1, 2, 1) for row in ROWS], "line 14 .* an earlier ID"),
        ([row | {"ID": 1, "OCC": occasion} for occasion in (1, 2) for row in ROWS], "line 8 .* a new OCC"),
    ],
)
def test_rows_whose_meaning_is_open_are_refused(rows, words, target_of):
    with pytest.raises(InputError, match=words):
        target_of(rows, record="ID" if "ID" in rows[0] else None)


def test_a_value_in_the_row_of_a_dose_is_not_lost_in_silence(target_of):
    assert any("1 value(s) of DV" in note for note in target_of([ROWS[0] | {"DV": 3}, *ROWS[1:]]).data.notes)


@pytest.fixture(scope="module")
def after_one_dose():
    times = np.arange(1.0, 12)
    levels = [level(t, 0, 10, 2, 0) for t in times] + np.random.default_rng(0).normal(0, 1e-3, 11)
    table = {"TIME": np.r_[0, times], "AMT": np.r_[10, 0 * times], "CMT": [2] * 12, "DV": np.r_[0, levels]}
    return torchtide.fit(table, model=MODEL | {"parameters": MODEL["parameters"] | {"k": [0.1, 1]}}, draws=50)


@pytest.mark.parametrize(
    ("codes", "doses"),
    [
        ({}, [(14, 1, 0)]),
        ({"CMT": 2, "ADDL": 2, "II": 2.5}, [(14, 2, 0), (16.5, 2, 0), (19, 2, 0)]),
        ({"CMT": "body", "RATE": 2}, [(14, 2, 5)]),
        ({"EVID": 201}, [(14, 2, 0)]),
        ({"EVID": 4, "CMT": 1}, [(14, 1, 0)]),
        ({"SS": 1, "II": 8, "CMT": 2}, [(14 - 8 * k, 2, 0) for k in range(20)]),
    ],
)
def test_one_row_of_further_doses_means_what_it_does_in_a_fit(after_one_dose, codes, doses):
    table = {name: [value] for name, value in ({"TIME": 14, "AMT": 10} | codes).items()}
    doses = doses + [(0, 2, 0)] * ("SS" not in codes and codes.get("EVID") != 4)
    right = sum(level(20, at, 10, compartment, duration) for at, compartment, duration in doses)
    assert float(after_one_dose.predict([20.0], inputs=table).median) == pytest.approx(right, rel=2e-3)


def test_a_forecast_refuses_the_codes_that_a_fit_refuses(after_one_dose):
    with pytest.raises(InputError, match="RATE is -1"):
        after_one_dose.predict([20.0], inputs={"TIME": [14], "AMT": [10], "RATE": [-1]})


def test_a_forecast_takes_the_doses_of_one_subject(after_one_dose):
    with pytest.raises(InputError, match="several values of ID"):
        after_one_dose.predict([20.0], inputs={"ID": [1, 2], "TIME": [14, 15], "AMT": [10, 10]})


def test_codes_mean_the_same_among_arrays():
    table = {"DV": [0, 5, 4, 3], "AMT": [10, 0, 0, 0], "ADDL": [2, 0, 0, 0], "II": [1.5, 0, 0, 0]}
    times, settings = [0.0, 1, 2, 4], make_settings({"model": ONE_STATE})
    arrays, whole = load_data(times, table, None, settings), load_data({"t": times} | table, None, None, settings)
    assert arrays.columns == whole.columns and arrays.column("further doses").tolist() == [2, 0, 0, 0]


def test_records_whose_names_have_a_slash_are_exported():
    rows = [row | {"ID": name} for name in ("site1/001", "site1_001") for row in ROWS]
    table = {key: [row.get(key, 0) for row in rows] for key in ("ID", "TIME", "AMT", "DV")}
    posterior = torchtide.fit(table, record="ID", model=ONE_STATE | {"per_record": ["k"]}, draws=20)
    assert {"k[site1_001]", "k[site1_001]_"} <= set(posterior.to_arviz().posterior)
