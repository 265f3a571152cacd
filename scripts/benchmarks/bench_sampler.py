"""The batched sampler against the same algorithm with a plain loop over delays and terms.

Both search 1,000 delays in every sweep, with no window shrinking, on one thread as a fit does.
The loop is timed on a few sweeps and scaled.
"""

import argparse
from dataclasses import replace

import torch
from torch import Tensor

from harness import noisy_record, print_head, print_machine, print_row, timed
from torchtide.config import make_settings
from torchtide.data.sources import load_data
from torchtide.methods.paper.regression import reduce_data
from torchtide.methods.paper.run import prior_log_odds
from torchtide.methods.paper.schedule import paper_prior
from torchtide.methods.paper.starts import Sparse
from torchtide.sampler import gibbs, random
from torchtide.sampler.evidence import Conditional, Prior, Regression, log_evidence_of_delays
from torchtide.systems import SYSTEMS
from torchtide.terms.library import build_library
from torchtide.threads import one_thread


def loop_evidence(problem: Regression, prior: Prior, delay: int, included: Tensor, slab: Tensor) -> Tensor:
    """Of one model at one delay. It reads the same Gram matrices, so the loop is spared all passes over the data."""
    gram, moment = problem.gram[delay, 0][included][:, included], problem.moment[delay, 0][included]
    root = torch.linalg.cholesky(gram + torch.eye(len(gram), dtype=gram.dtype) / slab)
    whitened = torch.linalg.solve_triangular(root, moment[:, None], upper=False)
    misfit = prior.misfit(problem.energy[0] - whitened.square().sum(), problem.rows)
    return misfit - root.diagonal().log().sum() - len(gram) / 2 * slab.log()


def loop_sweep(rng: torch.Generator, problem: Regression, prior: Prior, state: gibbs.State) -> gibbs.State:
    included, slab = state.included[0, 0].clone(), state.slab[0, 0]
    evidences = torch.stack(
        [loop_evidence(problem, prior, delay, included, slab) for delay in range(len(problem.gram))]
    )
    delay = random.categorical(rng, state.delay_log_prior + evidences)
    for term in range(len(included)):
        both = []
        for inside in (False, True):
            included[term] = inside
            both.append(loop_evidence(problem, prior, int(delay), included, slab))
        included[term] = (
            random.uniform(rng, slab).logit() < both[1] - both[0] + state.log_odds[0, 0] + prior.log_odds[0, term]
        )
    conditional = Conditional(problem.at(delay), prior, included[None, None], state.slab)
    noise = gibbs.draw_noise(rng, prior, conditional)
    weights = gibbs.draw_weights(rng, conditional, noise)
    slabs = gibbs.draw_slab(rng, prior, state, conditional.included, weights, noise)
    mass = random.gamma(rng, torch.ones_like(state.delay_log_prior).scatter_(1, delay[:, None], 2.0))
    return gibbs.State(
        delay,
        mass.log(),
        conditional.included,
        weights,
        noise,
        slabs,
        gibbs.draw_log_odds(rng, prior, conditional.included),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=2000)
    parser.add_argument("--loop-sweeps", type=int, default=20)
    args = parser.parse_args()
    print_machine()
    print_head("system", "terms in", "chains", "batched, s", "loop, s", "ratio")
    for name in ("exponential", "mackey-glass"):
        system = SYSTEMS[name]
        settings = make_settings({"delay_range": (system.dt, 1000 * system.dt), "method": "paper"})
        data = load_data(*noisy_record(name, 0.15, 0)[:2], None, settings)
        reduced = reduce_data(data, build_library(system.terms, ["x"], [], 1, {}, {}), settings)
        problem, prior = reduced.regression, paper_prior(prior_log_odds(reduced.library, data.like))
        for chains in (1, 4):
            compare(name, problem, prior, chains, args.sweeps, args.loop_sweeps)


@torch.inference_mode()
@one_thread()
def compare(name: str, problem: Regression, prior: Prior, chains: int, sweeps: int, loop_sweeps: int) -> None:
    rng = random.seeded(0, problem.energy)

    def batched() -> gibbs.State:
        state = Sparse.of(problem, prior).start(rng, chains)
        for _ in range(sweeps):
            state, _ = gibbs.sweep(rng, problem, prior, state)
        return state

    state, fast = timed(batched)
    one = replace(state, **{field: value[:1] for field, value in vars(state).items() if value is not None})
    expected = log_evidence_of_delays(problem, prior, one.included, one.slab)[0, 7]
    torch.testing.assert_close(loop_evidence(problem, prior, 7, one.included[0, 0], one.slab[0, 0]), expected)
    slow = (
        timed(lambda: [loop_sweep(rng, problem, prior, one) for _ in range(loop_sweeps)])[1]
        * chains
        * sweeps
        / loop_sweeps
    )
    print_row(name, int(one.included.sum()), chains, fast, round(slow), slow / fast)


if __name__ == "__main__":
    main()
