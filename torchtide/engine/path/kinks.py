"""A step of a held input puts a kink into the path, which the polynomials through the nodes round off.

That error has the same sign at every step, so it would shift the dead time, and pay for false terms. With the rate's
slopes A by the states and B by the input, the path near a kink is smooth but for B times the input's integral and A B
times its second integral. The errors of interpolating those two are known.
"""

import math
from functools import cache, lru_cache

import numpy as np
from torch import Tensor

from torchtide.engine.path.grid import POINTS, Grid, windows
from torchtide.terms import tree
from torchtide.terms.tree import Node, Variable

PARTS = 8  # of an interval, over each of which a held input is averaged
_CENTRES = (np.arange(PARTS) + 0.5) / PARTS - 1


def part_centres(grid: Grid) -> Tensor:
    """(nodes, PARTS): in steps from the start of the record."""
    return grid.local[:, None] + grid.like.new_tensor(_CENTRES)


def half_means(means: Tensor) -> Tensor:
    """From the parts to the halves of each interval. At the Gauss points, these integrate a step exactly."""
    return means.unflatten(2, (2, -1)).mean(3)


@lru_cache(maxsize=4096)
def split_drives(term: Node, held: frozenset[Variable]) -> tuple[Node, dict[Variable, Node]]:
    """The term with a new variable for each function of held inputs alone, and those functions."""
    if not term.args or not (read := {*tree.variables(term)}) & held:
        return term, {}
    if read <= held and not tree.unknowns(term):
        return tree.variable(name := repr(term)), {(name, 0): term}
    args, drives = zip(*(split_drives(arg, held) for arg in term.args), strict=True)
    return term._replace(args=args), {key: drive for own in drives for key, drive in own.items()}


@cache
def _integrals() -> np.ndarray:
    """(parts of a stencil's intervals, order, POINTS + 2): of an input that is one on that part alone.

    First at the stencil's nodes, and then at the Gauss points of the line that has their mean and rise on the last
    interval. Sums over a whole record would lose these small differences to rounding.
    """
    starts = np.arange((POINTS - 1) * PARTS)[:, None] / PARTS
    since = [np.maximum(np.arange(POINTS) - edge, 0) for edge in (starts, starts + 1 / PARTS)]
    integrals = np.stack([(since[0] ** k - since[1] ** k) / math.factorial(k) for k in (1, 2, 3)], 1)
    rises = integrals[..., -1:] - integrals[..., -2:-1]
    return np.concatenate([integrals[:, :2], rises[:, 1:] + rises[:, :2] * [-1, 1] / (2 * math.sqrt(3))], 2)


def interpolation_errors(grid: Grid, means: Tensor) -> tuple[Tensor, Tensor]:
    """(members, nodes, 2) twice: what the input's first and second integral lack at the Gauss points.

    `means` is (members, nodes, PARTS): the input's, over the parts of each interval.
    """
    # A steady input leaves a state at rest, although the short stencils at a record's start miss its second integral.
    changes = means - means[:, grid.first, -1:]
    table = means.new_tensor(_integrals())
    integrals = (windows(changes, POINTS - 1).flatten(2) @ table.flatten(1)).unflatten(2, table.shape[1:])
    errors = integrals[..., POINTS:] - integrals[..., :POINTS] @ grid.now.band.mT
    first, second = (errors * (grid.local > 0)[:, None, None]).unbind(2)
    return grid.spacing[..., None] * first, grid.spacing[..., None] ** 2 * second
