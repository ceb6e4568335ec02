"""The command line's grammar."""

import argparse
import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__
from ..errors import InputError

DO_NOT_RELY = 3  # the exit status once the files are written, if the verdict has warnings

_CASES = (
    "advection-diffusion, semilinear, semilinear-noise, allen-cahn, burgers, aircraft, reaction-2d, wave, "
    "burgers-2, kuramoto, interface, fokker-planck, pendulum, van-der-pol, cart-pole, satellite, wake, reactor, "
    "crane, hot-spot, set-point, tubular, fitzhugh-nagumo"
)
_PETSC_SWITCHES = re.compile(r"-(log_view|options_left|options_view|info|\w+_(view|monitor|converged_reason))")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when an option is added

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _spacing(text: str) -> float | str:
    try:
        return text if text == "balanced" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'balanced'") from None


def _add_problem(parser: argparse.ArgumentParser, several: str | None = None) -> None:
    """The problem and the settings; with `several`, those that a study sweeps take lists."""
    add = parser.add_argument
    add("problem", metavar="CASE|FILE.toml", help=f"a problem file, or one of: {_CASES}")
    add("--scheme", choices=("default", "paper", "vertices"), help="'paper' and 'vertices' are the paper's two")
    add("--modes", type=int, nargs=several, metavar="L", help="number of POD modes")
    add("--spacing", type=_spacing, nargs=several, metavar="K", help="step of a uniform grid, or 'balanced'")
    add("--hjb-step", type=float, nargs=several, metavar="H", help="time step of the HJB scheme")
    if not several:
        add(
            "--law",
            choices=("auto", "grid", "fitted", "riccati"),
            help="the kind of law; a grid's size, such as --modes or --nodes, selects the grid",
        )
        add("--energy", type=float, metavar="E", help="choose the modes by the share of energy kept")
        add("--nodes", type=int, metavar="N", help="most grid nodes")
        add("--memory-gb", type=float, metavar="GB", help="most memory for the grid, over all ranks")
        add("--certificate-starts", type=int, metavar="N", help="closed loops that the certificate counts")
        add("--no-baselines", dest="baselines", action="store_false", default=None, help="skip LQR and the optimum")
    add("--solver", choices=("policy", "value"))
    add("--operators", choices=("auto", "assembled", "matrix-free"))
    add("--tolerance", type=float, metavar="T", help="bound on the error of the value, in the maximum norm")
    add("--max-iterations", type=int, metavar="N", help="most sweeps over all controls")
    add("--feedback", choices=("interpolate", "minimise"), help="the law of the closed loop")
    add("--product", choices=("auto", "euclidean", "mass"), help="inner product of the POD")
    add("--weights", choices=("auto", "unit", "trapezoidal"), help="weights of the snapshots in time")
    add("--derivatives", action="store_true", default=None, help="add time derivatives to the snapshots")
    add("--basis-from", choices=("snapshots", "vertices"), help="for --scheme vertices")
    add("--mesh", type=int, metavar="N", help="the fineness of reaction-2d, wake, tubular or fitzhugh-nagumo")
    _add_noise(parser)


