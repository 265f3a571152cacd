"""Dosing tables as NONMEM, Monolix and rxode2 write them: what each row does, as plain columns that a record keeps."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from torchtide.data.cells import MISSING, Floats, to_number
from torchtide.data.table import Table
from torchtide.data.wanted import Wanted
from torchtide.errors import MAX_DOSES, Caution, InputError

_MONOLIX = {"TINF": "DUR", "ADM": "CMT"}
_CODES = ("EVID", "MDV", "RATE", "DUR", "ADDL", "II", "SS", "CMT", "CENS", "LIMIT", *_MONOLIX)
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
    COMPARTMENT = "compartment of the dose"  # -1 is the first state under `doses` by its name, -2 the second


@dataclass(frozen=True)
class Events:
    """Each array has a value for every row of the table."""

    acts: np.ndarray  # whether the row gives a dose or resets the states
    measures: np.ndarray
    annotations: dict[str, Floats] = field(default_factory=dict)  # the columns of amounts, and each `Event`
    sides: Floats | float = 0.0  # -1 where the value is an upper limit, and 1 where it is a lower one
    far_limits: Floats | float = np.nan  # the other end of such a value's interval; NaN if it is open


class Codes:
    """The code columns of a dosing table, in any letter case. One that is missing or empty reads as zero."""

    def __init__(self, table: Table, wanted: Wanted, taken: set[str]) -> None:
        """`taken` names the columns that the user has given another role."""
        self.table, self.wanted = table, wanted
        self.amounts = {c.name: np.nan_to_num(table.numbers(c)) for c in table.columns if c.name in wanted.amounts}
        free = {c.name.upper(): c for c in table.columns if self.amounts and c.name not in wanted.names | taken}
        self.columns = {_MONOLIX.get(code, code): free[code] for code in reversed(_CODES) if code in free}
        self.values = {
            code: self._by_name() if code == "CMT" and column.cells is not None else table.numbers(column)
            for code, column in self.columns.items()
        }

    def _by_name(self) -> Floats:
        """rxode2 names a compartment by its state. One that takes no doses gets a number past the others."""
        texts = self.columns["CMT"].cells.fillna("")
        names = list(dict.fromkeys([*self.wanted.compartments, *texts.unique()]))
        numbers = {name: to_number(name, ".", ("(default)", *MISSING)) for name in names}
        return np.array([-1.0 - names.index(name) if numbers[name] is None else numbers[name] for name in texts])

    def __getitem__(self, code: str) -> Floats:
        return np.nan_to_num(self.values.get(code, np.zeros(len(self.table.lines))))

    @property
    def involve_time(self) -> bool:
        return bool(self.amounts) and (any(self[c].any() for c in ("II", "RATE", "DUR")) or self["EVID"].max() > 1e4)

    def refuse(self, code: str, wrong: np.ndarray, cause: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            column = self.columns.get(code, self.columns.get("EVID"))
            assert column is not None
            raise InputError(f"In {self.table.place(row)}, {column.name} is {column.written(row)}{cause}.")


def _spell_out_classic_codes(codes: Codes, times: Floats, records: list[np.ndarray]) -> None:
    """rxode2's classic EVID is 100 times the compartment, plus 1 for a dose or 10 for one at steady state.

    With 10,000 or 20,000 more it is an infusion, whose amount is its rate, and which a row with minus that rate ends.
    """
    written = codes["EVID"]
    compartment, is_bolus = written // 100 % 100, (written < 1e4) & np.isin(written % 100, (1, 10))
    infuses = np.isin(written // 1e4, (1, 2)) & (written % 100 == 1)
    classic, durations = (compartment > 0) & (is_bolus | infuses), codes["DUR"]
    for amounts in codes.amounts.values():
        for rows in records:
            for row in rows[infuses[rows] & (amounts[rows] > 0)]:
                ends = rows[(written[rows] == written[row]) & (amounts[rows] == -amounts[row]) & (rows > row)]
                if len(ends):
                    durations[row] = times[ends[0]] - times[row]
                    amounts[row], amounts[ends[0]] = amounts[row] * durations[row], 0
        codes.refuse("EVID", infuses & (amounts != 0) & ~(durations > 0), ", an infusion that lacks its start or end")
    if classic.any():
        codes.values["SS"] = np.where(classic & (written % 100 == 10), 1, codes["SS"])
        codes.values["CMT"], codes.values["DUR"] = np.where(classic, compartment, codes["CMT"]), durations
        codes.values["EVID"] = np.where(classic, _DOSE, codes.values["EVID"])


def _check_codes(codes: Codes, dosed: np.ndarray) -> None:
    codes.refuse("EVID", ~np.isin(codes["EVID"], range(5)), ", but only 0 to 4 and doses such as 101 are supported")
    for code in ("MDV", "SS"):
        codes.refuse(code, ~np.isin(codes[code], (0, 1)), ", but only 0 and 1 are supported")
    codes.refuse("CENS", ~np.isin(codes["CENS"], (-1, 0, 1)), ", but only -1, 0 and 1 are supported")
    codes.refuse("RATE", codes["RATE"] < 0, ": a modelled rate or duration is not supported, so give the rate itself")
    for code in ("DUR", "II"):
        codes.refuse(code, codes[code] < 0, ", which is negative")
    codes.refuse("ADDL", (codes["ADDL"] < 0) | (codes["ADDL"] % 1 != 0), ", which is no number of doses")
    codes.refuse("ADDL", dosed & (codes["ADDL"] > MAX_DOSES), f", more than the limit of {MAX_DOSES:,} doses")
    for code in ("ADDL", "SS"):
        codes.refuse(code, dosed & (codes[code] > 0) & (codes["II"] == 0), ", but II gives no interval")


def _durations(codes: Codes, amount: Floats) -> Floats:
    rate, duration = codes["RATE"], codes["DUR"]
    by_rate = amount / np.where(rate > 0, rate, np.inf)
    clash = (amount != 0) & (rate > 0) & (duration > 0) & ~np.isclose(by_rate, duration, rtol=0.01)
    codes.refuse("DUR", clash, ", which is not the amount over RATE")
    return np.where(rate > 0, by_rate, duration) * (amount != 0)


def _compartments(codes: Codes, dosed: np.ndarray, measures: np.ndarray, long: bool) -> Floats:
    """Zero is the default compartment, as in NONMEM. Here that is the first under `doses`."""
    given, wanted, column = codes["CMT"], codes.wanted, codes.columns.get("CMT")
    if column and column.values is not None:
        codes.refuse("CMT", column.values < 0, ": turning a compartment off is not supported")
    codes.refuse("CMT", dosed & (-given > len(wanted.compartments)), ", but no state under doses has that name")
    named, numbered = [number for number in wanted.compartments.values() if number], dosed & (given > 0)
    if len(named) == len(wanted.compartments):
        codes.refuse("CMT", numbered & ~np.isin(given, named), ", but no state under doses has that cmt")
    elif not named and len(wanted.amounts) == 1:
        differs = numbered & (given != given[dosed].max(initial=0))
        codes.refuse("CMT", differs, ", unlike that of other doses: say which state each goes to, with doses.STATE.cmt")
    if not long and len(wanted.observed) <= 1 and len(seen := given[measures & (given != 0)]):
        differs = measures & (given != 0) & (given != seen.max())
        codes.refuse("CMT", differs, ", unlike that of other measurements: part them with --long CMT and their column")
    return (np.where(given == 0, named[0], given) if named and "CMT" in codes.values else given) * dosed


def read_events(codes: Codes, times: Floats, records: list[np.ndarray], long: bool, notes: list[str]) -> Events:
    if not codes.amounts:
        return Events(np.zeros(len(times), bool), np.ones(len(times), bool))
    _spell_out_classic_codes(codes, times, records)
    largest, steady = np.abs([*codes.amounts.values()]).max(0), codes["SS"] == 1
    written = codes.values.get("EVID", np.nan + times)
    kinds = np.where(np.isnan(written), ((largest != 0) | steady) * _DOSE, written)
    doses = np.isin(kinds, (_DOSE, _RESET_AND_DOSE))
    dosed, infused = doses & (largest != 0), steady & (largest == 0) & (codes["RATE"] > 0)
    _check_codes(codes, dosed)
    for row in np.flatnonzero(dosed & np.isnan(times))[:1]:  # to leave it out would change the answer
        raise InputError(f"The dose in {codes.table.place(row)} has no time: give its time, or empty the cell.")
    codes.refuse("SS", doses & steady & ~dosed & ~infused, ", but the row has neither an amount nor a RATE")
    if (ignored := (largest != 0) & ~dosed).any():
        first = codes.table.place(int(ignored.argmax()))
        notes.append(
            Caution(f"{ignored.sum()} row(s) have an amount but give no dose, by their EVID; first in {first}.")
        )
    measures, resets = (kinds == _OBSERVATION) & (codes["MDV"] == 0), np.isin(kinds, (_RESET, _RESET_AND_DOSE))
    annotations: dict[str, Any] = {name: amount * dosed for name, amount in codes.amounts.items()} | {
        Event.DURATION.value: _durations(codes, largest * dosed),
        Event.REPEATS.value: codes["ADDL"] * dosed,
        Event.INTERVAL.value: codes["II"] * dosed,
        Event.STEADY.value: 1.0 * (steady & dosed | infused),
        Event.STEADY_RATE.value: codes["RATE"] * infused,
        Event.RESET.value: 1.0 * resets,
        Event.COMPARTMENT.value: _compartments(codes, dosed | infused, measures, long),
    }
    sides, limits = -codes["CENS"] * measures, codes.values.get("LIMIT", np.nan)
    far_limits = np.where((sides != 0) & np.isfinite(limits), limits, np.nan)
    return Events(dosed | infused | resets, measures, annotations, sides, far_limits)


def in_order_of_the_file(times: Floats, rows: np.ndarray, events: Events, notes: list[str]) -> Floats:
    """The times of one record's rows, such that sorting keeps what the order of the rows means.

    A row that stands above a dose at the same time comes just before it. After a reset the clock may start again;
    then it goes on from the latest time so far.
    """
    times, acts = times[rows], events.acts[rows]
    for row in np.flatnonzero(events.annotations[Event.RESET][rows][1:]) + 1:
        if (latest := np.nanmax(times[:row], initial=-np.inf)) > times[row]:
            notes.append("The time starts again after a reset, so later times were moved on to follow the earlier.")
            times[row:] += latest - times[row]
    last_act = {time: row for row, time in zip(np.flatnonzero(acts).tolist(), times[acts].tolist(), strict=True)}
    before = np.array([last_act.get(time, -1) > row for row, time in enumerate(times.tolist())], bool) & ~acts
    return times - before * _JUST_BEFORE * (np.nanmax(np.abs(times), initial=0.0) or 1.0)
