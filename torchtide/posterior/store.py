"""Run folders: result.json, config.yaml and plain arrays. Nothing in one is pickled."""

import io
import itertools
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor, nn

from torchtide import outputs
from torchtide.data.limits import limit_names
from torchtide.data.records import Dataset, Record
from torchtide.data.signals import Signal
from torchtide.engine import outcome
from torchtide.errors import InputError
from torchtide.model.file import parse_model
from torchtide.model.given import assemble_model
from torchtide.model.model import Model
from torchtide.model.priors import Prior
from torchtide.posterior.means import with_means
from torchtide.posterior.result import FORMAT, Result
from torchtide.posterior.run import Run
from torchtide.posterior.verdict import verdict_of
from torchtide.prepare.windows import moved, window_of, windows_of
from torchtide.terms.custom import Pointwise
from torchtide.terms.library import Direct, Library
from torchtide.terms.network import Standardised
from torchtide.terms.parse import parse
from torchtide.terms.unknown import Curve

_OUR_FILES = ("config.yaml", "model.yaml", "report.html", "links.csv", "data.npz", "draws.npz", "result.json")


def new_folder(stem: str) -> Path:
    """A folder under runs/ that nobody else has."""
    name = re.sub(r"[^\w.-]+", "_", stem)[:60] + datetime.now().strftime("-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}; choose one with --out.") from None
        break
    return folder


