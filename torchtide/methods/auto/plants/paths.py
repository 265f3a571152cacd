"""Guesses of plants, and their changes where each input has a path with poles of its own."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from torchtide.methods.auto.tuning import MOST_POLES, MOST_POLES_OF_A_PATH
from torchtide.model.form import Form


@dataclass(frozen=True)
class Guess:
    form: Form
    poles: list[list[complex]]  # of each output, or of each input's path; but for an integrator
    dead_times: list[float]  # of each input


def separate(guess: Guess) -> Guess:
    """Each input of a plant with one output gets a copy of its poles."""
    form, count = guess.form, len(guess.dead_times)
    paths = ((form.order, form.zeros),) * count
    return replace(
        guess, form=replace(form, paths=paths, zeros=0, derivatives=count * form.order - 1), poles=guess.poles * count
    )


def path_of(guess: Guess, k: int) -> Guess:
    """As a plant of one input."""
    order, zeros = guess.form.paths[k]
    form = Form(order - 1, plant=True, zeros=zeros, dead_times=(0,) if k in guess.form.dead_times else ())
    return Guess(form, [guess.poles[k]], [guess.dead_times[k]])


def with_path(guess: Guess, k: int, path: Guess | None) -> Guess:
    """With no `path`, that input does not reach the output."""
    paths, poles, lengths = list(guess.form.paths), list(guess.poles), list(guess.dead_times)
    paths[k], poles[k], lengths[k] = (
        ((path.form.order, path.form.zeros), path.poles[0], path.dead_times[0]) if path else ((0, 0), [], 0.0)
    )
    delayed = {*guess.form.dead_times} - {k} | ({k} if path and path.form.dead_times else set())
    order = sum(order for order, _ in paths)
    return Guess(
        replace(guess.form, paths=tuple(paths), derivatives=order - 1, dead_times=tuple(sorted(delayed))),
        poles,
        lengths,
    )


def changed_paths(
    guess: Guess, changes: Callable[[Guess], Iterable[Guess]], first: Callable[[], Iterable[Guess]]
) -> Iterator[Guess]:
    """One path at a time goes, comes as any of the `first`, or makes one of the `changes` of a plant of one input."""
    present = [k for k, (order, _) in enumerate(guess.form.paths) if order]
    for k in present if len(present) > 1 else ():
        yield (fewer := with_path(guess, k, None))
        yield replace(fewer, form=replace(fewer.form, earlier_step=True))  # its start may have stood in for one
    for k, (order, _) in enumerate(guess.form.paths):
        for path in changes(path_of(guess, k)) if order else first():
            if (
                path.form.zeros
                < path.form.order
                <= min(order + 1, MOST_POLES if present == [k] else MOST_POLES_OF_A_PATH)
            ):
                yield with_path(guess, k, path)
