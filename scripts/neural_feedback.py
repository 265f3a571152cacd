"""A network is fitted together with the delay, inside a script's own TensorBoard log.

The record follows x' = f(x_tau) - g x with a feedback f that no library has. The result is a posterior over the delay
and the function, and a module whose network can be trained further.
"""

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchtide
from neural import arguments, network, rms, train
from torchtide.systems import add_noise

DELAY = 3.2
MODEL = {"equations": {"x": "f(x_tau) - g*x"}, "parameters": {"g": [0.1, 10], "tau": [0.8, 8]}}


def feedback(x: Tensor) -> Tensor:
    return 0.3 + 2.6 * (-((x - 0.5) ** 2) / 0.35).exp() + 0.15 * (3 * x).sin()


def main() -> None:
    args, t = arguments(__doc__, "neural_feedback", 20), torch.linspace(0, 80, 401, dtype=torch.float64)
    clean = torchtide.ddeint(lambda t, x, past: feedback(past[0]) - 1.5 * x, t.new_tensor([0.7]), t, [DELAY])
    x = add_noise(clean, 0.1, args.seed)
    with SummaryWriter(args.out) as log:
        posterior = torchtide.fit(t, x, model=MODEL, functions={"f": network(1, 16)}, writer=log)
        print(posterior)
        draws, truth = posterior.functions["f"](clean[:, 0]), feedback(clean[:, 0])
        print(f"The true delay is {DELAY}. The RMS error of f is {rms(draws.mean(0) - truth):.3f}.")

        module = posterior.to_module()
        groups = [{"params": module.networks.parameters(), "lr": 1e-4}]
        train(groups, lambda _: (module(t[:60], history=0.7) - x[:60]).square().mean(), args.steps, log)
        print(f"Trained further, its rollout has the RMS error {rms(module(t[:60], history=0.7) - clean[:60]):.3f}.")


if __name__ == "__main__":
    main()
