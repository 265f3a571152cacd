"""Fit as a training script would: a config, a device, a TensorBoard folder, then gradient descent on the result."""

import argparse
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

import torchtide
from torchtide.systems import SYSTEMS, add_noise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--system", default="exponential", choices=[name for name, s in SYSTEMS.items() if not s.warm_up]
    )
    parser.add_argument("--config", type=Path, help="default: the system's own library and delay range")
    parser.add_argument("--noise", type=float, default=0.15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=10, help="of gradient descent after the fit")
    parser.add_argument("--out", type=Path, default=Path("runs/train"))
    args = parser.parse_args()

    system = SYSTEMS[args.system]
    times, clean, _ = system.clean_record()
    times, states = times.to(args.device), add_noise(clean, args.noise, args.seed).to(args.device)
    terms, delay_range = (None, None) if args.config else (system.terms, system.delay_range)
    try:
        posterior = torchtide.fit(
            times, states, config=args.config, terms=terms, delay_range=delay_range, seed=args.seed, out=args.out
        )
    except torchtide.InputError as error:
        parser.exit(2, f"{error}\n")
    print(posterior)

    module = posterior.to_module()
    optimizer = torch.optim.Rprop(module.parameters(), lr=1e-4)
    with SummaryWriter(str(args.out / "descent")) as log:
        for step in range(args.steps):
            optimizer.zero_grad()
            loss = (module(times, list(system.history)) - states).square().mean()
            loss.backward()
            optimizer.step()
            log.add_scalar("loss", loss.item(), step)
            print(f"step {step}: mean squared residual {loss.item():.6g}")
    torch.save(module.state_dict(), args.out / "module.pt")


if __name__ == "__main__":
    main()
