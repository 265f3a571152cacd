"""Which rows of a table are kept, and the record that each belongs to. Nothing is dropped or merged in silence."""

from collections.abc import Mapping

import numpy as np

from torchtide.data.cells import Floats
from torchtide.data.table import Column, Table
from torchtide.data.wanted import Wanted
from torchtide.errors import Caution, InputError, shorten

_SHORTEST_RUN = 5  # rows in rising order that look like a series of their own


def subject_column(table: Table) -> Column | None:
    """The column that NONMEM takes for the subject."""
    return next((column for column in table.columns if column.name.upper() == "ID"), None)


def without_comment_rows(table: Table) -> Table:
    """NONMEM skips a row whose first cell is C, in a first column that is kept for such marks."""
    first = table.columns[0]
    if first.name.upper() != "C" or first.values is not None:
        return table
    marked = np.char.startswith(np.char.upper(first.keys), "C")
    return table.rows(~marked, f"Skipped {marked.sum()} row(s) that column {first.name} marks as comments.")


def filtered(table: Table, where: Mapping[str, str], wanted: Wanted, record: str | None) -> Table:
    """The rows that `--where` asks for."""
    for name, value in where.items():
        keys = table.find(name).keys
        try:
            keep = keys == (float(value) if keys.dtype.kind == "f" else value)
        except ValueError:
            keep = np.zeros(len(keys), bool)
        if not keep.any():
            raise InputError(f"No row of {table.source} has {name} = {shorten(value)}.")
        subjects = table.find(record) if record else subject_column(table)
        stays = np.isin(subjects.keys, subjects.keys[keep]) if subjects else np.ones_like(keep)
        amounts = [c.values for c in table.columns if c.name in wanted.amounts and c.values is not None]
        lost = sum(np.count_nonzero(np.nan_to_num(amount)[stays & ~keep]) for amount in amounts)
        note = f"Kept the rows with {name} = {value}."
        if lost:
            note = Caution(f"{note} That leaves out {lost} dose(s) of the records that stay.")
        table = table.rows(keep, note)
    return table


def with_every_label(group: Column, notes: list[str]) -> Column:
    """Spreadsheets often name a record in its first row only."""
    empty = group.keys == "" if group.values is None else np.isnan(group.values)
    if empty.all():
        raise InputError(f"Column {group.name} is empty, so it cannot tell records apart.")
    if not empty.any():
        return group
    if empty[0] or len(np.unique(named := group.keys[~empty])) < len(named):
        notes.append(Caution(f"Took the {empty.sum()} row(s) with no {group.name} for a record of their own."))
        return group
    notes.append(f"Took each row with no {group.name} to belong to the record above.")
    return group.rows(np.maximum.accumulate(np.arange(len(empty)) * ~empty))


def record_rows(group: Column | None, count: int) -> list[np.ndarray]:
    """The rows of each record, in the order in which the records first appear."""
    if group is None:
        return [np.arange(count)]
    _, first, codes, sizes = np.unique(group.keys, return_index=True, return_inverse=True, return_counts=True)
    if len(sizes) > max(count / 2, 1):
        raise InputError(f"Column {group.name} differs in nearly every row, so it cannot tell records apart.")
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
    return [parts[index] for index in np.argsort(first)]


def label_of(group: Column, row: int) -> str:
    """A whole number keeps its spelling, so that the record 07 is not called 7."""
    written = group.cells[row].strip() if group.cells else ""
    return written if group.values is None or written.isdigit() else f"{group.values[row]:.12g}"


def _stacked(table: Table, column: Column, example: str) -> InputError:
    return InputError(
        f"{table.source} stacks several series: give --record {column.name} to fit them together, "
        f"or --where {column.name}={example} to fit one."
    )


def refuse_merged_subjects(table: Table) -> None:
    """In a dosing table, the doses of all subjects would add up."""
    if (subjects := subject_column(table)) and len(np.unique(subjects.keys)) > 1:
        raise _stacked(table, subjects, label_of(subjects, 0))


def refuse_stacked(table: Table, times: Floats, values: Floats, time_names: set[str], notes: list[str] | None) -> None:
    """Sorting several series into one would be a silent misreading. Rows whose time is NaN do not count.

    With `notes`, rows that share a time and never go back are replicates, and get a note there.
    """
    known = ~np.isnan(times)
    if np.all(np.diff(times[known]) > 0):
        return
    distinct = np.unique(np.nan_to_num(np.column_stack([times, values])[known]), axis=0)
    falls = np.flatnonzero(np.diff(times[known]) < 0) + 1
    runs = [run for run in np.split(times[known], falls) if len(run) >= _SHORTEST_RUN]
    overlap = [np.mean((b >= a[0]) & (b <= a[-1])) for a, b in zip(runs, runs[1:], strict=False)]
    restarts = len(falls) < 0.2 * known.sum() and max(overlap, default=0) > 0.3 and len(distinct) > 0.9 * known.sum()
    if notes is not None:  # equal values in a long table are no sign of a pasted copy
        restarts = len(falls) < 0.2 * known.sum() and max(overlap, default=0) > 0.3
    if not restarts and len(np.unique(distinct[:, 0])) > 0.7 * len(distinct):
        return
    for column in table.columns:
        labels, first, codes = np.unique(column.keys[known], return_index=True, return_inverse=True)
        if column.name not in time_names and 1 < len(labels) <= len(codes) / _SHORTEST_RUN:
            parted = len(np.unique(np.column_stack([codes, times[known]]), axis=0)) > 0.98 * len(codes)
            if parted and (not restarts or np.all(codes[falls] != codes[falls - 1])):
                if notes is None or (restarts and column is subject_column(table)):
                    raise _stacked(table, column, label_of(column, int(np.flatnonzero(known)[first[-1]])))
                notes.append(
                    Caution(
                        f"Rows that differ in {column.name} were taken for replicates of one record. "
                        f"If each is a record of its own, give --record {column.name}."
                    )
                )
                return
    if restarts and notes is None:
        raise InputError(
            f"The time in {table.source} starts over, as if several series were stacked: name "
            "a column that tells them apart with --record, or split the file."
        )


def rows_to_keep(table: Table, rows: np.ndarray, times: Floats, acts: np.ndarray, notes: list[str]) -> np.ndarray:
    """Of one record's `rows`, with their `times`: all but those with no time, and copies of another.

    A copy is the same in every column of the file. It is kept in a record that has doses, or replicates.
    """
    keep = ~np.isnan(times)
    if not keep.all():
        notes.append(Caution(f"Left out {np.count_nonzero(~keep)} row(s) with no time."))
    if acts.any() or np.all(np.diff(times[keep]) > 0):
        return keep
    codes = np.column_stack([np.unique(column.keys[rows], return_inverse=True)[1] for column in table.columns])
    original = np.zeros_like(keep)
    original[np.unique(codes, axis=0, return_index=True)[1]] = True
    measured = original & keep
    filled = np.column_stack([times, *(column.filled[rows] for column in table.columns)])
    has_replicates = len(np.unique(filled[measured], axis=0)) < 0.8 * measured.sum()
    if (copies := keep & ~original).any() and not has_replicates:
        notes.append(Caution(f"Left out {copies.sum()} row(s) that repeat another."))
        keep &= ~copies
    return keep
