import contextlib
import io
import zipfile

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
from torchtide.errors import Caution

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


def archive(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as packed:
        for name, content in files.items():
            packed.writestr(name, content)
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
    "a folder that macOS has packed": archive({"d/": "", "d/a.csv": CLEAN, "__MACOSX/d/._a.csv": "\0\5"}),
    "a packed workbook": archive({"a.xlsx": workbook()}),
    "a logger's count of records": "t,RECORD,x,y\n"
    + "\n".join(f"{t},{500 + k},{x},{y}" for k, (t, x, y) in enumerate(VALUES)),
    "a mean beside the table": "\n".join(["t,x,y,,", ROWS[0] + ",mean,5", ROWS[1] + ",sd,2"])
    + "".join(f"\n{row},," for row in ROWS[2:]),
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


@pytest.mark.parametrize(
    "lines",
    [
        ['"Plot Title: 7"', '"#","t","x (S/N: 1 of 2)","y"', *(f"{k + 1},{row}" for k, row in enumerate(ROWS))],
        [line.replace(",", "\t") for line in ["Channels,2,", "Delta_X,0.5,0.5", "X_Value,x,y,Comment", *ROWS]],
    ],
    ids=["a heading that is a hash", "a heading with no cells"],
)
def test_the_header_of_a_logger_is_found(read, lines):
    assert (data := read("\n".join(lines))).states == ("x", "y")
    np.testing.assert_allclose(table(data), VALUES)


@pytest.mark.parametrize("row", [0, 5, 19])
def test_a_cell_that_stands_apart_is_left_out_with_a_warning(read, row):
    data = read(CLEAN.replace(ROWS[row], ROWS[row] + ",,,42"))
    np.testing.assert_allclose(table(data), VALUES)
    assert [note for note in data.notes if isinstance(note, Caution) and ROWS[row] in note]
    assert len(read(CLEAN.replace(ROWS[row], ROWS[row] + ",,,")).notes) == 1


@pytest.mark.parametrize(
    ("first", "last", "given", "right"),
    [("950", "1.200", {}, 1200), ("1.000,5", "1.200", {}, 1200), ("9.082", "9.083", {"decimal": ","}, 9083)],
)
def test_points_part_thousands_where_the_column_or_a_flag_says_so(read, first, last, given, right):
    rows = [f"{k},5;{last if k % 2 else first}" for k in range(20)]
    assert table(read("\n".join(["t;x", *rows]), **given))[-1, 1] == right


def test_a_whole_column_of_points_beside_decimal_commas_gets_a_warning(read):
    data = read("t;x\n" + "\n".join(f"{k},5;9.{k + 100}" for k in range(20)))
    assert table(data)[0, 1] == 9100 and isinstance(data.notes[1], Caution) and "thousands mark" in data.notes[1]


def test_a_missing_code_of_zero_leaves_the_time_zero(read):
    assert table(read(CLEAN, missing=["0"]))[0].tolist() == pytest.approx([0, np.nan, 2400], nan_ok=True)


def test_the_index_of_joined_frames_is_no_state(read):
    rows = [f"{k % 10},{row}" for k, row in enumerate(ROWS)]
    np.testing.assert_allclose(table(read("\n".join([",t,x,y", *rows]))), VALUES)


def test_merge_keys_of_yaml_are_merged(tmp_path):
    (tmp_path / "m.yaml").write_text("observe:\n  a: &usual {noise: normal, mean: y}\n  b: {<<: *usual, mean: no}\n")
    assert make_settings({"model": tmp_path / "m.yaml"}).model["observe"]["b"] == {"noise": "normal", "mean": "no"}


@pytest.mark.parametrize("spelling", ["", "NA", "#N/A", "null", "-", "-999", "-99"])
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
        ("t;x\n0;9.083\n" + "\n".join(f"{k};{k % 3},5" for k in range(1, 20)), "'9.083', though"),
        (CLEAN.replace(".", ","), "3 names in its header but 6 cells"),
        ("\n".join(f"{name},{','.join(map(str, row))}" for name, row in zip("tx", VALUES.T, strict=False)), "a column"),
        ("t,x\n" + "\n".join(f"{k},{k % 7} {'m' * (k % 2)}V" for k in range(20)), r"x \(several units\)"),
        (with_times(f"{k + 1}. Dez 2023" if k < 9 else f"{k}. Jan 2024" for k in range(20)), "'1. Dez 2023'"),
        (archive({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 2 files"),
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
