"""What a training script pays: a long backward pass with and without checkpoints, and the calls of a fit."""

import argparse
import resource
import time
from collections import Counter
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torchtide
from harness import in_parallel, print_head, print_machine, print_row, timed, warm_up
from torchtide.systems import add_noise

_READS = {"item", "tolist", "numpy", "__bool__", "__float__", "__int__", "__index__", "nonzero", "unique"}


def backward_pass(steps: int, checkpoint: bool) -> tuple[list[float], float, float]:
    """The gradient, the seconds, and the MB that it added to the process's peak."""
    torch.manual_seed(0)
    net, start = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 4)).double(), torch.rand(16, 4).double()

    def work(count: int = steps) -> list[float]:
        net.zero_grad()
        times = torch.linspace(0, count / 100, 11)
        path = torchtide.ddeint(
            lambda t, x, past: net(past[0]) - x, start, times, [1.0], step=0.01, checkpoint=checkpoint
        )
        path.square().mean().backward()
        return [
            value for weight in net.parameters() if weight.grad is not None for value in weight.grad.flatten().tolist()
        ]

    work(10)  # torch's first backward pass loads libraries
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *timed(work), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


class _Calls(TorchFunctionMode):
    """Counts all calls of torch by their names, views and questions about shapes among them."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[getattr(func, "__name__", "")] += 1
        return func(*args, **(kwargs or {}))


def calls_of_a_fit(delay: float) -> None:
    """A read would make a GPU wait for the host. Indexing by a mask is not counted among them."""
    times = torch.linspace(0, 30, 301, dtype=torch.float64)
    clean = torchtide.ddeint(lambda t, x, past: 1.8 * x * (1 - past[0]), times.new_tensor([0.3]), times, [delay])
    states, start = add_noise(clean, 0.05, 0), time.process_time()
    torchtide.fit(times, states, progress=False)
    seconds = time.process_time() - start
    with _Calls() as calls:
        torchtide.fit(times, states, progress=False)
    print_row(delay, seconds, calls.counts.total(), sum(calls.counts[name] for name in _READS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="of the backward pass; 0 leaves it out")
    steps = parser.parse_args().steps
    print_machine()
    if steps:
        print_head("checkpoint", "seconds", "MB added", "largest change of the gradient")
        plain, saved = (next(in_parallel(backward_pass, [[(steps, flag)]], 1))[0] for flag in (False, True))
        for flag, (gradient, seconds, added) in ((False, plain), (True, saved)):
            print_row(flag, seconds, added, max(abs(a - b) for a, b in zip(gradient, plain[0], strict=True)))
    warm_up()
    print_head("delay of Hutchinson's equation", "CPU seconds of a default fit", "calls of torch", "reads to the host")
    for delay in (1.0, 1.2):
        calls_of_a_fit(delay)


if __name__ == "__main__":
    main()
