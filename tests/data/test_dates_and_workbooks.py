import io
import re
import time
import zipfile
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

import torchtide
from torchtide import InputError
from torchtide.config import make_settings
from torchtide.data.sources import load_data
from torchtide.errors import Caution

COUNT = 70
LEVELS = [round(5 + 3 * float(np.sin(k / 3)), 3) for k in range(COUNT)]


def read(path, **settings):
    return load_data(path, None, None, make_settings(settings))


def text(folder, times, levels=LEVELS, head="time,x", gap=","):
    lines = [f"{when}{gap}{level}" for when, level in zip(times, levels, strict=True)]
    (folder / "d.csv").write_text("\n".join([head, *lines]))
    return folder / "d.csv"


def workbook(folder, times, shown="General", extra=None):
    book = openpyxl.Workbook()
    book.active.append(["time", "x", *["note"] * bool(extra)])
    for line, row in enumerate(zip(times, LEVELS, strict=True), 2):
        book.active.append([*row, *[extra] * bool(extra)])
        book.active.cell(line, 1).number_format = shown
    book.save(folder / "d.xlsx")
    return folder / "d.xlsx"


def assert_read(data, times):
    np.testing.assert_allclose(data.records[0].times - data.records[0].times[0], times)
    assert data.records[0].states[:, 0].tolist() == LEVELS


