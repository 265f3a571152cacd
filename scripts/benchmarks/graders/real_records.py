"""A default fit beside the baselines on real records: learn on the first 70%, forecast the rest in one run.

    python real_records.py [NAME...]

`ratio` is torchtide's root mean squared error over that of the best baseline, picked with hindsight.
`band` is the share of the held-out measurements in the 95% band, and `width` its mean width over the record's range.
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import torchtide
from baselines import arx, process_model
from records_folder import DATA


@dataclass(frozen=True)
class Real:
    path: Path
    separator: str | None
    header: int  # rows
    step: float
    outputs: list[int]
    inputs: list[int]
    longest: int  # the longest lag that a baseline tries, in rows
    log: bool = False  # whether the baseline works on logarithms
    rows: slice | None = None

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        lines = [line for line in self.path.read_text("utf-8-sig").splitlines() if line.strip() and line[:2] != "##"]
        table = np.genfromtxt(lines[self.header :], delimiter=self.separator, ndmin=2)[self.rows or slice(None)]
        table = table[np.isfinite(table[:, self.outputs]).all(1)]
        return table[:, self.outputs], table[:, self.inputs]

    def columns(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """As a fit takes them: t, y1, ..., u1, ...; and the names of the inputs."""
        outputs, inputs = self.read()
        ys = {f"y{i + 1}": column for i, column in enumerate(outputs.T)}
        us = {f"u{i + 1}": column for i, column in enumerate(inputs.T)}
        return {"t": self.step * np.arange(len(outputs)), **ys, **us}, list(us)


RECORDS = {
    "furnace": Real(DATA / "gas-furnace.csv", ",", 1, 9, [1], [0], 10),
    "dryer": Real(DATA / "dryer.dat", None, 0, 0.08, [1], [0], 10),
    "two-heaters": Real(DATA / "tclab_mimo.txt", ",", 1, 3.003, [3, 4], [1, 2], 12),
    "lamp": Real(DATA / "heating_system.dat", None, 0, 2, [2], [1], 15),
    "follower": Real(DATA / "ngsim_follower.csv", ",", 1, 0.1, [2], [5], 40),
    "tanks": Real(DATA / "tanks.csv", ",", 1, 4, [2], [0], 30),
    "blowflies": Real(DATA / "blowflies_pomp.csv", ";", 1, 2, [1], [], 30, True, slice(-361, None)),
    "lynx": Real(DATA / "lynx.csv", ",", 1, 1, [2], [], 12, True),
    "nino": Real(DATA / "ersst5.nino.mth.91-20.ascii", None, 2, 1 / 12, [9], [], 30),
    "measles": Real(DATA / "meas.csv", ",", 1, 1 / 26, [3], [], 60, True),
    "arm": Real(DATA / "daisy_robot_arm.csv", ",", 1, 1, [1], [0], 10),
    "platoon": Real(DATA / "carma_follower.csv", ",", 1, 0.1, [2], [1], 30, rows=slice(1780)),
    "deaths": Real(DATA / "nyc_covid_wave1.csv", ",", 1, 1, [4], [3], 15),
    "laser": Real(DATA / "santafe_a.csv", ",", 1, 1, [0], [], 20),
}


def baseline_errors(real: Real, y: np.ndarray, inputs: np.ndarray) -> dict[str, float]:
    n = int(0.7 * (len(y) - 1) + 1e-9) + 1
    forecasts = {"mean": y[:n].mean()}
    forecasts["arx"] = np.exp(arx(np.log(y), inputs, n, real.longest)) if real.log else arx(y, inputs, n, real.longest)
    if real.inputs:
        forecasts |= {f"order {order}": process_model(y, inputs, n, real.longest, order) for order in (1, 2)}
    return {name: float(np.sqrt(np.mean((forecast - y[n:]) ** 2))) for name, forecast in forecasts.items()}


def score(name: str, real: Real) -> list[tuple[float, float, float]]:
    """The ratio, and the band's coverage and width, for each output."""
    (outputs, inputs), (columns, input_names) = real.read(), real.columns()
    start = time.process_time()
    result = torchtide.fit(columns, inputs=input_names, holdout=0.3).to_dict()
    seconds, scores = time.process_time() - start, []
    delay = result["delays"].get("tau", {}).get("mean", np.nan)
    for state, y in zip(result["states"], outputs.T, strict=True):
        held, others = result["holdout"]["states"][state], baseline_errors(real, y, inputs)
        width = (held["width"] or np.inf) / np.ptp(y)
        scores.append((held["rmse"]["model"] / min(others.values()), held["coverage"], width))
        rivals = ", ".join(f"{key} {error:.3g}" for key, error in others.items())
        print(
            f"{name} {state}: ratio {scores[-1][0]:.2f}, band {held['coverage']:.2f}, width {width:.2g},",
            f"delay {delay:.3g}, {seconds:.0f} s;",
            end=" ",
        )
        print(f"error {held['rmse']['model']:.3g} against {rivals}", flush=True)
    return scores


def summary(scores: list[tuple[float, float, float]]) -> tuple[float, float, float, float]:
    """The ratios' geometric mean, the worst ratio, the worst band and the widest."""
    ratios, bands, widths = np.array(scores).T
    return float(np.exp(np.log(ratios).mean())), float(ratios.max()), float(bands.min()), float(widths.max())


if __name__ == "__main__":
    scores = [row for name in sys.argv[1:] or RECORDS for row in score(name, RECORDS[name])]
    print("mean ratio {:.2f}, worst ratio {:.2f}, worst band {:.2f}, widest {:.2g}".format(*summary(scores)))
