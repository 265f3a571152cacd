"""An equation is discovered from a trained network's output.

A network learns to step a noisy record forward, and then runs freely. torchtide reads that output and
says which equation the network has learned. The plain alternative is to fit the noisy record itself.
"""

import torch
from torch.utils.tensorboard import SummaryWriter

import torchtide
from neural import arguments, network, train
from torchtide.systems import SYSTEMS, add_noise

PAST, STRIDE = 26, 2  # the network sees 26 points, one time unit apart


def main() -> None:
    args, system = arguments(__doc__, "neural-distil", 4000), SYSTEMS["mackey-glass-20"]
    times, clean, _ = system.clean_record()
    noisy = add_noise(clean, 0.01, args.seed)
    windows = noisy[:-1].view(-1, STRIDE).unfold(0, PAST + 1, 1).flatten(0, 1) - 0.9
    net = network(PAST, 48)

    def loss(step: int) -> torch.Tensor:
        batch = windows[torch.randint(len(windows), (256,))]
        return (batch[:, -2] + 0.1 * net(3 * batch[:, :-1])[:, 0] - batch[:, -1]).square().mean()

    with SummaryWriter(str(args.out)) as log:
        train([{"params": net.parameters(), "lr": 1e-2}], loss, args.steps, log)
        output = windows[-1, 1:]
        with torch.no_grad():
            for _ in range(600):
                output = torch.cat([output, output[-1] + 0.1 * net(3 * output[-PAST:])])
        terms = ["1", "x", "x_tau", "x**2", "x_tau/(1+x_tau**10)", "x_tau/(1+x_tau**4)"]
        for name, (states, dt) in {
            "network's output": (output[PAST:] + 0.9, STRIDE * system.dt),
            "noisy record": (noisy, system.dt),
        }.items():
            posterior = torchtide.fit(None, states, dt=dt, terms=terms, delay_range=(4, 60), seed=args.seed)
            error = system.weight_error(posterior.to_dict())
            log.add_text(f"equation/{name}", "    " + str(posterior).replace("\n", "\n    "))
            log.add_scalar(f"weight_error/{name}", error, args.steps)
            print(f"From the {name}, with a mean squared weight error of {error:.2g}:\n{posterior}\n")


if __name__ == "__main__":
    main()
