"""The default terms of a record: what its columns are like decides which are offered."""

import math
from typing import NamedTuple

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.model.form import MOST_WITH_HIDDEN_STATES, derivative_names
from torchtide.terms.families import COST_OF_A_RARE_TERM, Column, Families

_FAR_FROM_ZERO = 20.0  # standard deviations, beyond which a square differs from a line by less than usual noise


class DefaultTerms(NamedTuple):
    """Each term with the log prior odds against it."""

    first_order: dict[str, float]
    higher_order: dict[str, float]


def _column(data: Dataset, name: str) -> Column:
    values = (column := data.column(name))[column.isfinite()].sort().values
    least, most, level, sd = map(
        float, (values[len(values) // 50], values[-1 - len(values) // 50], values.mean(), values.std())
    )
    is_far = abs(level) > _FAR_FROM_ZERO * sd > 0
    return Column(
        name,
        is_positive=least > -0.25 * most,  # noise may push a positive quantity a little below zero
        has_two_levels=len(values.unique()) == 2,
        origin=round(level, -math.floor(math.log10(sd))) if is_far else 0.0,
    )


def default_terms(data: Dataset, settings: Settings) -> DefaultTerms:
    moving = [name for name in data.inputs if len((column := data.column(name))[column.isfinite()].unique()) > 1]
    states, inputs = ([_column(data, name) for name in names] for names in (data.states, moving))
    taken = " ".join([*data.inputs, *(term for term in settings.terms if isinstance(term, str))])
    families, is_auto = Families(data.states, moving, taken), settings.method == "auto"
    first = families.first_order(states, inputs, is_auto)
    if not is_auto or len(states) > MOST_WITH_HIDDEN_STATES:
        return DefaultTerms(first, {})
    higher = families.higher_order(states, derivative_names(data.states, data.columns)[0])
    return DefaultTerms(first | {term: COST_OF_A_RARE_TERM for term in higher if term not in first}, higher)
