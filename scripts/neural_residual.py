"""A network learns what the discovered equation misses.

The library lacks the true feedback curve, so the fit finds the delay and the decay but only a rough feedback.
A network is added to its right-hand side and trained through the integrator. The plain alternative is the
discovered equation alone, trained in the same way. Both are tested on a record that neither saw.
"""

import copy
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchtide
from neural import arguments, network, rms, train
from torchtide.systems import SYSTEMS, add_noise

PAST, AHEAD = 50, 40  # samples of history, and of prediction


class Hybrid(nn.Module):
    def __init__(self, equation: nn.Module, extra: nn.Module | None) -> None:
        super().__init__()
        self.equation, self.extra = copy.deepcopy(equation), extra

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        known = self.equation.rate(t, x, past)  # type: ignore[operator]
        return known if self.extra is None else known + 0.1 * self.extra(3 * torch.cat([x, past[0]], -1) - 3)

    def forward(self, windows: Tensor, step: float) -> Tensor:
        """From the first part of windows (samples, batch, 1), predict the rest."""
        times = step * torch.arange(-PAST, AHEAD + 1, dtype=windows.dtype)
        delays = self.get_parameter("equation.delays")
        return torchtide.ddeint(self.rate, (times[: PAST + 1], windows[: PAST + 1]), times[PAST:], delays, step=2.0)


def windows_of(states: Tensor) -> Tensor:
    return states.unfold(0, PAST + AHEAD + 1, 15).permute(2, 0, 1)


def main() -> None:
    args, system = arguments(__doc__, "neural-residual", 300), SYSTEMS["mackey-glass-20"]
    times, clean, _ = system.clean_record()
    noisy = add_noise(clean, 0.02, args.seed)
    posterior = torchtide.fit(times, noisy, terms=["1", "x", "x_tau", "x_tau**2"], delay_range=(10, 24), seed=args.seed)
    print(posterior)
    seen, test = windows_of(noisy), windows_of(system.solve(times + 200, [0.7]))
    models = {
        "equation alone": Hybrid(posterior.to_module(), None),
        "equation and network": Hybrid(posterior.to_module(), network(2)),
    }

    def loss(model: Hybrid, step: int) -> Tensor:
        return (model(seen, system.dt) - seen[PAST:]).square().mean()

    with SummaryWriter(str(args.out)) as log:
        for name, model in models.items():
            groups: list[dict[str, object]] = [{"params": model.equation.parameters(), "lr": 1e-3}]
            groups += [{"params": model.extra.parameters(), "lr": 1e-2}] if model.extra else []
            train(groups, partial(loss, model), args.steps, log, f"loss/{name}")
            error = rms(model(test, system.dt) - test[PAST:])
            log.add_scalar(f"test_error/{name}", error, args.steps)
            print(f"{name}: RMS error {error:.4f} over 20 time units of an unseen record")


if __name__ == "__main__":
    main()
