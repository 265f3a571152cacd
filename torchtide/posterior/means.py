"""Columns of means, from engines that fit the level at the middle of each window."""

from collections.abc import Sequence
from dataclasses import replace

from torchtide.data.quadrature import moving_mean
from torchtide.data.signals import Signal
from torchtide.engine.outcome import Path
from torchtide.posterior.run import Run


def path_of_means(path: Path, windows: Sequence[float], is_averaged: bool = False) -> Path:
    """Over the `windows` before each time, from the levels, or from a path that `is_averaged` about each time."""
    mean, sd = path.mean.clone(), path.sd.clone()
    for nodes in (path.record == number for number in path.record.unique()):
        times = path.times[nodes]
        for column, window in (pair for pair in enumerate(windows) if pair[1] and len(times) > 1):
            for part in (mean, sd):  # the mean of the sds is an upper bound
                about = moving_mean(part[nodes, column], 0.0 if is_averaged else window / path.step)
                part[nodes, column] = Signal(times, about, False)(times - window / 2)
    return replace(path, mean=mean, sd=sd.relu(), distortion=path.distortion + mean - path.mean)


def with_means(run: Run, windows: Sequence[float]) -> Run:
    """A discovery's `windows` are stated as a model file states its own, and any outlier is named by its row."""
    if any(windows):
        path = path_of_means(run.path, windows, is_averaged=run.result.is_network)
        run = replace(run, model=run.model.with_windows(windows), path=path)
    for outlier in run.result.outliers:
        outlier["time"] += run.model.readings[run.data.states.index(outlier["state"])].window / 2
    return run
