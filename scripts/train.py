"""The whole loop: discover an equation, add a network for what it lacks, train both, and name what was learned.

The records are of a population with delayed crowding, x' = 2 x (1 - x_tau), and a predator that the first library
lacks.
"""

import argparse
import itertools
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torchtide
from neural import network, rms, train
from torchtide.forecast.module import DelayEquation
from torchtide.systems import add_noise

KNOWN = ["x", "x*x_tau"]
PREDATION = "x**2/(0.25+x**2)"
CANDIDATES = [*KNOWN, PREDATION, "1", "x_tau", "x**2", "x_tau**2", "exp(-x_tau)", "x_tau**2/(0.25+x_tau**2)"]
HISTORIES = [[0.1], [0.3], [0.5], [1.0], [1.5], [2.0]]  # one cycle alone could not tell the terms apart
UNSEEN = [[0.2], [0.4], [1.2], [1.8]]
WINDOW, BATCH = 6, 128  # samples in a window, and windows in a minibatch


def truth(times: Tensor, history: Tensor) -> Tensor:
    def rate(t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        return 2 * x * (1 - past[0]) - 0.6 * x**2 / (0.25 + x**2)

    return torchtide.ddeint(rate, history, times, [1.0], step=0.02)


def records(noise: float, seed: int, device: str = "cpu") -> tuple[Tensor, list[Tensor]]:
    times = torch.linspace(0, 8, 81, dtype=torch.float64)
    states = add_noise(truth(times, times.new_tensor(HISTORIES)).flatten(0, 1), noise, seed).view(len(times), -1, 1)
    return times.to(device), list(states.to(device).unbind(1))


class Residual(nn.Module):
    """It is given x and x_tau, and reads the first `variables` of them. With both it could mimic a change of the delay.

    Its last layer starts at zero, so training starts from the equation as it was found.
    """

    def __init__(self, variables: int = 1) -> None:
        super().__init__()
        self.variables, self.layers = variables, network(variables, 24)
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, points: Tensor) -> Tensor:
        return self.layers(3 * (points[:, : self.variables] - 0.7))


def train_on_windows(module: DelayEquation, posterior: torchtide.Posterior, steps: int, log: SummaryWriter) -> None:
    """Those of its weights, its delays and its network that are not frozen."""
    loader = DataLoader(posterior.windows(WINDOW), BATCH, shuffle=True, drop_last=True)
    batches = itertools.chain.from_iterable(itertools.repeat(loader))

    def loss(step: int) -> Tensor:
        batch = next(batches)
        log.add_scalar("tau", module.delays[0].item(), step)
        return (module.rollout(batch) - batch["target"])[batch["observed"]].square().mean()

    groups = [{"params": [module.weights, module.delays], "lr": 1e-2}]
    train(
        groups + ([{"params": module.residual.parameters(), "lr": 3e-2}] if module.residual else []), loss, steps, log
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, help="settings for both discoveries")
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=500, help="of training")
    parser.add_argument("--out", type=Path, default=Path("runs/train"), help="the TensorBoard folder")
    args = parser.parse_args()
    torch.manual_seed(args.seed)  # layers and loaders draw from the global generator
    torch.set_num_threads(1)
    times, states = records(args.noise, args.seed, args.device)
    settings = {"config": args.config, "delay_range": (0.5, 2.5), "seed": args.seed}

    with SummaryWriter(args.out / "discovery") as log:
        posterior = torchtide.fit(times, states, terms=KNOWN, writer=log, **settings)
    print(f"With the known terms alone:\n{posterior}\n")

    module = posterior.to_module(residual=Residual().to(args.device))
    histories = times.new_tensor(UNSEEN)
    before = rms(module(times, histories) - truth(times, histories))
    with SummaryWriter(args.out / "training") as log:
        train_on_windows(module, posterior, args.steps, log)
    torch.save(module.state_dict(), args.out / "module.pt")
    paths = module(times, histories).detach()
    print(
        f"Training takes the RMS error of rollouts from {before:.3f} to {rms(paths - truth(times, histories)):.3f}.\n"
    )

    # The hybrid makes new records. They get the first one's noise, so that the network's small errors earn no terms.
    paths = paths + posterior.to_dict()["noise"]["x"] * torch.randn_like(paths)
    with SummaryWriter(args.out / "naming") as log:
        named = torchtide.fit(times, list(paths.unbind(1)), terms=CANDIDATES, writer=log, **settings)
    print(f"What the hybrid has learned:\n{named}\nThe missing term was -0.6*{PREDATION}.")


if __name__ == "__main__":
    main()
