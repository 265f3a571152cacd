"""The command line's grammar. It imports nothing heavy, so help is instant."""

import argparse
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NoReturn

from torchtide import __version__
from torchtide.config import Settings
from torchtide.errors import InputError, UnusedDataWarning
from torchtide.outputs import keeping_what_is_read

_SET: dict[str, Any] = {"dest": "values", "nargs": "+", "action": "extend", "metavar": "NAME=VALUE"}

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]} (see {self.prog} --help).")


def _add_fit(commands: argparse._SubParsersAction) -> None:
    fit = commands.add_parser("fit", allow_abbrev=False, help="find the equation and its delay in one or more records")
    fit.add_argument("--config", metavar="FILE", help="settings in YAML, JSON or TOML; flags override it")
    fit.add_argument(
        "--each",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="fit every state or file alone; or the rows that share each value of COLUMN",
    )
    titles = dict.fromkeys(setting.metadata["group"] for setting in fields(Settings))
    groups = {title: fit.add_argument_group(title) if title else fit for title in titles}
    for setting in fields(Settings):
        title = setting.metadata["group"]
        name = f"--{setting.name.replace('_', '-')}" if title else setting.name
        groups[title].add_argument(name, **setting.metadata["flag"])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchtide", description="Find the delay differential equation behind a noisy time series.")
    parser.add_argument("--version", action="version", version=f"torchtide {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands)

    add = commands.add_parser("predict", allow_abbrev=False, help="forecast from a run folder").add_argument
    add("run", metavar="RUN")
    add("--until", required=True, type=float, metavar="T", help="the last time of the forecast")
    add(
        "--history",
        nargs="+",
        metavar="STATE=VALUE",
        help="start at t = 0 from this constant history, not from the record's end",
    )
    add("--after", metavar="FILE", help="go on from the end of these new samples, on their clock")
    add("--dt", type=float, help="the time between rows (default: that of the data)")
    add("--inputs", metavar="FILE", help="a table with the time and the future inputs")
    add("--set", **_SET, help="what if: replace delays, parameters, constants or weights")
    add("--record", metavar="NAME", help="forecast this record from its start, or a `new` one of the population")
    add("--measurement", action="store_true", help="add the band of a new measurement")
    add("--draws", type=int, metavar="N")
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.csv", help="default: standard output")

    add = commands.add_parser(
        "validate", allow_abbrev=False, help="test a run on a record that it has not seen"
    ).add_argument
    add("run", metavar="RUN")
    add("data", nargs="+", metavar="FILE")
    add("--leads", nargs="+", metavar="N", help="in samples (default: 1 5 20)")
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.html", help="the page with the figures (default: a new one in the run folder)")

    add = commands.add_parser(
        "track", allow_abbrev=False, help="each delay over time, and whether it changes"
    ).add_argument
    add("run", metavar="RUN")
    add("data", nargs="*", metavar="FILE", help="new data (default: the fitted records)")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.csv", help="the table, with the figure beside it (default: new ones in the run folder)")

    add = commands.add_parser("update", allow_abbrev=False, help="fit again with further samples").add_argument
    add("run", metavar="RUN")
    add("data", nargs="+", metavar="FILE")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="DIR", help="the new run folder (default: a new one under runs/)")
    add("--overwrite", action="store_true", help="replace an earlier run there, but never RUN itself")

    add = commands.add_parser("design", allow_abbrev=False, help="which experiment to run next").add_argument
    add("run", metavar="RUN")
    add("--candidates", metavar="FILE", help="experiments in YAML, JSON or TOML (default: some are proposed)")
    add(
        "--limit",
        dest="limits",
        nargs=3,
        action="append",
        metavar=("NAME", "LO", "HI"),
        help="the levels that proposals may give a column (default: those of the record)",
    )
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.csv", help="the table, with the figure beside it (default: new ones in the run folder)")

    add = commands.add_parser(
        "scan", allow_abbrev=False, help="what an equation does in the long run as a parameter changes"
    ).add_argument
    add("run", metavar="RUN", help="a run folder, or a model file")
    add(
        "--vary",
        nargs=3,
        action="append",
        required=True,
        metavar=("NAME", "LO", "HI"),
        help="once, or twice for a chart of stability",
    )
    add("--points", type=int, metavar="N", help="values of each name (default 100; for two names, 30)")
    add("--set", **_SET, help="hold other names; for a model file, its unknown parameters and histories")
    add("--draws", type=int, metavar="N", help="of a run (default 24)")
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.csv", help="the table, with the figure beside it (default: new ones beside the run)")

    add = commands.add_parser(
        "simulate", allow_abbrev=False, help="write a record of an example system or a model file"
    ).add_argument
    add("system", metavar="SYSTEM", help="a model file, or a name such as mackey-glass; an unknown name lists them all")
    add("--noise", type=float, help="as a fraction of each state's sd (default 0.15; for a model file, none)")
    add("--until", type=float, metavar="T", help="for a model file: the last time")
    add("--dt", type=float, help="the time between rows (default: 200 steps)")
    add("--set", **_SET, help="its unknown parameters; a state's name sets its history")
    add("--inputs", metavar="FILE", help="a table with the time and its inputs")
    add("--seed", type=int, default=0, metavar="N")
    add("--out", metavar="FILE.csv", help="default: standard output")

    add = commands.add_parser("compare", allow_abbrev=False, help="weigh runs on the same data").add_argument
    add("runs", nargs="+", metavar="RUN")

    add = commands.add_parser(
        "demo", allow_abbrev=False, help="simulate Mackey-Glass with noise, and find it again"
    ).add_argument
    add("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")

    add = commands.add_parser(
        "sweep", allow_abbrev=False, help="many fits from one config; resumes, and runs under torchrun"
    ).add_argument
    add("config", metavar="CONFIG")
    add("--out", metavar="DIR", help="default: the config's `out`, or runs/ and the config's name")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a column's name must not crash a terminal that lacks its letters
            stream.reconfigure(errors="backslashreplace")
    # A term such as -x*y, or a number such as -1e-3, is a value and not a flag.
    words = [f" {word}" if re.match(r"-(?!-|h$).", word) else word for word in (sys.argv[1:] if argv is None else argv)]
    try:
        arguments = vars(build_parser().parse_args(words))
        from torchtide import commands

        with keeping_what_is_read(), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("ignore", UnusedDataWarning)  # the forecast prints that itself
            getattr(commands, arguments.pop("command"))(**arguments)
        for message in dict.fromkeys(str(warning.message) for warning in warned):  # a failure has one sentence only
            print(f"Warning: {message}", file=sys.stderr)
    except InputError as error:
        print(f"torchtide: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchtide: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def program() -> int:
    """`main` as a process of its own. Imports make millions of lasting objects, which the collector need not visit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()  # nor at the exit
    return status