def _holds_a_run(folder: Path) -> bool:
    """Finished or not. Only then are the files with a run's names ours, and not the user's."""
    if outputs.leftovers(folder / "result.json"):
        return True
    try:
        with zipfile.ZipFile(folder / "draws.npz") as draws:
            return {"weights.npy", "delays.npy", "noise.npy"} <= set(draws.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def claim(folder: Path, overwrite: bool) -> list[Path]:
    """Make sure that writing a run here destroys nothing. Returns the files of an earlier run that it may replace."""
    with outputs.writing(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"The folder {folder} cannot be made or written, since {nearest} is no writable folder.")
    paths, ours = [folder / name for name in _OUR_FILES], _holds_a_run(folder)
    if ours and (folder / "result.json").exists() and not overwrite:
        raise InputError(f"The folder {folder} already holds a run: choose another, or give --overwrite.")
    outputs.check_outputs(paths, paths if ours else ())
    return paths if ours else []


def _pack(groups: Mapping[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}
    for prefix, group in groups.items():
        named = (
            group.state_dict()
            if isinstance(group, nn.Module)
            else {f.name: getattr(group, f.name) for f in fields(group)}
        )
        for name, value in named.items():
            if isinstance(group, nn.Module) and not isinstance(value, Tensor):
                continue  # a module's extra state may be any object, and nothing here is pickled
            arrays[prefix + name] = value.cpu().numpy() if isinstance(value, Tensor) else np.array(value)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def _placed(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With its data files named from the folder, so that both can move together."""
    try:
        return config | {
            key: [os.path.relpath(name, folder.resolve()) for name in config[key]] for key in config.keys() & {"data"}
        }
    except ValueError:  # on another drive
        return config


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they are stored as null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _groups(run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    """What goes into draws.npz and into data.npz, by prefix."""
    data: dict[str, Any] = {f"record{i}.": record for i, record in enumerate(run.data.records)} | {"path.": run.path}
    data |= {f"input{i}.": signal for i, signal in enumerate(run.signals)} | (
        {"held_out.": run.held_out} if run.held_out else {}
    )
    functions = enumerate(map(run.library.functions.get, run.result.functions))
    draws: dict[str, Any] = {"": run.draws}
    draws |= {f"function{i}.": function for i, function in functions if isinstance(function, Curve)}
    draws |= {f"network{i}.": run.networks[name] for i, name in enumerate(run.result.networks) if name in run.networks}
    # Any other trace is just the draws in their chains.
    draws |= {"trace.": run.trace} if run.result.method == "paper" else {}
    return draws, data


@outputs.keeping_what_is_read()
def save(run: Run, folder: Path, overwrite: bool, extras: Mapping[str, bytes]) -> None:
    outputs.mark_as_read(run.config.get("data", ()))
    earlier = claim(folder, overwrite)
    draws, data = _groups(run)
    files = {
        "draws.npz": _pack(draws),
        "data.npz": _pack(data),
        "config.yaml": yaml.safe_dump(_placed(run.config, folder), sort_keys=False, allow_unicode=True).encode(),
        **extras,
        "result.json": (json.dumps(_finite(asdict(run.result)), indent=1, allow_nan=False) + "\n").encode(),
    }
    outputs.write_files({folder / name: content for name, content in files.items()}, earlier)
    for path in itertools.chain.from_iterable(map(outputs.leftovers, earlier)):
        path.unlink()


def load(folder: Path, device: torch.device, functions: Mapping[str, Callable[..., Tensor]]) -> Run:
    folder = folder.parent if folder.name == "result.json" else folder
    if not (folder / "result.json").is_file():
        cause = "has no result.json, so its fit did not finish" if folder.is_dir() else "does not exist"
        if inner := min(folder.glob("*/result.json"), default=None):
            cause = f"holds other runs: open one of them, such as {inner.parent}"
        raise InputError(f"The run folder {folder} {cause}.")
    try:
        result = json.loads((folder / "result.json").read_bytes())
        if result["format"] > FORMAT:
            raise InputError(f"The run {folder} has format {result['format']}, which needs a newer torchtide.")
        with (
            np.load(folder / "draws.npz", allow_pickle=False) as draws,
            np.load(folder / "data.npz", allow_pickle=False) as data,
        ):
            arrays = {**draws, **data}
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
        if "data" in config:
            config["data"] = [os.path.normpath(folder.resolve() / name) for name in config["data"]]
        stored = (folder / name for name in ("result.json", "config.yaml", "draws.npz", "data.npz"))
        outputs.mark_as_read([*stored, *config.get("data", ())])
        return _unpack(result, config, arrays, device, functions)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        yaml.YAMLError,
    ) as error:
        raise InputError(
            f"The run folder {folder} is damaged ({type(error).__name__}: {str(error).splitlines()[0]})."
        ) from None


def _from_format_1(result: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Format 1 had measured states, fixed delays and Gaussian noise alone."""
    arrays["spreads"] = np.zeros_like(arrays["delays"])
    laws = {state: "lognormal" if scale == "log" else "normal" for state, scale in result["scale"].items()}
    result |= {"library_states": result["states"], "noise_law": laws, "model": None}
    for score in result["holdout"]["states"].values() if result["holdout"] else ():
        score["width"] = None


def _from_format_2(result: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Format 2 had no unknown functions, no sensor but the plain one, and no verdict."""
    arrays["coefficients"], arrays["path.distortion"] = arrays["delays"][:, :0], np.zeros_like(arrays["path.mean"])
    result["data"] |= {"annotations": [], "record_labels": []}
    for name in [name for name in arrays if name.endswith(".inputs")]:
        arrays[name.replace(".inputs", ".annotations")] = arrays[name][:, :0]
    result |= {"verdict": verdict_of(result["probability_of_delay"]), "has_bent_sensor": False}


def _from_format_3(result: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Format 3 had no links, and named a record by its place everywhere but in a population's `parameters`.

    Its R-hat and ESS of a default fit were of chains whose draws were not reported, so its sampler is left unnamed.
    """
    result["bent_sensors"] = result["states"] if result["has_bent_sensor"] else []
    arrays["trace.constants"] = arrays["trace.delays"][..., :0]
    for entry in result["process"]:
        entry["stable"] = True
    labels, population = result["data"]["record_labels"], tuple(f"{name}[" for name in result.get("between", ()))
    if len(set(labels)) == result["data"]["records"]:
        label = Model(Library((), (), (), {}), record_names=labels).label
        for key in ("constants", "history", "parameters") if result["model"] else ():
            named = population if key == "parameters" else ()
            result[key] = {name if name.startswith(named) else label(name): row for name, row in result[key].items()}


def _from_format_4(result: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Format 4 could hold a second model for long forecasts, and a drift that was added to their bands."""
    result["warnings"] = [text for text in result["warnings"] if "posterior.forecaster" not in text]
    if result.get("forecaster"):
        result["warnings"].append(
            "This run was stored with a second model for long forecasts. All forecasts now come from the printed "
            "equation: fit again to get one that runs free well."
        )


def _with_limits_as_ranges(result: dict[str, Any], arrays: dict[str, Any]) -> None:
    """A model file's limits were once values with a side and a far end, and a sensor's were bounds with no side."""
    names, prefixes = result["data"]["annotations"], [key[:-6] for key in arrays if key.endswith(".states")]
    for column, state in enumerate(result["states"]):
        old = side, far, bound = [f"{kind} of {state}" for kind in ("limit", "far limit", "bound")]
        if not {*old} & {*names}:
            continue
        middle = np.nanmedian(np.concatenate([arrays[prefix + "states"][:, column] for prefix in prefixes]))
        for prefix in prefixes:
            values, own = (
                arrays[prefix + "states"][:, column],
                dict(zip(names, arrays[prefix + "annotations"].T, strict=True)),
            )
            near = own.get(bound, values)
            sides = np.nan_to_num(own.get(side, near - middle)) * np.isfinite(near)
            ends = [np.select([k * sides > 0, sides != 0], [near, own.get(far, np.nan)], np.nan) for k in (1, -1)]
            arrays[prefix + "annotations"] = np.stack([*(own[name] for name in names if name not in old), *ends], 1)
            values[sides != 0] = np.nan
        names[:] = [*(name for name in names if name not in old), *limit_names(state)]


def _upgraded(stored: dict[str, Any], arrays: dict[str, Any]) -> Result:
    """A field that an earlier format lacks takes its default, unless a migration knows better."""
    for upgrade in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[stored["format"] - 1 :]:
        upgrade(stored, arrays)
    _with_limits_as_ranges(stored, arrays)
    known = {field.name: stored[field.name] for field in fields(Result) if field.name in stored}
    return replace(Result(**known), format=FORMAT)


def _model(result: Result, functions: Mapping[str, Any], data: Dataset) -> Model:
    states, inputs, laws = tuple(result.states), tuple(result.inputs), list(result.noise_law.values())
    if result.model:
        model = assemble_model(parse_model(result.model, states + inputs), states, inputs)
        floors = result.noise_floor
        return replace(
            model,
            step=result.data["step"],
            priors={name: Prior(**fields) for name, fields in result.priors.items()},
            per_record=tuple(result.per_record),
            readings=tuple(
                replace(r, law=law, floor=floors.get(r.column, 0.0))
                for r, law in zip(model.readings, laws, strict=True)
            ),
            library=replace(model.library, functions=functions),
            population=tuple(result.between),
            stiff=result.stiff,
            record_names=data.record_names,
        )
    every = tuple(result.library_states)
    terms = tuple(
        parse(term, every + inputs, result.custom_terms, result.functions, result.delay_names)
        for term in result.terms or [row["term"] for row in result.equations[states[0]]]
    )
    direct = tuple(Direct(*names) for names in result.direct)
    library = Library(every, inputs, terms, functions, hidden=every[len(states) :], direct=direct)
    model = Model.measuring(replace(library, own_delay_names=tuple(result.delay_names)), laws)
    return model.series_by_series() if result.is_network else model


def _with_its_windows(run: Run) -> Run:
    """A discovery once kept each mean at the middle of its window, and only the level in its path."""
    if not any(windows := windows_of(run.data, {} if run.is_given else run.config.get("window", {}))):
        return run
    if not (old := [state for state in run.data.states if window_of(state) in run.data.annotations]):
        return replace(run, model=run.model.with_windows(windows))
    data = replace(run.data, records=(*run.data.records, *filter(None, [run.held_out])))
    for state in old:
        data = moved(data, state, -windows[data.states.index(state)] / 2)
    data = data.with_roles(data.states, data.inputs, [n for n in data.annotations if n not in map(window_of, old)])
    run.result.data["annotations"], count = list(data.annotations), len(run.data.records)
    data, held_out = replace(data, records=data.records[:count]), run.held_out and data.records[-1]
    return with_means(replace(run, data=data, held_out=held_out), windows)


def _unpack(
    content: dict[str, Any],
    config: dict[str, Any],
    arrays: dict[str, Any],
    device: torch.device,
    functions: Mapping[str, Callable[..., Tensor]],
) -> Run:
    def group(kind: Any, prefix: str) -> Any:
        values = (arrays[prefix + field.name] for field in fields(kind))
        return kind(*(torch.as_tensor(value, device=device) if value.ndim else value.item() for value in values))

    result = _upgraded(content, arrays)
    arrays.setdefault("shifts", np.zeros_like(arrays["delays"]))
    known: dict[str, Any] = {name: Pointwise(name, function) for name, function in functions.items()}
    stored = ((name, f"function{i}.") for i, name in enumerate(result.functions))
    known |= {name: group(Curve, prefix) for name, prefix in stored if prefix + "knots" in arrays}
    read, states, inputs = result.data, tuple(result.states), tuple(result.inputs)
    records = tuple(group(Record, f"record{i}.") for i in range(read["records"]))
    data = Dataset(
        records,
        states,
        inputs,
        read["labels"],
        read["time"],
        tuple(read["notes"]),
        (dates[0], dates[1]) if (dates := read["dates"]) else None,
        tuple(read["annotations"]),
        tuple(read["record_labels"]),
    )
    networks = {}
    for i, name in ((i, name) for i, name in enumerate(result.networks) if name in functions):
        networks[name] = Standardised(name, functions[name], len(known[name].centre), data.like)  # type: ignore[arg-type]
        keys = (key for key in arrays if key.startswith(f"network{i}."))
        networks[name].restore(name, {key.partition(".")[2]: torch.as_tensor(arrays[key]) for key in keys})
    draws, has_sweeps = group(outcome.Draws, ""), result.method == "paper"
    run = Run(
        result=result,
        config=config,
        data=data,
        model=_model(result, known, data),
        draws=draws,
        path=group(outcome.Path, "path."),
        trace=group(outcome.Trace, "trace.")
        if has_sweeps
        else outcome.Trace.of(draws, result.diagnostics.get("chains", 1)),
        signals=[group(Signal, f"input{i}.") for i in range(len(inputs))],
        held_out=group(Record, "held_out.") if "held_out.times" in arrays else None,
        networks=networks,
        lacks=tuple(name for name in ("readings", "links") if name not in content),
    )
    return _with_its_windows(run)
