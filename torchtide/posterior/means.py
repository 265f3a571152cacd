"""A discovery's columns of means, stated as a model file states them."""

from collections.abc import Sequence
from dataclasses import replace

from torchtide.data.quadrature import moving_mean
from torchtide.data.signals import Signal
from torchtide.posterior.run import Run


def with_means(run: Run, windows: Sequence[float]) -> Run:
    """From a path of the levels, to columns that read their means over the `windows` before each time."""
    if not any(windows):
        return run
    path, mean, sd = run.path, run.path.mean.clone(), run.path.sd.clone()
    for nodes in (path.record == number for number in path.record.unique()):
        times = path.times[nodes]
        for column, window in (pair for pair in enumerate(windows) if pair[1] and len(times) > 1):
            for part in (mean, sd):  # the mean of the sds is an upper bound
                # Links keep the path of the mean about each time, and not that of the level.
                about = moving_mean(part[nodes, column], 0.0 if run.result.is_network else window / path.step)
                part[nodes, column] = Signal(times, about, False)(times - window / 2)
    path = replace(path, mean=mean, sd=sd.relu(), distortion=path.distortion + mean - path.mean)
    return replace(run, model=run.model.with_windows(windows), path=path)
