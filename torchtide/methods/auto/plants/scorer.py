"""The scorer of plants. Given the inputs the outputs are independent, so each group of them has a pool of its own."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Generator

from torchtide.engine.path.refine import Fit
from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.joint import PlantFamilies, PlantSet
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.plants.paths import Guess
from torchtide.methods.auto.plants.pool import PlantPool
from torchtide.methods.auto.tuning import PLANT_FITS
from torchtide.model.form import Form


class Guesses(NamedTuple):
    """A batch of plants to fit."""

    pool: PlantPool
    guesses: list[Guess]
    parent: PlantFit | None = None  # gives what the guesses leave open
    rival: float = -math.inf  # a climb stops early if it cannot come near this evidence


@dataclass(eq=False)
class Outputs:
    """Those that are fitted together."""

    pool: PlantPool  # on the better scale so far
    offsets: list[list[float]]  # for each output, those of the log scales that are yet to be tried
    needs_logs: bool = False  # whether the log scale is taken even where it fits worse
    rival: float = -math.inf  # the evidence of its equation of links, if it is the target of some


class PlantParent(NamedTuple):
    outputs: Outputs
    pool: PlantPool
    fit: PlantFit

    @property
    def log_evidence(self) -> float:
        return self.fit.log_evidence

    @property
    def lengths(self) -> list[float]:
        return self.fit.lengths


class PlantScorer:
    """Before the joint equations are opened, its outputs are the targets of links."""

    allowance = float(PLANT_FITS)
    families: PlantFamilies
    log_offset: float  # to the scale of the equations' evidence

    def __init__(self) -> None:
        self.outputs: list[Outputs] = []
        self.precede_all_outputs = False  # whether those are targets of links, and plants of the inputs are to follow
        self.sets: list[PlantSet] = []  # of one plant for each group of outputs, best first

    @staticmethod
    def beside_equations(forms: Forms, rng: Generator) -> "PlantScorer":
        scorer, smoothed = PlantScorer(), forms.smoothed(Form())
        scorer.families = PlantFamilies(forms.empty.problem.grid, rng, forms.data.columns)
        scorer.log_offset = -smoothed.log_constant - smoothed.outlier_cost
        return scorer

    @property
    def best_evidence(self) -> float:
        """Of each output's best plant so far, on the scale of the equations."""
        each = [max((fit.log_evidence for fit in one.pool.fits.values()), default=-math.inf) for one in self.outputs]
        return sum(each) + self.log_offset if each else -math.inf

    def score(self, batch: Guesses, tolerance: float) -> None:
        """A plant has few parameters, so each is climbed to its mode."""
        batch.pool.fit(batch.guesses, batch.parent, batch.rival)

    def spent(self, parent: PlantParent | Fit) -> float:
        return parent.pool.count if isinstance(parent, PlantParent) else 0.0

    def account(self, parent: PlantParent) -> Hashable:
        return parent.pool, bool(parent.lengths)
