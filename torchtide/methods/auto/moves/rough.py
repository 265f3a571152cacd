"""The move to white forcing with hardly any noise, for records that are rough from one sample to the next."""

from torchtide.engine.path.pool import equation_of
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import is_rough, with_noise_as_forcing
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import IN_REACH, REFINED


def roughen(search: Search, fits: list[Fit]) -> Starts:
    for problem in {id(fit.problem): fit.problem for fit in fits}.values():
        own = (fit for fit in fits if fit.problem is problem)
        yield problem, [with_noise_as_forcing(problem, fit.point, is_rough(problem, fit.fitted_dof)) for fit in own]


def _rough(search: Search) -> list[Fit]:
    near = (fit for fit in search.pool.fits[:REFINED] if fit.log_evidence > search.pool.best_evidence - IN_REACH)
    plain = (fit for fit in near if fit.point.weights and not (fit.exact or fit.form.drifts))
    return [fit for fit in plain if is_rough(fit.problem, fit.fitted_dof).any()]


ROUGHEN = Move(
    roughen, _rough, lambda f: (equation_of(f.problem, f.point), f.point.warm_up > 0), batch=REFINED, essential=True
)