def _add_noise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--noise", type=float, metavar="LEVEL", help="disturb the closed loop; 0.5 is 50 %%")
    parser.add_argument("--seed", type=int, metavar="N", help="of everything random (default 0)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hjbpod",
        description="Near-optimal feedback controllers by POD and Hamilton-Jacobi-Bellman.",
        epilog="Options with one dash (-log_view, -svd_type, -ksp_type, -mat_type) go to PETSc and SLEPc.",
    )
    parser.add_argument("--version", action="version", version=f"hjbpod-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, out: str | None = None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose)
        if out:
            added.add_argument("--out", type=Path, metavar="DIR", help=f"output folder (default: {out})")
        return added

    solve = command("solve", "compute a controller and judge it", "results/NAME")
    _add_problem(solve)
    solve.add_argument("--checkpoint-seconds", type=float, metavar="S", help="time between checkpoints (default 30)")
    solve.add_argument("--time-limit", type=float, metavar="S", help="seconds for the whole solve, with its verdict")
    solve.add_argument("--max-plant-calls", type=int, metavar="N", help="most calls of an opaque model (default 20000)")
    solve.add_argument("--brief", action="store_true", help="print only the verdict and the costs, in plain words")
    solve.add_argument("--restart", action="store_true", help="discard a checkpoint instead of resuming from it")

    plan = command("plan", "print nodes and memory a rank, without solving")
    _add_problem(plan)
    plan.add_argument("--ranks", type=int, metavar="N", help="plan for this many ranks (default: those running)")

    simulate = command("simulate", "rerun a saved controller, with no new solve", "DIR/simulation")
    simulate.add_argument("result", type=Path, metavar="DIR", help="the output folder of a solve")
    simulate.add_argument("--initial-state", metavar="FILE[:VARIABLE]", help="start from this state")
    simulate.add_argument("--problem", metavar="CASE|FILE.toml", help="the plant (default: the one solved for)")
    simulate.add_argument("--parameters", type=float, nargs="+", metavar="P", help="of the plant (default: nominal)")
    _add_noise(simulate)

    sensors = command("sensors", "propose where to put point sensors", "results/NAME-sensors")
    sensors.add_argument("problem", metavar="CASE|FILE.toml", help=f"a problem file, or one of: {_CASES}")
    sensors.add_argument("--count", type=int, required=True, metavar="N", help="number of sensors")
    sensors.add_argument(
        "--mesh", type=int, metavar="N", help="the fineness of reaction-2d, wake, tubular or fitzhugh-nagumo"
    )

    export = command("export", "write a saved controller as C source", "DIR/c")
    export.add_argument("result", type=Path, metavar="DIR", help="the output folder of a solve, or a controller's")
    export.add_argument("--to", choices=("c",), default="c", help="the language")
    export.add_argument("--precision", choices=("double", "single"), default="double", help="of all its numbers")
    export.add_argument(
        "--prefix", default="hjbpod", metavar="NAME", help="of its C names, to link several controllers"
    )

    pod = command("pod", "modes and spectrum of a snapshot file", "results/pod")
    pod.add_argument("snapshots", metavar="FILE[:VARIABLE]")
    pod.add_argument("--layout", choices=("columns", "rows"), help="whether a snapshot is a column or a row")
    pod.add_argument("--modes", type=int, metavar="L")
    pod.add_argument("--energy", type=float, metavar="E", help="share of energy to keep (default 0.9999)")
    pod.add_argument("--mass", metavar="FILE[:VARIABLE]", help="matrix of the inner product")

    _add_problem(command("study", "sweep modes, spacing and step; resumes", "results/NAME-study"), several="+")

    reproduce = command("reproduce", "redraw the figures of the paper's section 6; resumes", "results/paper")
    reproduce.add_argument("--quick", action="store_true", help="leave out runs above 300,000 nodes")

    init = command("init", "write a commented problem file to start from")
    init.add_argument("case", metavar="CASE", help=_CASES)
    init.add_argument("--out", type=Path, metavar="FILE", help="default: CASE.toml")

    command("doctor", "check PETSc, SLEPc, MPI and the launcher")
    return parser


def _split_off_petsc(words: list[str]) -> tuple[list[str], list[str]]:
    """An option with one dash is PETSc's, and so is the value after it."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        if re.match(r"-[A-Za-z]", word) and word not in ("-h", "-inf", "-nan"):
            if "_" not in word and word not in ("-info", "-help", "-version"):
                raise InputError(
                    f"unknown option {word}. Options of hjbpod have two dashes, and ranks go to the launcher."
                )
            theirs.append(word)
            takes_value = True
            continue
        is_switch = bool(theirs) and _PETSC_SWITCHES.fullmatch(theirs[-1]) and ":" not in word
        is_our_argument = word.startswith("--") or (is_switch and len(ours) < 2)  # command and problem may follow one
        (theirs if takes_value and not is_our_argument else ours).append(word)
        takes_value = False
    return ours, theirs


def parse(words: list[str], quiet: bool) -> tuple[argparse.Namespace, list[str]]:
    """Our arguments and PETSc's. `quiet` keeps all ranks but one from printing the help."""
    ours, theirs = _split_off_petsc(words)
    with redirect_stdout(io.StringIO() if quiet else sys.stdout):
        return _parser().parse_args(ours), theirs
