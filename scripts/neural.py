"""What the three neural examples share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter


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


def train(
    groups: list[dict[str, Any]], loss_at: Callable[[int], Tensor], steps: int, log: SummaryWriter, tag: str = "loss"
) -> None:
    """Adam on groups of parameters, each with a learning rate that falls like a cosine."""
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        (loss := loss_at(step)).backward()
        optimizer.step()
        schedule.step()
        log.add_scalar(tag, loss.item(), step)


def rms(errors: Tensor) -> float:
    return float(errors.detach().square().mean().sqrt())
