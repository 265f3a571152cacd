"""A surrogate trains on batches of posterior rollouts.

The network maps a stretch of the past to the state one time unit later. The plain alternative is the
same network trained on the noisy record. Both are tested on true paths from histories that neither saw.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchtide
from neural import arguments, network, rms, train
from torchtide.systems import SYSTEMS, add_noise

PAST, AHEAD, STRIDE = 11, 10, 10  # points 0.1 apart, from samples 0.01 apart


def examples(paths: Tensor) -> Tensor:
    """From paths (times, count) that are 0.1 apart, rows of the past followed by the target."""
    windows = paths.unfold(0, PAST + AHEAD, 1).flatten(0, 1)
    return torch.cat([windows[:, :PAST], windows[:, -1:]], 1) - 2


def loss_on(source: Callable[[int], Tensor], net: torch.nn.Module) -> Callable[[int], Tensor]:
    """On batches from a pool of examples, which `source` renews every 200 steps."""
    pool_at = lru_cache(1)(source)

    def loss(step: int) -> Tensor:
        pool = pool_at(step - step % 200)
        batch = pool[torch.randint(len(pool), (256,))]
        return (net(batch[:, :-1]) - batch[:, -1:]).square().mean()

    return loss


def main() -> None:
    args, system = arguments(__doc__, "neural-surrogate", 2000), SYSTEMS["exponential"]
    times, clean, _ = system.clean_record()
    noisy = add_noise(clean, 0.15, args.seed)
    posterior = torchtide.fit(times, noisy, terms=system.terms, delay_range=system.delay_range, seed=args.seed)
    print(posterior)
    coarse = times[:1000:STRIDE]

    def rollouts(batch: int) -> Tensor:
        histories = 0.5 + 2.5 * torch.rand(128, 1, dtype=times.dtype)
        return examples(posterior.predict(coarse, histories, draws=128, seed=batch).paths[..., 0])

    record = examples(noisy[:-1].view(-1, STRIDE))
    sources: dict[str, Callable[[int], Tensor]] = {"noisy record": lambda _: record, "posterior rollouts": rollouts}
    test = examples(torch.cat([system.solve(coarse, [history]) for history in (0.6, 1.4, 2.2, 2.9)], 1))
    with SummaryWriter(str(args.out)) as log:
        for name, source in sources.items():
            net = network(PAST, 64)
            train([{"params": net.parameters(), "lr": 5e-3}], loss_on(source, net), args.steps, log, f"loss/{name}")
            error = rms(net(test[:, :-1]) - test[:, -1:])
            log.add_scalar(f"test_error/{name}", error, args.steps)
            print(f"trained on the {name}: RMS error {error:.4f}")


if __name__ == "__main__":
    main()
