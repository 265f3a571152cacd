"""Figures of a plant: its step response and its Bode plot, with 95% bands."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchtide.analysis.channels import Channel
from torchtide.analysis.process import channels, horizon
from torchtide.posterior.run import Run
from torchtide.report.canvas import INK, array, panels, plain

_MOST_CHANNELS, _POINTS = 4, 300


def shown(run: Run) -> list[Channel]:
    listed = {(process["input"], process["state"]) for process in run.result.process}
    return [channel for channel in channels(run) if (channel.input, channel.output) in listed][:_MOST_CHANNELS]


def _band(axis: Any, at: Tensor, members: Any) -> None:
    axis.fill_between(array(at), *np.nanquantile(members, [0.025, 0.975], axis=0), color=INK, alpha=0.25, lw=0)
    axis.plot(array(at), members[0], color=INK, lw=1.2)


def step_response(run: Run) -> Figure:
    open_channels = [channel for channel in shown(run) if not channel.has_feedback]
    figure, axes = panels(1, max(len(open_channels), 1))
    for channel, axis in zip(open_channels, axes[0], strict=False):
        times = torch.linspace(0, horizon(channel, run), _POINTS, dtype=torch.float64, device=channel.delays.device)
        _band(axis, times, array(channel.step(times)))
        axis.set(title=plain(f"{channel.input} to {channel.output}"), xlabel=plain(run.data.time_label))
    axes[0, 0].set_ylabel("response to a unit step")
    return figure


def bode(run: Run) -> Figure:
    figure, axes = panels(2, max(len(shown(run)), 1), height=2.1)
    ends = math.log10(1 / run.data.longest_span), math.log10(math.pi / run.data.step)
    for channel, (gain, phase) in zip(shown(run), axes.T, strict=False):
        frequencies = torch.logspace(*ends, 3 * _POINTS, dtype=torch.float64, device=channel.delays.device)
        response = array(channel.response(frequencies))
        angles = np.unwrap(np.angle(response[0])) + np.unwrap(np.angle(response / response[0]))
        _band(gain, frequencies, np.abs(response))
        _band(phase, frequencies, np.degrees(angles))
        gain.set(title=plain(f"{channel.input} to {channel.output}"), xscale="log", yscale="log", ylabel="gain")
        phase.set(xscale="log", xlabel="radians per unit of time", ylabel="phase, degrees")
        phase.set_ylim(bottom=max(phase.get_ylim()[0], -720))
    return figure
