"""The range of delays to search."""

from torchtide.data.records import Dataset
from torchtide.errors import InputError

_MAX_DEFAULT_STEPS = 250


def check_delays(data: Dataset, delay_range: tuple[float, float] | None, known: tuple[float, ...]) -> None:
    span = data.longest_span
    if delay_range and delay_range[1] >= span:
        raise InputError(
            f"The delay range reaches {delay_range[1]:g}, but the record is only {span:g} long: "
            "give a shorter range, in the units of the time column."
        )
    if known and max(known) >= span:
        raise InputError(f"The known delay {max(known):g} is longer than the record, which is {span:g} long.")


def default_range(data: Dataset, resolution: float) -> tuple[float, float]:
    """From one sample to a quarter of the record. `resolution` is the time step that the method works with."""
    total = sum(record.span for record in data.records)
    high = min(total / 4, 0.6 * data.longest_span, _MAX_DEFAULT_STEPS * resolution)
    return min(max(data.step, resolution / 2), high / 2), high
