"""What the three neural examples share."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn


def arguments(description: str | None, name: str, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--steps", type=int, default=steps, help="of training")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs", name), help="the TensorBoard folder")
    args = parser.parse_args()
    torch.manual_seed(args.seed)  # layers draw their first weights from the global generator
    torch.set_num_threads(1)
    return args


def network(inputs: int, width: int = 32) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    ).double()


def rms(errors: Tensor) -> float:
    return float(errors.detach().square().mean().sqrt())
