"""The one exception that users are meant to see, and the limits that raise it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000  # of a table
MAX_PLANT_ROWS = 300_000  # beyond them a default fit weighs no plant, and says so
MAX_SERIES = 200  # among which links are found
MAX_NETWORK_CELLS = 8_000_000  # rows x series
MAX_STATES = 30  # of any other fit, with its inputs
MAX_TERMS = 500
MAX_WEIGHTS = 6000
MAX_BAND = 4000  # steps of the path in the longest delay, times states
MAX_DELAYS = 3  # that the terms of a discovery share
MAX_MODEL_DELAYS = 20
MAX_TERM_LENGTH = 500
MAX_TERM_DEPTH = 30
MAX_FORECAST_POINTS = 1_000_000
MAX_SCAN_MEMBERS = 100_000  # values x draws
MAX_SCAN_CELLS = 40_000_000  # of their pasts
MAX_STEPS = 2_000_000
MAX_DOSES = 100_000  # that one row repeats
MAX_FILE_BYTES = 1 << 30
MIN_SAMPLES = 8  # for a discovery
MAX_UNKNOWNS = 60  # of a model file
MAX_ENTRIES = 200  # in one of its sections


class InputError(ValueError):
    """Bad data or settings. The message is one sentence that names the cause."""


class Caution(str):
    """A note on what was read that also belongs among the result's warnings, because data went unused."""


class UnusedDataWarning(UserWarning):
    """A forecast could not use all that it was given, or was given too little."""


def shorten(text: object, width: int = 60) -> str:
    """Quote a user's text on one line, for a message."""
    text = str(text)
    return repr(text if len(text) <= width else text[: width - 3] + "...")


@contextmanager
def survives(what: str, tell: Callable[[str], None] = warnings.warn) -> Iterator[None]:
    """Around a figure, an export or a log: whatever goes wrong there must not cost a finished fit."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        tell(f"{what} could not be made ({' '.join(cause.split()).rstrip('.')}).")
