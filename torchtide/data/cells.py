"""Cells of text to numbers, in any of the ways that people and spreadsheets spell them."""

import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "<na>", "\\n",
    "k.a.", "-", "--", "---", "\u2013", "\u2014", "?", ".", "*",
    "#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!",
})  # fmt: skip
PADDING = " \t\u00a0\u200b\ufeff'\"\u201c\u201d\u2018\u2019"
_TRUTH = {"true": "1", "false": "0"}
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u200b": ""}
    | {chr(0xFEE0 + ord(narrow)): narrow for narrow in "+,-.0123456789"}  # full-width forms
)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d{1,3}([ '.,]\d{3})+|\d*)([.,]\d*)?([eEdD][+-]?\d+)?")
_WITH_UNIT = re.compile(
    r"(?P<sign>[+-]?)(?P<before>(?:[A-Z]{1,2})?[$€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|JPY) ?)? ?(?P<number>[+-]?[\d.,][\d.,' ]*?"
    r"(?:[eE][+-]?\d+)?) ?(?P<after>(?:[^\W\d_]|[$€£¥₹₩₽°‰/])(?:[^\W\d]|[°/·^ ]){0,11}[23]?)?"
)
_ACCOUNTING = re.compile(r"\(([$€£¥]?[\d.,]+)\)|(\d[\d.,]*(?:[eE][+-]?\d+)?)-")  # (1.5) and 1.5- are negative
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or the marks that make a spreadsheet keep a cell as text. True is 1."""
    cell = cell.translate(_TIDY).strip().removeprefix('="').strip(PADDING)
    accounting = _ACCOUNTING.fullmatch(cell)
    return "-" + (accounting[1] or accounting[2]) if accounting else _TRUTH.get(cell.lower(), cell)


def is_number(cell: str) -> bool:
    cell = cell.removesuffix("%").strip()
    return bool(_PLAIN.fullmatch(cell) or (_NUMBER.fullmatch(cell) and re.match(r"[+-]?[.,]?\d", cell)))


def limit_side(cell: str) -> int:
    """-1 for a cell such as <=0.3 and 1 for >=500; twice that for <0.3 and >500; and else 0."""
    if not is_number(cell.lstrip("<>=≤≥ ")):
        return 0
    return ((cell[0] in ">≥") - (cell[0] in "<≤")) * (1 if cell[0] in "≤≥" or "=" in cell else 2)


def split_unit(cell: str) -> tuple[str, str]:
    """The number, and its currency sign or unit. Any other cell comes back whole, with no unit."""
    found = None if len(cell) > 60 or is_number(cell) else _WITH_UNIT.fullmatch(cell)
    if not found or not is_number(number := found["sign"] + found["number"].strip()):
        return cell, ""
    return number, ((found["before"] or "") + (found["after"] or "")).strip()


def is_quantity(cell: str) -> bool:
    return is_number(split_unit(cell)[0])


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that the cells prove to be decimal. `1,234` proves nothing."""
    marks = set()
    for cell in cells:
        present = [mark for mark in ".," if mark in cell]
        if not present or not is_number(cell):
            continue
        mark = max(present, key=cell.rindex)
        if cell.count(mark) > 1:
            marks.add("." if mark == "," else ",")
        elif len(present) == 2 or not _GROUPED[mark].fullmatch(cell.removesuffix("%").strip()):
            marks.add(mark)
    return marks


def unexplained_groups(cells: Sequence[str], decimal: str) -> list[str]:
    """Cells such as 9.083 beside a decimal comma, unless their column shows that it groups thousands."""
    other = "," if decimal == "." else "."
    marked = [cell for cell in cells if other in cell and is_number(cell)]
    if not marked or any(decimal in cell or cell.count(other) > 1 for cell in marked):
        return []
    is_whole = not any(decimal in cell for cell in cells if is_number(cell))
    if is_whole and (other == "," or any(cell.lstrip("+-").isdigit() for cell in cells)):  # as in 950 beside 1.200
        return []
    return [cell for cell in marked if _GROUPED[other].fullmatch(cell.removesuffix("%").strip())]


def to_number(cell: str, decimal: str, missing: Collection[str]) -> float | None:
    """NaN for a missing value, None for text."""
    if cell.lower() in MISSING or cell in missing:
        return np.nan
    if not is_number(cell):
        return None
    grouping = "," if decimal == "." else "."
    whole, _, fraction = cell.removesuffix("%").strip().partition(decimal)
    if grouping in fraction or (grouping in whole and not _GROUPED[grouping].fullmatch(whole)):
        return None
    try:
        return float(re.sub("[dD]", "e", re.sub(r"[ '.,]", "", whole) + ("." + fraction if fraction else "")))
    except ValueError:
        return None
