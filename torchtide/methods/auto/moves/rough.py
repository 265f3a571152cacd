"""The move to straight lines between the nodes, for records that are rough from one sample to the next."""

from torchtide.engine.path.pool import by_problem, equation_of
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import rough_starts
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import IN_REACH, REFINED


def roughen(search: Search, fits: list[Fit]) -> Starts:
    return by_problem((fit.problem.rough, rough_starts(fit)) for fit in fits)


def _rough(search: Search) -> list[Fit]:
    near = (fit for fit in search.pool.fits[:REFINED] if fit.log_evidence > search.pool.best_evidence - IN_REACH)
    return [fit for fit in near if fit.point.weights and not fit.form.drifts and rough_starts(fit)]


ROUGHEN = Move(
    roughen, _rough, lambda f: (equation_of(f.problem, f.point), f.point.warm_up > 0), batch=REFINED, essential=True
)
