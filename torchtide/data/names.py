"""Column headings as names that terms can use, and what a heading says about its column."""

import keyword
import re
import unicodedata
from collections.abc import Sequence

from torchtide.terms.tree import FUNCTIONS

_TIME = re.compile(
    r"t|t_(s|ms|sec|min|h)|(elapsed_?)?(time|times|zeit|temps|tiempo|tempo)(_.*)?|date(_?time)?|datum|fecha|timestamp"
    r"|sec(ond)?s?|minutes?|hours?|days?|weeks?|months?|years?|yr|elapsed|m?[hb]?jd"
)
_INDEX = re.compile(r"|index|idx|id|row|rows|rownames|row_names|unnamed.*|no|nr|obs|sample|record|scan")


def _word(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    return re.sub("_+", "_", "".join(c if ("_" + c).isidentifier() else "_" for c in text)).strip("_")


def _stem(label: str) -> str:
    """The heading without its unit."""
    return _word(re.sub(r"\(.*?\)|\[.*?\]", "", label)) or _word(label)


def is_time_label(label: str) -> bool:
    return _stem(label) != "T" and bool(_TIME.fullmatch(_stem(label).lower()))  # T is a temperature


def is_index_label(label: str) -> bool:
    return _stem(label) != "NO" and bool(_INDEX.fullmatch(_stem(label).lower()))


def is_error_of(name: str, other: str) -> bool:
    """Whether a name is the other with a word for its error put in, as in `magerr_A` or `flux_sd`."""
    name, other = (text.lower().replace("_", "") for text in (name, other))
    words = re.finditer("(?=(error|err|sd|sigma|unc))", name)
    return any(name[: word.start()] + name[word.end(1) :] == other for word in words)


def make_names(labels: Sequence[str]) -> list[str]:
    """Distinct Python names: `Temp (°C)` gives `Temp`, `Heater 1` gives `Heater_1` and `lambda` gives `lambda_`."""
    stems, names = [_stem(label) for label in labels], list[str]()
    for number, (label, stem) in enumerate(zip(labels, stems, strict=True), 1):
        name = (stem if stems.count(stem) == 1 else _word(label))[:60] or f"c{number}"
        name = name if name.isidentifier() else f"c{name}"
        derived = re.fullmatch(r"(.+)_(tau\d?|lo|hi)", name)
        if (
            keyword.iskeyword(name)
            or name in (*FUNCTIONS, "pi")
            or re.fullmatch(r"tau\d?", name)
            or (derived and derived[1] in stems)
        ):
            name += "_"
        taken = {*names, *labels} - {label} | {*names}  # a name belongs to the heading that is spelt so
        names.append(next(n for n in (name, *(f"{name}_{k}" for k in range(2, 2 * len(labels) + 3))) if n not in taken))
    return names


def respell(term: str, labels: dict[str, str]) -> str:
    """Let a term use a heading such as `lambda`, whose name had to differ."""
    for name, label in labels.items():
        if name != label and label.isidentifier() and label not in labels:
            term = re.sub(rf"\b{re.escape(label)}(?=(_tau\d?)?\b)(?!\s*\()", name, term)
    return term
