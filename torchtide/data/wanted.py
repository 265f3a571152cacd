"""What a model file asks of a table, as far as that can be told before the file is parsed against its columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


def _section(model: Mapping[str, Any], key: str) -> dict[str, Any]:
    section = model.get(key)
    return section if isinstance(section, dict) else {}


def _entries(model: Mapping[str, Any], section: str, key: str) -> list[Any]:
    return [entry.get(key) for entry in _section(model, section).values() if isinstance(entry, dict)]


@dataclass(frozen=True)
class Wanted:
    names: set[str]  # in its expressions, without the suffix of a delay
    defined: set[str]  # its states and parameters
    observed: set[str]
    amounts: set[str]  # columns of doses
    compartments: dict[str, Any]  # the `cmt` of each dosed state, or None
    sds: set[str]  # columns of known sds

    @staticmethod
    def of(model: Mapping[str, Any] | None) -> "Wanted":
        model = model or {}
        texts = [value for key in ("equations", "history") for value in _section(model, key).values()]
        for delay in _section(model, "delays").values():
            texts += delay.values() if isinstance(delay, dict) else [delay]
        texts += _entries(model, "observe", "mean") + _entries(model, "doses", "lag")
        words = set(re.findall(r"[^\W\d]\w*", " ".join(text for text in texts if isinstance(text, str))))
        return Wanted(
            names=words | {re.sub(r"_tau\w*", "", word) for word in words},
            defined={*_section(model, "equations"), *_section(model, "parameters")},
            observed=set(_section(model, "observe")),
            amounts={str(name) for name in _entries(model, "doses", "amount")},
            compartments=dict(zip(_section(model, "doses"), _entries(model, "doses", "cmt"), strict=False)),
            sds={name for name in _entries(model, "observe", "sd") if isinstance(name, str)},
        )
