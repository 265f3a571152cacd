"""A delay that follows the time or an input is known beforehand, so steps can end where a jump arrives."""

import pytest
import torch

from torchtide.data.signals import Signal
from torchtide.model.model import Lag
from torchtide.model.rollout import delay_of, roll_out
from torchtide.terms.library import build_library
from torchtide.terms.tree import Node, variable


def test_a_step_arrives_through_a_growing_delay_at_its_exact_time():
    library = build_library(["u_tau"], ("y",), ("u",), 1, {}, {}, {})
    first = torch.tensor([0.3, 1.1], dtype=torch.float64)
    samples = torch.arange(12.0, dtype=torch.float64)
    inputs = {"u": Signal(samples, (samples >= 2).double(), True)}
    growth = Node("*", (Node("number", number=0.4), variable("t")))
    delay = delay_of(
        Lag("tau", Node("+", (Node("constant", name="first"), growth))), library, {"first": first}, inputs, 0 * first
    )
    path = roll_out(library, {(0, 0): 1.0}, {}, [delay], inputs, 0 * first[:, None], samples, 1.0)
    arrival = (2 + first) / 0.6
    assert path[-1, :, 0].tolist() == pytest.approx((11 - arrival).tolist(), abs=1e-8)
