"""Real records that a fit has not seen: it learns on the first half, and forecasts the second from every origin.

    python real_validation.py [NAME...]

The errors are divided by those of ARX, chosen by BIC on the first half. `tanks-second` is a free run on that
benchmark's second record, and `enso` is Nino 3.4 among ten indices, beside the last value.
"""

import sys

import numpy as np

import torchtide
from baselines import Arx, process_model
from real_records import RECORDS
from records_folder import DATA

LEADS = (1, 5, 20)


def halves(name: str) -> list[float]:
    real = RECORDS[name]
    outputs, inputs = real.read()
    y, half = outputs[:, 0], len(outputs) // 2
    table = {"t": real.step * np.arange(len(y)), "u": inputs[:, 0], "y": y}
    posterior = torchtide.fit({key: column[:half] for key, column in table.items()}, inputs=["u"])
    scores = posterior.validate({key: column[half:] for key, column in table.items()}, LEADS).to_dict()["states"]["y"]
    paths = Arx.chosen(y[:half], inputs[:half], real.longest).ahead(y, inputs, np.arange(half, len(y)), max(LEADS))
    errors = [np.sqrt(np.mean((paths[: len(paths) - lead, lead - 1] - y[half + lead :]) ** 2)) for lead in LEADS]
    ratios = [scores["leads"][str(lead)]["rmse"] / error for lead, error in zip(LEADS, errors, strict=True)]
    bands = [scores["leads"][str(lead)]["coverage"] for lead in LEADS]
    print(f"{name}: ratios {np.round(ratios, 2)}, bands {np.round(bands, 2)}", flush=True)
    return ratios


def tanks_second() -> None:
    u, u_new, y, y_new = np.genfromtxt(DATA / "tanks.csv", delimiter=",", skip_header=1, usecols=range(4)).T
    times, start = 4.0 * np.arange(len(y)), 40  # ARX is given so many samples to start from
    posterior = torchtide.fit({"t": times, "u": u, "y": y}, inputs=["u"])
    fit = posterior.validate({"t": times, "u": u_new, "y": y_new}, [1]).to_dict()["states"]["y"]["fit"]
    free = Arx.chosen(y, u[:, None], 30).ahead(y_new, u_new[:, None], np.array([start]), len(y) - start - 1)[0]
    errors = {"torchtide": (1 - fit / 100) * y_new.std(), "arx": np.sqrt(np.mean((free - y_new[start + 1 :]) ** 2))}
    for order in (1, 2):
        path = process_model(np.r_[y, y_new], np.r_[u, u_new][:, None], len(y), 30, order)
        errors[f"order {order}"] = np.sqrt(np.mean((path - y_new)[2 * start :] ** 2))
    print("tanks-second:", ", ".join(f"{name} {error:.3f}" for name, error in errors.items()), flush=True)


def enso() -> None:
    table = np.genfromtxt(DATA / "enso_indices.csv", delimiter=",", names=True)
    columns = {"t": np.arange(float(len(table))), **{name: table[name] for name in table.dtype.names[1:]}}
    posterior = torchtide.fit({name: column[: len(table) // 2] for name, column in columns.items()})
    result = posterior.validate({name: column[len(table) // 2 :] for name, column in columns.items()}, [3, 6, 9, 12])
    for lead, score in result.to_dict()["states"]["Nino34"]["leads"].items():
        print(f"enso, {lead} months: ratio {score['rmse'] / score['last_value']:.2f}, band {score['coverage']:.2f}")


if __name__ == "__main__":
    others = {"tanks-second": tanks_second, "enso": enso}
    names = sys.argv[1:] or ["dryer", "furnace", "lamp", "tanks", *others]
    if ratios := [halves(name) for name in names if name not in others]:
        print("mean ratios at the leads", LEADS, np.round(np.mean(ratios, 0), 2), flush=True)
    for name in (name for name in names if name in others):
        others[name]()
