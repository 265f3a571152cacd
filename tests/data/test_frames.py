"""Frames of every kind, and the files that they are saved in, keep their time, their subjects and their gaps."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import torchtide
from helpers import ROOT
from torchtide import InputError
from torchtide.config import make_settings
from torchtide.data.sources import load_data

COUNT = 30
X = (5 + 3 * np.sin(np.arange(COUNT) / 3)).round(3)
T = 5.0 * np.arange(COUNT)
DAYS = pd.date_range("2020-01-20", periods=COUNT, freq="5D")
FRAME, DATED = pd.DataFrame({"t": T, "x": X}), pd.DataFrame({"when": DAYS, "x": X})
SUBJECTS = pd.concat([FRAME.assign(id="b"), FRAME.assign(id="a", x=X + 1)], ignore_index=True)


def read(source, **settings):
    return load_data(source, None, None, make_settings(settings))


def assert_read(data, times=T, levels=X):
    np.testing.assert_allclose(data.records[0].times, times, rtol=1e-12)
    np.testing.assert_allclose(data.records[0].states.numpy(), np.array(levels)[:, None], rtol=1e-6)


ONE_RECORD = {
    "an even index": pd.DataFrame({"x": X}, pd.RangeIndex(0, 5 * COUNT, 5, name="time")),
    "an even index with no name": pd.DataFrame({"x": X}, pd.RangeIndex(0, 5 * COUNT, 5)),
    "a shuffled frame": FRAME.sample(frac=1, random_state=0),
    "an index that is a column too": FRAME.set_index("t", drop=False),
    "a series": pd.Series(X, T),
    "a mapping of series": {"x": pd.Series(X, T)},
    "dates in a zone": DATED.assign(when=DAYS.tz_localize("Asia/Tokyo")),
    "a mapping with dates in a zone": {"when": DAYS.tz_localize("Asia/Tokyo"), "x": X},
    "plain dates": DATED.assign(when=DAYS.date),
    "durations": pd.Series(X, pd.to_timedelta(T, "s")),
    "nullable columns": FRAME.convert_dtypes(),
    "Arrow's columns": DATED.convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object),
    "categories": FRAME.astype("category"),
    "polars": pl.from_pandas(FRAME),
    "lazy polars": pl.from_pandas(FRAME).lazy(),
    "polars with dates": pl.from_pandas(DATED).cast({"when": pl.Date, "x": pl.Float32}),
    "polars with decimals": pl.from_pandas(FRAME).cast({"x": pl.Decimal(10, 3)}),
    "Arrow": pa.Table.from_pandas(DATED),
    "Arrow with an index": pa.Table.from_pandas(FRAME.set_index("t")),
    "an xarray dataset": DATED.set_index("when").to_xarray().assign_coords(depth=3.0),
    "an xarray array": xr.DataArray(X, {"time": T}),
    "an xarray whose time is no index": xr.Dataset({"x": ("sample", X)}, {"time": ("sample", T)}),
    "an xarray array whose time is no index": xr.DataArray(X, {"time": ("sample", T)}, ["sample"]),
}


@pytest.mark.parametrize("kind", ONE_RECORD)
def test_a_frame_keeps_its_time(kind):
    assert_read(read(ONE_RECORD[kind]))


@pytest.mark.parametrize("saved", [False, True], ids=["frame", "file"])
@pytest.mark.parametrize("period", ["Q", "W", "M", "D"])
def test_periods_count_days_between_their_starts(period, saved, tmp_path):
    series = pd.Series(X, periods := pd.period_range("2001-01-01", periods=COUNT, freq=period), name="x")
    series.to_csv(tmp_path / "x.csv")
    assert_read(read(tmp_path / "x.csv" if saved else series), (periods.start_time - periods.start_time[0]).days)


def test_nanoseconds_are_kept():
    assert_read(read(pd.Series(X, pd.date_range("2020-01-01", periods=COUNT, freq="5ns"))), T * 1e-9)


@pytest.mark.parametrize(
    "source",
    [
        SUBJECTS.set_index(["id", "t"]),
        SUBJECTS.astype({"id": "category"}),
        pl.from_pandas(SUBJECTS).cast({"id": pl.Categorical}),
        xr.DataArray(np.c_[X, X + 1], {"t": T, "id": ["b", "a"]}),
        xr.Dataset({"x": (("id", "t"), [X, X + 1])}, {"t": T, "id": ["b", "a"]}),
    ],
    ids=["index", "category", "polars", "array", "dataset"],
)
def test_a_frame_keeps_its_subjects(source):
    data = read(source, record="id")
    assert_read(data)
    assert data.record_names == ["b", "a"] and data.records[1].states[:, 0].tolist() == pytest.approx(X + 1)


def test_subjects_in_an_index_are_not_merged_in_silence():
    with pytest.raises(InputError, match="--record id"):
        read(SUBJECTS.set_index(["id", "t"]))


def test_the_second_axis_of_an_xarray_holds_the_states():
    data = read(xr.DataArray([X, 2 * X], {"site": ["north", "south"], "time": DAYS}))
    assert data.states == ("north", "south") and data.step == 5


GAP = np.arange(COUNT) == 4


@pytest.mark.parametrize(
    "source",
    [
        FRAME.assign(x=np.where(GAP, -1, X)),
        FRAME.assign(x=np.where(GAP, -0.1, X).astype("float32")),
        FRAME.assign(x=FRAME.x.mask(GAP).astype("Float64")),
        FRAME.assign(x=FRAME.x.astype(object).mask(GAP, "lost")),
        pl.DataFrame({"t": T, "x": [None if gap else x for gap, x in zip(GAP, X, strict=True)]}),
        {"t": T, "x": np.ma.masked_array(X, GAP)},
        xr.DataArray(np.where(GAP, 0, X), {"time": T}, attrs={"_FillValue": 0}),
    ],
    ids=["code", "code in float32", "NA", "word", "null", "mask", "fill value"],
)
def test_a_frame_keeps_its_gaps(source):
    assert_read(read(source, missing=["-1", "-0.1", "lost"]), T[~GAP], X[~GAP])


def test_arrays_are_read_as_a_table_is():
    coded = np.where(GAP, -999, X)[::-1]
    assert_read(data := load_data(T[::-1], coded, None, make_settings({})), T[~GAP], X[~GAP])
    assert data.notes[1:] == read({"t": T[::-1], "x": coded}).notes[1:]


def test_arrays_keep_every_row_and_their_time_is_never_a_date():
    times = np.tile(20200101.0 + np.arange(COUNT), 2)
    assert_read(load_data(times, np.tile(X, 2), None, make_settings({})), np.sort(times), np.repeat(X, 2))


def test_missing_codes_hold_where_the_time_is_given_apart():
    for states in (np.where(GAP, -1, X), pl.DataFrame({"x": np.where(GAP, -1, X)})):
        assert_read(load_data(T, states, None, make_settings({"missing": -1})), T[~GAP], X[~GAP])


@pytest.mark.parametrize("kind", ["bool", "boolean", "object", "str"])
def test_true_and_false_are_numbers(kind, tmp_path):
    frame = FRAME.assign(on=pd.Series(X > 5).astype(kind).mask(GAP & (kind != "bool")))
    frame.to_csv(tmp_path / "on.csv", index=False)
    for source in (frame, tmp_path / "on.csv"):
        assert read(source, inputs=["on"]).column("on")[~GAP].tolist() == (X > 5)[~GAP].tolist()


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet", "feather"])
def test_compressed_and_binary_files_are_read(suffix, tmp_path):
    save = {"parquet": pd.DataFrame.to_parquet, "feather": pd.DataFrame.to_feather}.get(suffix, pd.DataFrame.to_csv)
    save(DATED.set_index("when"), path := tmp_path / f"data.{suffix}")
    assert_read(read(path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=path.name):
        read(path)


def test_a_forecast_takes_its_inputs_from_any_frame():
    posterior = torchtide.load(ROOT / "tests" / "stored" / "format1")
    plan = pd.DataFrame({"u": [0.0, 1, 1]}, pd.Index([0.0, 7, 50], name="t"))
    right = posterior.predict([0.0, 12.0], 0.0, inputs={"u": ([0.0, 7, 50], [0.0, 1, 1])}).median
    for inputs in (plan, plan.u, {"u": plan.u}, plan.to_xarray(), pl.from_pandas(plan.reset_index())):
        assert posterior.predict([0.0, 12.0], 0.0, inputs=inputs).median.tolist() == right.tolist()


def test_a_fit_of_arrays_does_not_import_pandas():
    program = (
        "import sys, torch, torchtide; t = torch.arange(40.0); x = (-t / 9).exp() + 0.01 * (t * t).sin();"
        "print(torchtide.fit(t, x, terms=['x'], draws=20)); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, capture_output=True)