@pytest.fixture(params=["UTC", "EST5EDT"])
def machine_zone(request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


def test_a_stale_size_does_not_cut_a_workbook_short(tmp_path):
    path = workbook(tmp_path, range(COUNT))
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as whole, zipfile.ZipFile(path, "w") as stale:
        for name in whole.namelist():
            stale.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:A20"', whole.read(name)))
    assert_read(read(path), range(COUNT))


@pytest.mark.parametrize(("first", "shown"), [(0, "[h]:mm:ss"), (0.75, "h:mm:ss"), (-0.5, "[h]:mm"), (45000, "h:mm")])
def test_times_in_a_workbook_go_on_past_a_day(tmp_path, first, shown):
    assert_read(read(workbook(tmp_path, [first + k / 24 for k in range(COUNT)], shown)), np.arange(COUNT) * 3600)


def test_formulas_without_values_are_named_unless_their_column_is_not_used(tmp_path):
    with pytest.raises(InputError, match="time .* formulas"):
        read(workbook(tmp_path, ["=ROW()"] * COUNT))
    assert_read(read(workbook(tmp_path, range(COUNT), extra="=1+1"), states="x"), range(COUNT))


@pytest.mark.parametrize(
    ("zone", "day", "form"),
    [
        ("Europe/Paris", 30, "%a %b %d %Y %H:%M:%S GMT%z (Central European Standard Time)"),
        ("Europe/Paris", 30, "%Y-%m-%d %H:%M %Z"),
        ("Europe/London", 30, "%d %b %Y %H:%M %Z"),
        ("America/New_York", 9, "%Y-%m-%d %H:%M:%S %Z"),
    ],
)
def test_summer_time_leaves_no_gap_on_any_machine(tmp_path, machine_zone, zone, day, form):
    hours = [(datetime(2024, 3, day, tzinfo=UTC) + timedelta(hours=k)).astimezone(ZoneInfo(zone)) for k in range(COUNT)]
    assert_read(read(text(tmp_path, [f"{hour:{form}}" for hour in hours])), np.arange(COUNT) * 3600)


@pytest.mark.parametrize("form", ["2020-01-0{day} {hour}:00", "2020010{day} {hour}:00", "{day} days {hour}:00:00"])
def test_hours_may_run_from_1_to_24(tmp_path, form):
    hours = [form.format(day=1 + k // 24, hour=1 + k % 24) for k in range(COUNT)]
    assert_read(read(text(tmp_path, hours)), np.arange(COUNT) * 3600)


@pytest.mark.parametrize("form", ["%m/%d/%Y\u00a0%I:%M\u202f%p", "%I:%M\u202f%p"])
def test_typographic_spaces_in_a_time_are_spaces(tmp_path, form):
    hours = [f"{datetime(2024, 3, 14) + timedelta(hours=k):{form}}" for k in range(COUNT)]
    assert_read(read(text(tmp_path, hours)), np.arange(COUNT) * 3600)


def test_minutes_and_seconds_go_on_past_the_hour(tmp_path):
    assert_read(read(text(tmp_path, [f"{(50 + k) % 60:02}:00.0" for k in range(COUNT)])), np.arange(COUNT) * 60)


def test_a_quarter_may_stand_before_its_year(tmp_path):
    starts = [date(2000 + k // 4, 1 + 3 * (k % 4), 1) for k in range(COUNT)]
    data = read(text(tmp_path, [f"Q{k % 4 + 1} {2000 + k // 4}" for k in range(COUNT)]))
    assert_read(data, [(start - starts[0]).days for start in starts])


def test_a_change_to_an_unknown_zone_is_refused(tmp_path):
    hours = [datetime(2024, 3, 30) + timedelta(hours=k) for k in range(COUNT)]
    with pytest.raises(InputError, match="time zone IST"):
        read(text(tmp_path, [f"{hour} {'IST' if hour.day == 1 else 'GMT'}" for hour in hours]))


MONTHS = [date(1997 + k // 12, k % 12 + 1, 1) for k in range(COUNT)]
DATES = {
    "short years across 1969": ([date(1965 + k // 12, k % 12 + 1, 15) for k in range(COUNT)], "%m/%d/%y"),
    "short years over more than a century": ([date(1901 + 2 * k, 6, 20) for k in range(COUNT)], "%d.%m.%y"),
    "months across 2000": (MONTHS, "%b-%y"),
    "months that could be days": ([month.replace(year=month.year + 13) for month in MONTHS], "%b-%y"),
    "days that could be months": ([date(2021, 1, 10) + timedelta(k) for k in range(COUNT)], "%b-%d"),
    "no year, over new year and a leap day": ([date(2023, 12, 28) + timedelta(k) for k in range(COUNT)], "%d %b"),
    "weeks with no year, past a leap day": ([date(2023, 6, 2) + timedelta(7 * k) for k in range(COUNT)], "%d-%b"),
    "year and month": (MONTHS, "%Y/%m"),
    "year and name of the month": (MONTHS, "%Y %b"),
    "month and year": (MONTHS, "%m-%Y"),
    "months that look like decimals": (MONTHS, "%Y.%m"),
    "as SAS writes them": (MONTHS, "%d%b%Y:08:30:00"),
    "numbers with no year": ([date(2022, 12, 1) + timedelta(k) for k in range(COUNT)], "%d.%m."),
}


@pytest.mark.parametrize("way", [1, -1], ids=["rising", "falling"])
@pytest.mark.parametrize("name", DATES)
def test_the_column_settles_what_a_date_leaves_open(tmp_path, name, way):
    days, form = DATES[name]
    data = read(text(tmp_path, [f"{day:{form}}" for day in days][::way], LEVELS[::way]))
    assert_read(data, [(day - days[0]).days for day in days])


@pytest.mark.parametrize("form", ["${}", "{} kg", "{}°C", "{} m/s2", "EUR {}"])
def test_a_unit_that_a_column_shares_is_read(tmp_path, form):
    levels = [f"{form.format(level)},site A" for level in LEVELS]
    assert_read(read(text(tmp_path, range(COUNT), levels, "time,x,place")), range(COUNT))


def test_a_currency_beside_decimal_commas_is_read(tmp_path):
    levels = [f"{level} €".replace(".", ",") for level in LEVELS]
    assert_read(read(text(tmp_path, range(COUNT), levels, "time;x", ";")), range(COUNT))


def test_a_mixture_of_units_is_refused(tmp_path):
    with pytest.raises(InputError, match="several units"):
        read(text(tmp_path, range(COUNT), [f"{x} {'kg' if x > 5 else 'g'}" for x in LEVELS]), states="x")


def test_a_dropped_row_of_numbers_is_a_warning_in_the_result(tmp_path):
    path = text(tmp_path, [*range(COUNT - 1), "later"])
    assert any("line 71 holds numbers" in warning for warning in torchtide.fit(path, terms=["x"]).warnings)


def test_an_unread_time_column_is_a_warning(tmp_path):
    notes = read(text(tmp_path, [f"week {k}" for k in range(COUNT)])).notes
    assert any(isinstance(note, Caution) and "looks like time" in note for note in notes)


@pytest.mark.parametrize(("form", "days"), [("%Y%m%d", 1), ("%Y%m%d%H%M", 1 / 4), ("%Y%m%d%H%M%S", 1 / 4)])
def test_dates_may_be_whole_numbers(tmp_path, form, days):
    moments = [datetime(2020, 1, 20) + timedelta(days * k) for k in range(COUNT)]
    step = 1 if days == 1 else 86400 * days
    assert_read(read(text(tmp_path, [f"{moment:{form}}" for moment in moments])), step * np.arange(COUNT))


@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%Y", "%m%d%Y", "%Y%j", "%G%V"])
def test_whole_numbers_that_are_dates_in_another_order_are_refused(tmp_path, form):
    days = [f"{date(2020, 1, 20) + timedelta(7 * k):{form}}" for k in range(COUNT)]
    with pytest.raises(InputError, match="Column date .* 2020-01-31"):
        read(text(tmp_path, days, head="date,x"))


@pytest.mark.parametrize("first", [40101, 200001, 2458849, 1801011000])
def test_large_counts_of_days_or_seconds_stay_numbers(tmp_path, first):
    assert_read(read(text(tmp_path, range(first, first + COUNT), head="date,x")), range(COUNT))


def test_a_rising_first_column_is_the_time_whatever_its_name(tmp_path):
    times = np.random.default_rng(0).exponential(size=COUNT).cumsum()
    data = read(text(tmp_path, times, head="epoch_of_exposure,x"))
    assert_read(data, times - times[0])
    assert any(isinstance(note, Caution) and "--dt" in note for note in data.notes)


@pytest.mark.parametrize("hours", [lambda k: 6 * k, lambda k: 6 * k % 24], ids=["running on", "within the day"])
def test_day_numbers_beside_the_time_are_no_state(tmp_path, hours):
    times = [f"{1 + k // 4},{hours(k)}" for k in range(COUNT)]
    data = read(text(tmp_path, times, head="DATE,TIME,x"))
    assert_read(data, 6 * np.arange(COUNT))
    assert data.states == ("x",)


def test_a_running_total_in_the_first_column_stays_a_state(tmp_path):
    data = read(text(tmp_path, [1 + k**2 for k in range(COUNT)], head="cases,x"))
    assert data.states == ("cases", "x")
    assert any(isinstance(note, Caution) and "--time cases" in note for note in data.notes)
