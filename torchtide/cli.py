"""The command line's grammar. It imports nothing heavy, so help is instant."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from torchtide import __version__
from torchtide.errors import InputError

_RIVALS = "second-order, spread, seasons, trend, counts, slow-sensor, memory, curves, drift"
_SET: dict[str, Any] = {"dest": "values", "nargs": "+", "action": "extend", "metavar": "NAME=VALUE"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]} (see {self.prog} --help).")


def _add_fit(commands: argparse._SubParsersAction) -> None:
    fit = commands.add_parser("fit", allow_abbrev=False, help="find the equation and its delay in one or more records")
    fit.add_argument(
        "data", nargs="*", metavar="DATA", help="CSV or other text tables, xlsx, npy or npz: records of one system"
    )
    fit.add_argument("--config", metavar="FILE", help="settings in YAML, JSON or TOML; flags override it")
    add = fit.add_argument_group("what to read").add_argument
    add("--time", nargs="+", metavar="COL", help="the time column; or year and month; or date and clock time")
    add("--dt", metavar="STEP", help="the time between rows, where there is no time column")
    add("--states", nargs="+", metavar="COL", help="columns to find equations for (default: all numeric ones)")
    add("--inputs", nargs="+", metavar="COL", help="columns that drive the system from outside")
    add("--record", metavar="COL", help="a column that tells stacked records apart")
    add("--long", nargs=2, metavar=("NAME", "VALUE"), help="for one measurement in a row: what it is, and its value")
    add("--where", nargs="+", action="extend", metavar="COL=VALUE", help="keep only these rows")
    add("--missing", nargs="+", metavar="TEXT", help="more spellings of a missing value")
    add("--decimal", metavar="MARK", help="the decimal mark, where the file leaves it open")
    add("--date-order", metavar="dmy|mdy", help="where the dates leave it open")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add = fit.add_argument_group("what to look for").add_argument
    add(
        "--terms",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="candidates such as x 'sin(x_tau)', or families such as @polynomial:3",
    )
    add("--delay-range", nargs=2, metavar=("LO", "HI"), help="in the units of the time column")
    add("--max-delays", metavar="K", help="at most this many delays, 0 to 3 (default 1, or one for each input)")
    add("--delays", nargs="+", metavar="TAU", help="delays that are known")
    add("--require", nargs="+", action="extend", metavar="[STATE:]TERM", help="terms that must be in")
    add("--forbid", nargs="+", action="extend", metavar="[STATE:]TERM", help="terms that must be out")
    add(
        "--constants",
        nargs="+",
        action="extend",
        metavar="NAME=LO:HI",
        help="plausible ranges for constants inside terms",
    )
    add("--consider", nargs="+", action="extend", metavar="RIVAL", help=f"weigh these beside your own terms: {_RIVALS}")
    add("--ignore", nargs="+", action="extend", metavar="RIVAL", help="do not weigh these beside the default terms")
    add("--model", metavar="FILE", help="fit this model of your own, and search for no other")
    add("--scale", metavar="auto|linear|log", help="log is for noise that grows with the level")
    add(
        "--holdout",
        nargs="?",
        const="0.2",
        metavar="SHARE",
        help="leave out the end (default 0.2) and test the forecast on it",
    )
    add = fit.add_argument_group("how to run").add_argument
    add("--method", metavar="auto|paper", help="auto (default), or BayTiDe")
    add("--seed", metavar="N")
    add("--device", metavar="DEV", help="a torch device (default cpu)")
    add("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
    add("--overwrite", action="store_const", const=True, help="replace the run in that folder")
    add("--chains", metavar="N")
    add("--sweeps", metavar="N", help="of the Gibbs sampler, for each chain")
    add("--draws", metavar="N", help="posterior draws to keep (default 1000)")
    add("--memory-mb", metavar="MB", help="budget for the libraries of candidate delays (default 256)")
    add = fit.add_argument_group("the paper's method").add_argument
    add("--cutoff", metavar="FREQ", help="of the filter on the states, in cycles per unit of time")
    add("--band", metavar="FREQ", help="the cutoff of the filter that the library and the derivative share")
    add("--filter-order", metavar="N", help="of the Butterworth filters (default 4; the authors use 2)")
    add("--stencil", metavar="3|5|7", help="points of the derivative (default 5; the authors use 7)")
    add("--as-published", nargs="?", const="true", metavar="true|false", help="no shared filter, and every row")
    add("--max-correlation", metavar="R", help="drop candidates that are more correlated than this")
    add("--shrink-window", metavar="true|false", help="drop delays that become impossible (default true)")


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
    add("--dt", type=float, help="the time between rows (default: that of the data)")
    add("--inputs", metavar="FILE", help="a table with the time and the future inputs")
    add("--set", **_SET, help="what if: replace delays, parameters or constants in every draw")
    add("--record", metavar="NAME", help="forecast this record from its start, or a `new` one of the population")
    add("--measurement", action="store_true", help="add the band of a new measurement")
    add("--draws", type=int, metavar="N")
    add("--seed", type=int, default=0, metavar="N")
    add("--device", default="cpu", metavar="DEV")
    add("--out", metavar="FILE.csv", help="default: standard output")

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
    add("--out", metavar="DIR", help="default: runs/ and the config's name")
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

        getattr(commands, arguments.pop("command"))(**arguments)
    except InputError as error:
        print(f"torchtide: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchtide: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
