"""What is settled before any equation or plant is proposed: the smoothed path, the plain model and its delays."""

from dataclasses import dataclass, replace
from functools import cached_property

from torchtide.data.feedback import Feedback, feedback_in
from torchtide.engine.path import prepare
from torchtide.engine.path.stretches import Stretches
from torchtide.methods.auto import models
from torchtide.methods.auto.forms import Forms
from torchtide.methods.space import Space
from torchtide.terms import tree
from torchtide.terms.library import Entry, Library


def _longest_delay(space: Space) -> float:
    return max([*(space.settings.delay_range or ()), *space.settings.delays], default=0.0)


@dataclass(frozen=True)
class Setup:
    library: Library
    forms: Forms
    parts: Stretches
    longest_step: float  # between the nodes of a path
    delay_range: tuple[float, float]
    loops: list[Feedback]
    warnings: list[str]

    @staticmethod
    def of(space: Space, library: Library, longest_step: float) -> "Setup":
        settings, loops = space.settings, feedback_in(space.data)
        data = replace(space.data, controlled=tuple(sorted({space.data.inputs.index(loop.input) for loop in loops})))
        parts = Stretches(data, _longest_delay(space), longest_step)
        single, main = len(parts.all) == 1, replace(data, records=tuple(parts.main.records))
        # Another stretch may pass under a floor. Where inputs step, only a plant can tell where it lies.
        floors = single and (not data.inputs or space.has_plants)
        first = prepare.smooth_states(
            data, main.records, settings.scale, settings.weighs("counts") and single, floors, longest_step
        )
        problem, delay_range, warnings = models.plain(first.problem, main, library, settings)
        forms = Forms(data, main, first, problem, delay_range[1], space)
        return Setup(library, forms, parts, longest_step, delay_range, loops, warnings)

    @property
    def is_one_stretch(self) -> bool:
        return len(self.parts.all) == 1

    @cached_property
    def curves(self) -> list[Entry]:
        """The free curves on offer, in the plain library."""
        library, by_default = self.library, self.forms.space.weighs("curves")
        free = [(state, term) for state, term in library.allowed if tree.unknowns(library.terms[term])]
        return [(state, term) for state, term in free if by_default or library.terms[term] not in library.extra_costs]

    def for_another_mixture(self) -> "Setup":
        """The stretches keep the path of the mixture that they were given."""
        return replace(self, parts=Stretches(self.forms.data, _longest_delay(self.forms.space), self.longest_step))
