import contextlib
import io

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchtide
from torchtide import InputError
from torchtide.config import make_settings
from torchtide.data.names import make_names
from torchtide.data.sources import load_data

VALUES = np.array([[k / 2, round(np.sin(k) * 3, 4), round(1500 + 900 * np.cos(k), 2)] for k in range(20)])
ROWS = [",".join(map(str, row)) for row in VALUES]
CLEAN = "\n".join(["t,x,y", *ROWS]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **given):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_data(tmp_path / name, None, None, make_settings(given))

    return read


def table(data):
    return torch.cat([data.records[0].times[:, None], data.records[0].states], 1).numpy()


def with_times(times):
    return "when,x,y\n" + "\n".join(f"{time},{row.split(',', 1)[1]}" for time, row in zip(times, ROWS, strict=True))


def numpy_file(save, *args, **arrays):
    buffer = io.BytesIO()
    save(buffer, *args, **arrays)
    return buffer.getvalue()


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [["A title"], [], ["t", "x", "y"], *VALUES.tolist()]:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("x", "Temp (°C)").encode("cp1252"),
    "bare carriage returns": CLEAN.replace("\n", "\r"),
    "title, comments, units and a total": "Run 7, by hand\n# note\n\nt,x,y\ns,°C,mol/L\n"
    + "\n,,\n".join(ROWS)
    + "\nTotal,1,2\n",
    "no header": "\n".join(ROWS),
    "header in a comment": "# " + CLEAN,
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands marks": "t,x,y\n" + "\n".join(f'{t},{x},"{y:,}"' for t, x, y in VALUES),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "unsorted and repeated": "\n".join(["t,x,y", *ROWS[::-2], *ROWS[::2], ROWS[3]]),
    "index and text columns": ",t,site,x,y\n"
    + "\n".join(f"{k},{t},north pond,{x},{y}" for k, (t, x, y) in enumerate(VALUES)),
    "a cell of two lines": "t,x,y,note\n" + "\n".join(f'{row},"calm,\nthen rain"' for row in ROWS),
    "timestamps": with_times(f"2024-02-29T10:00:{k / 2:06.3f}Z" for k in range(20)),
    "clock times over midnight": with_times(
        f"23:59:{55 + k / 2:04.1f}" if k < 10 else f"00:00:{k / 2 - 5:04.1f}" for k in range(20)
    ),
    "npy": numpy_file(np.save, VALUES),
    "npz": numpy_file(np.savez, t=VALUES[:, 0], x=VALUES[:, 1:]),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    np.testing.assert_allclose(table(read(FORMS[form])), VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("place", [1, 29_990])
def test_a_rare_sign_is_read_wherever_it_stands(read, encoding, place):
    rows = [f"{k},{np.sin(k):.5f}" if k != place else f"{k},\u20131.5" for k in range(30_000)]
    assert table(read("\n".join(["t,x", *rows]).encode(encoding)))[place, 1] == -1.5


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_german_heading_keeps_its_letters(read, encoding):
    assert read(CLEAN.replace("t,x,y", "Zeit,Größe (°C),Füllhöhe").encode(encoding)).states == ("Größe", "Füllhöhe")


def test_the_index_of_joined_frames_is_no_state(read):
    rows = [f"{k % 10},{row}" for k, row in enumerate(ROWS)]
    np.testing.assert_allclose(table(read("\n".join([",t,x,y", *rows]))), VALUES)


def test_merge_keys_of_yaml_are_merged(tmp_path):
    (tmp_path / "m.yaml").write_text("observe:\n  a: &usual {noise: normal, mean: y}\n  b: {<<: *usual, mean: no}\n")
    assert make_settings({"model": tmp_path / "m.yaml"}).model["observe"]["b"] == {"noise": "normal", "mean": "no"}


@pytest.mark.parametrize("spelling", ["", "NA", "#N/A", "null", "-", "-999"])
def test_missing_values_are_empty_cells(read, spelling):
    data = read(CLEAN.replace(f",{VALUES[4, 1]},", f",{spelling},"))
    assert np.argwhere(np.isnan(table(data))).tolist() == [[4, 1]] and "1 empty cell" in data.notes[0]


def test_dt_replaces_a_time_column_and_headerless_columns_are_numbered(read):
    data = read("\n".join(row.split(",", 1)[1] for row in ROWS), dt=0.5)
    np.testing.assert_allclose(table(data), VALUES)
    assert data.states == ("c1", "c2")


def test_headings_become_distinct_python_names():
    headings = ["Temp (°C)", "lambda", "Heater 1", "A", "A", "=cmd()", "2nd", "sin", "A_tau"]
    assert make_names(headings) == ["Temp", "lambda_", "Heater_1", "A", "A_2", "cmd", "c2nd", "sin_", "A_tau_"]


STACKED = "t,x,y,run\n" + "\n".join(f"{t},{x + run},{y},{run}" for run in (1, 2) for t, x, y in VALUES)
MONTHLY = "YR MON sst\n" + "\n".join(f"{1950 + k // 12} {k % 12 + 1} {np.sin(k):.3f}" for k in range(40))
DATED = with_times(f"{k % 10 + 1:02}/{k // 10 + 1:02}/2020" for k in range(20))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (STACKED, "--record run"),
        (MONTHLY, "--time YR MON"),
        (DATED, "--date-order"),
        ("t;x\n" + "\n".join(f"{k};1,{k + 200}" for k in range(20)), "--decimal"),
        (CLEAN.replace(f",{VALUES[4, 1]},", ",broken,"), "'broken' in line 6"),
        (CLEAN.replace(f",{VALUES[4, 1]},", ",inf,"), "infinite"),
        (CLEAN.replace(ROWS[5], ROWS[5] + ",7"), "4 cells in line 7"),
        ("", "no rows"),
        (numpy_file(np.save, np.array([{}], dtype=object)), "plain numbers"),
    ],
)
def test_an_ambiguous_or_bad_table_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n".join(["t,x,y", *ROWS[:5]]), "too few samples"),
        ("t,x\n" + "\n".join(f"{k},3" for k in range(20)), "constant"),
    ],
)
def test_a_table_that_holds_too_little_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "d.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        torchtide.fit(tmp_path / "d.csv")


def test_the_flags_that_messages_name_do_help(read):
    assert len(read(STACKED, record="run").records) == 2
    assert table(read(STACKED, where={"run": 2}))[0, 1] == 2
    assert read(MONTHLY, time=["YR", "MON"]).step == pytest.approx(1 / 12)
    assert table(read(DATED, date_order="dmy"))[[1, 10], 0].tolist() == [1, 31]


CELLS = st.sampled_from(
    [
        "1",
        "2.5",
        "3,5",
        "-1e400",
        "nan",
        "",
        "x",
        "t",
        '"',
        "#",
        "1:2",
        "12:30",
        "2020-13-45",
        "1/2/2020",
        "٣",
        "1 000",
        "(4)",
    ]
)
TABLES = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)),
    st.lists(st.lists(CELLS, max_size=4), max_size=25),
    st.sampled_from(",;\t |"),
)
DAMAGED = st.builds(
    lambda at, cut, text: CLEAN[:at] + text + CLEAN[at + cut :],
    st.integers(0, len(CLEAN)),
    st.integers(0, 30),
    st.text(max_size=4) | CELLS,
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=500)
@given(st.binary(max_size=200) | TABLES | DAMAGED)
def test_any_file_gives_data_or_our_error(read, content):
    with contextlib.suppress(InputError):
        assert all((record.times.diff() >= 0).all() for record in read(content).records)
