"""From what a user typed to the value of a setting. A `ValueError` says what was wanted."""

import contextlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchtide.errors import MAX_ENTRIES, InputError
from torchtide.textfiles import read_mapping


def listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def text(value: Any) -> str:
    if not isinstance(value, str | int | float | Path):
        raise ValueError("text")
    return str(value).strip()


def texts(value: Any) -> tuple[str, ...]:
    return tuple(map(text, listed(value)))


def two_columns(value: Any) -> tuple[str, ...]:
    if len(names := texts(value)) != 2:
        raise ValueError("two columns: what was measured, and its value")
    return names


def number(low: float, high: float, wanted: str) -> Callable[[Any], float]:
    def convert(value: Any) -> float:
        try:
            found = float(value)
        except (TypeError, ValueError, OverflowError):
            found = math.nan
        if not low <= found <= high or isinstance(value, bool):
            raise ValueError(wanted)
        return found

    return convert


def whole(low: int, high: int) -> Callable[[Any], int]:
    def convert(value: Any) -> int:
        wanted = f"a whole number from {low} to {high}"
        found = number(low, high, wanted)(value)
        if not found.is_integer():
            raise ValueError(wanted)
        return int(value) if str(value).isdigit() else int(found)

    return convert


def choice(*options: str) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value.strip() not in options:
            raise ValueError(" or ".join(map(repr, options)))
        return value.strip()

    return convert


def flag(value: Any) -> bool:
    if str(value).lower() not in ("true", "false", "yes", "no"):
        raise ValueError("true or false")
    return str(value).lower() in ("true", "yes")


def interval(least: float) -> Callable[[Any], tuple[float, float]]:
    def convert(value: Any) -> tuple[float, float]:
        wanted = f"two {'positive' if least else 'non-negative'} numbers, the lower first"
        ends = [*map(number(least, 1e150, wanted), listed(value))]
        if len(ends) != 2 or ends[0] > ends[1] or ends[1] == 0 or (least and ends[0] == ends[1]):
            raise ValueError(wanted)
        return ends[0], ends[1]

    return convert


def mapping(convert: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def convert_all(value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping) and all(isinstance(word, str) and "=" in word for word in listed(value)):
            value = {word.rpartition("=")[0].strip(): word.rpartition("=")[2] for word in listed(value)}  # as flags are
        if not isinstance(value, Mapping):
            raise ValueError("a mapping from names to values")
        return {str(key): convert(item) for key, item in value.items()}

    return convert_all


def rules(value: Any) -> dict[str, tuple[str, ...]]:
    """A mapping from states to terms, or a list of `term` and `state:term`. The state "" is every state."""
    if isinstance(value, Mapping):
        return mapping(texts)(value)
    pairs = [word.rpartition(":")[::2] for word in texts(value)]
    return {
        target.strip(): tuple(term for state, term in pairs if state.strip() == target.strip()) for target, _ in pairs
    }


def _plain_model(value: Any, depth: int = 0) -> Any:
    """Only mappings, lists, numbers and text, so that it can be stored. model/file.py judges what it says."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping | list | tuple) and (
        depth > 3 or len(value) > (MAX_ENTRIES if depth < 2 else MAX_ENTRIES // 5)
    ):
        raise InputError(f"The model is nested too deep, or has a section past the limit of {MAX_ENTRIES} entries.")
    if isinstance(value, Mapping):
        return {str(key).strip(): _plain_model(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_model(item, depth + 1 + (depth > 1)) for item in value]
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(found := float(value)):
            return int(found) if found.is_integer() and abs(found) < 1e15 else found
    return None if value in (None, "", "null", "~") else str(value)


def model(value: Any) -> Any:
    return _plain_model(value if isinstance(value, Mapping) else read_mapping(text(value), "model file"))


def terms(value: Any) -> tuple[Any, ...]:
    return tuple(str(term) if isinstance(term, int | float) else term for term in listed(value))


def positive(value: Any) -> float:
    return number(1e-150, 1e150, "a positive number")(value)


def delays(value: Any) -> tuple[float, ...]:
    return tuple(sorted(set(map(positive, listed(value)))))


def choices(*options: str) -> Callable[[Any], tuple[str, ...]]:
    return lambda value: tuple(map(choice(*options), listed(value)))
