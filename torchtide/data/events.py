"""Dosing tables in NONMEM's conventions: what each row does, as plain columns that a record keeps."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from torchtide.data.cells import Floats
from torchtide.data.table import Column, Table
from torchtide.data.timing import numbers
from torchtide.data.wanted import Wanted
from torchtide.errors import MAX_DOSES, Caution, InputError

CODES = ("EVID", "MDV", "RATE", "DUR", "ADDL", "II", "SS", "CMT", "CENS", "LIMIT")
_OBSERVATION, _DOSE, _OTHER, _RESET, _RESET_AND_DOSE = range(5)  # the values of EVID
_JUST_BEFORE = 1e-9  # of a record's times


class Event(StrEnum):
    """The annotations that say more of a row. A space keeps their names apart from those of any column."""

    DURATION = "duration of the dose"
    REPEATS = "further doses"
    INTERVAL = "interval between doses"
    STEADY = "dose at steady state"
    STEADY_RATE = "rate of a steady infusion"
    RESET = "reset of all states"
    COMPARTMENT = "compartment of the dose"


@dataclass(frozen=True)
class Events:
    """Each array has a value for every row of the table."""

    used: set[str]  # the columns that were read as codes
    amounts: dict[str, Floats]  # by column; zero where a row gives no dose
    annotations: dict[str, Floats]
    acts: np.ndarray  # whether the row gives a dose or resets the states
    measures: np.ndarray
    sides: Floats  # -1 where the value is an upper limit, and 1 where it is a lower one
    far_limits: Floats  # the other end of such a value's interval; NaN if it is open
    notes: list[str]

    @staticmethod
    def none(rows: int) -> "Events":
        zeros = np.zeros(rows)
        return Events(set(), {}, {}, zeros != 0, zeros == 0, zeros, zeros + np.nan, [])

    @property
    def restarts(self) -> np.ndarray:
        """The rows at which the clock may start again."""
        return self.annotations.get(Event.RESET, 0 * self.sides) != 0


class _Codes:
    """The code columns of one table, in any letter case. One that is missing or empty reads as zero."""

    def __init__(self, table: Table, wanted: Wanted, taken: set[str]) -> None:
        self.table = table
        self.columns: dict[str, Column] = {
            column.name.upper(): column
            for column in table.columns
            if column.name.upper() in CODES and column.name not in wanted.names | taken
        }

        self.values = {code: numbers(column, table.source) for code, column in self.columns.items()}
        self._spell_out_classic_doses()

    def _spell_out_classic_doses(self) -> None:
        """rxode2's classic EVID is 100 times the compartment, plus 1 for a dose or 10 for one at steady state."""
        compartment, flag = np.divmod(self["EVID"], 100)
        classic = (compartment >= 1) & (compartment < 100) & np.isin(flag, (1, 10))
        if classic.any():
            self.values["SS"] = np.where(classic & (flag == 10), 1, self["SS"])
            self.values["CMT"] = np.where(classic, compartment, self["CMT"])
            self.values["EVID"] = np.where(classic, _DOSE, self.raw("EVID"))

    def raw(self, code: str) -> Floats:
        return self.values.get(code, np.full(self.table.row_count, np.nan))

    def __getitem__(self, code: str) -> Floats:
        return np.nan_to_num(self.raw(code))

    def refuse(self, code: str, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            row, name = int(wrong.argmax()), self.columns[code].name if code in self.columns else code
            raise InputError(f"In {self.table.place(row)}, {name} is {self[code][row]:g}{cause}.")


def _check_codes(codes: _Codes, dosed: np.ndarray) -> None:
    codes.refuse(
        "EVID",
        ~np.isin(codes["EVID"], range(5)),
        ", but only 0 to 4 and doses such as 101 are supported",
    )
    codes.refuse("MDV", ~np.isin(codes["MDV"], (0, 1)), ", but only 0 and 1 are supported")
    codes.refuse("CENS", ~np.isin(codes["CENS"], (-1, 0, 1)), ", but only -1, 0 and 1 are supported")
    codes.refuse("RATE", codes["RATE"] < 0, ": a modelled rate or duration is not supported, so give the rate itself")
    codes.refuse("SS", ~np.isin(codes["SS"], (0, 1)), ", but only 0 and 1 are supported")
    for code in ("DUR", "II"):
        codes.refuse(code, codes[code] < 0, ", which is negative")
    repeats = codes["ADDL"]
    codes.refuse("ADDL", (repeats < 0) | (repeats % 1 != 0), ", which is no number of doses")
    codes.refuse("ADDL", dosed & (repeats > MAX_DOSES), f", more than the limit of {MAX_DOSES:,} doses")
    for code in ("ADDL", "SS"):
        codes.refuse(code, dosed & (codes[code] > 0) & (codes["II"] == 0), ", but II gives no interval")


def _durations(codes: _Codes, amount: Floats) -> Floats:
    rate, duration = codes["RATE"], codes["DUR"]
    by_rate = np.abs(amount) / np.where(rate > 0, rate, np.inf)
    clash = (amount != 0) & (rate > 0) & (duration > 0) & ~np.isclose(by_rate, duration, rtol=0.01)
    codes.refuse("DUR", clash, ", which is not the amount over RATE")
    return np.where(rate > 0, by_rate, duration) * (amount != 0)


def _compartments(codes: _Codes, wanted: Wanted, dosed: np.ndarray, measures: np.ndarray, long: bool) -> Floats:
    """Zero is the default compartment, as in NONMEM. Here that is the first under `doses`."""
    if "CMT" not in codes.values:
        return np.zeros(len(dosed))
    given, named = codes["CMT"], [compartment for compartment in wanted.compartments if compartment is not None]
    codes.refuse("CMT", given < 0, ": turning a compartment off is not supported")
    if named:
        given = np.where(given == 0, named[0], given)
        unknown = dosed & ~np.isin(given, named) & (len(named) == len(wanted.compartments))
        codes.refuse("CMT", unknown, ", but no state under doses has that cmt")
    elif len(wanted.amounts) == 1 and dosed.any():
        differs = dosed & (given != 0) & (given != given[dosed].max())
        codes.refuse("CMT", differs, ", unlike that of other doses: say which state each goes to, with doses.STATE.cmt")
    if not long and len(wanted.observed) <= 1 and measures.any():
        differs = measures & (codes["CMT"] != 0) & (codes["CMT"] != codes["CMT"][measures].max())
        codes.refuse("CMT", differs, ", unlike that of other measurements: part them with --long CMT and their column")
    return given * dosed


def read_events(table: Table, wanted: Wanted, taken: set[str], long: bool) -> Events:
    """`taken` names the columns that the user has given another role."""
    columns = [column for column in table.columns if column.name in wanted.amounts]
    if not columns:
        return Events.none(table.row_count)
    codes, notes = _Codes(table, wanted, taken), list[str]()
    amounts = {column.name: np.nan_to_num(numbers(column, table.source)) for column in columns}
    has_amount = np.any([amount != 0 for amount in amounts.values()], 0)
    steady_infusion = (codes["SS"] == 1) & ~has_amount & (codes["RATE"] > 0)
    kinds = np.where(np.isnan(codes.raw("EVID")), (has_amount | steady_infusion) * _DOSE, codes["EVID"])
    dosed = has_amount & np.isin(kinds, (_DOSE, _RESET_AND_DOSE))
    _check_codes(codes, dosed)
    if (ignored := has_amount & ~dosed).any():
        first = table.place(int(ignored.argmax()))
        notes.append(
            Caution(f"{ignored.sum()} row(s) have an amount but give no dose, by their EVID; first in {first}.")
        )
    amounts = {name: amount * dosed for name, amount in amounts.items()}
    measures = (kinds == _OBSERVATION) & (codes["MDV"] == 0)
    steady = (codes["SS"] == 1) & dosed | steady_infusion
    annotations = {
        Event.DURATION: _durations(codes, np.abs([*amounts.values()]).max(0)),
        Event.REPEATS: codes["ADDL"] * dosed,
        Event.INTERVAL: codes["II"] * dosed,
        Event.STEADY: 1.0 * steady,
        Event.STEADY_RATE: codes["RATE"] * steady_infusion,
        Event.RESET: 1.0 * np.isin(kinds, (_RESET, _RESET_AND_DOSE)),
        Event.COMPARTMENT: _compartments(codes, wanted, dosed | steady_infusion, measures, long),
    }
    sides = -codes["CENS"] * measures
    return Events(
        used={column.name for column in codes.columns.values()},
        amounts=amounts,
        annotations={str(name): values for name, values in annotations.items()},
        acts=dosed | steady | (annotations[Event.RESET] != 0),
        measures=measures,
        sides=sides,
        far_limits=np.where((sides != 0) & np.isfinite(codes.raw("LIMIT")), codes.raw("LIMIT"), np.nan),
        notes=notes,
    )


def in_order_of_the_file(times: Floats, acts: np.ndarray, restarts: np.ndarray, notes: list[str]) -> Floats:
    """The times of one record's rows, such that sorting keeps what the order of the rows means.

    A row that stands above a dose at the same time comes just before it. After a reset the clock may start again;
    then it goes on from the latest time so far.
    """
    times = times.copy()
    for row in np.flatnonzero(restarts[1:]) + 1:
        if (latest := np.nanmax(times[:row], initial=-np.inf)) > times[row]:
            notes.append("The time starts again after a reset, so later times were moved on to follow the earlier.")
            times[row:] += latest - times[row]
    last_act = {time: row for row, time in zip(np.flatnonzero(acts).tolist(), times[acts].tolist(), strict=True)}
    before = np.array([last_act.get(time, -1) > row for row, time in enumerate(times.tolist())]) & ~acts
    return times - before * _JUST_BEFORE * (np.nanmax(np.abs(times), initial=0.0) or 1.0)
