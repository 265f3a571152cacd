"""Forecasts of a system with a term that the library lacks: by the equation, by a network, and by both together.

The system and the training are those of scripts/train.py. The network alone reads x and x_tau, and starts from the
discovered delay. The error is that of free runs from four histories that no record has.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

import torchtide
from harness import print_head, print_machine, print_row

sys.path.append(str(Path(__file__).parent.parent))
from neural import rms  # noqa: E402
from train import KNOWN, UNSEEN, Residual, records, train_on_windows, truth  # noqa: E402


def errors(seed: int, noise: float, steps: int) -> list[float]:
    torch.manual_seed(seed)
    times, states = records(noise, seed)
    posterior = torchtide.fit(times, states, terms=KNOWN, delay_range=(0.5, 2.5), seed=seed, progress=False)
    found, trained = posterior.to_module(), posterior.to_module()
    alone, hybrid = (posterior.to_module(residual=Residual(variables)) for variables in (2, 1))
    alone.weights.requires_grad_(False).zero_()
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as log:
        for module in (trained, alone, hybrid):
            train_on_windows(module, posterior, steps, log)
    histories = times.new_tensor(UNSEEN)
    return [rms(module(times, histories) - truth(times, histories)) for module in (found, trained, alone, hybrid)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--steps", type=int, default=500, help="of training")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print_machine()
    print_head("seed", "the equation as found", "trained further", "the network alone", "the hybrid")
    for seed in range(args.seeds):
        print_row(seed, *errors(seed, args.noise, args.steps))


if __name__ == "__main__":
    main()
