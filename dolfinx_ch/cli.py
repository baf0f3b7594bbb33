"""The command line: its arguments, messages and exit status."""

import argparse
import os
import signal
import sys
import traceback
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

import dolfinx_ch
from dolfinx_ch.support.errors import (
    InputError,
    Signalled,
    SimulationWarning,
    SolverError,
    one_of,
    require_dolfinx,
)

_EPILOG = """\
start here:
  dolfinx-ch example bubbles > bubbles.toml
  dolfinx-ch run bubbles.toml
  mpiexec -n 4 dolfinx-ch run bubbles.toml --set time.end=20

exit status:
  0 done, 1 a file could not be written, 2 bad input, 3 the solver could not go on,
  130 or 143 stopped by Ctrl-C or SIGTERM. After 1, 3, 130 and 143 the run can be resumed.
"""


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    command = options.pop("command")
    try:
        if command == "example":
            return _example(**options)
        # Ranks that each start a thread per core slow one another down many times over.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        require_dolfinx()
    except (InputError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return _run_on_all_ranks(command, options)


def _run_on_all_ranks(command: str, options: dict[str, Any]) -> int:
    from mpi4py import MPI

    from dolfinx_ch import commands

    comm = MPI.COMM_WORLD

    def report(kind: str, message: object) -> None:
        if comm.rank == 0:
            print(f"{kind}: {message}", file=sys.stderr, flush=True)

    def end_on_signal(number: int, _: Any) -> None:
        raise Signalled(number)

    former = {n: signal.signal(n, end_on_signal) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings(action="always", category=SimulationWarning):
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            getattr(commands, command)(comm, **options)
    except (InputError, SolverError, OSError) as error:  # raised on all ranks together
        report("error", error)
        return 2 if isinstance(error, InputError) else 3 if isinstance(error, SolverError) else 1
    except Signalled as stop:
        report("stopped", signal.Signals(stop.args[0]).name)
        return 128 + stop.args[0]
    except Exception:
        if comm.size == 1:
            raise
        traceback.print_exc()
        comm.Abort(1)  # or the other ranks would wait for this one for ever
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
    return 0


def _example(name: str | None) -> int:
    files = (resources.files(dolfinx_ch) / "cases" / "examples").iterdir()
    texts = {f.name.removesuffix(".toml"): f.read_text(encoding="utf-8") for f in files}
    if name is not None:
        print(texts[one_of("example", name.removesuffix(".toml"), sorted(texts))], end="")
        return 0
    for key, text in sorted(texts.items()):
        print(f"{key:15} {text.splitlines()[0].lstrip('# ')}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dolfinx-ch",
        description="Solve the Cahn-Hilliard equation, as a TOML case file describes it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=dolfinx_ch.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    run, resume, check, plot, example, _ = (
        commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        for name, purpose in {
            "run": "run a case",
            "resume": "continue a stopped or finished run, on any number of ranks",
            "check": "validate a case, and print its size, resolution, solver and memory",
            "plot": "draw a run's history, fields and an animation into its folder",
            "example": "list the example cases, or print one",
            "info": "print versions, MPI and the available solvers",
        }.items()
    )
    for command in (run, check):
        command.add_argument("path", type=Path, metavar="CASE", help="a TOML case file")
    for command in (resume, plot):
        command.add_argument("folder", type=Path, metavar="DIR", help="a run's output folder")
    for command in (run, resume, check):
        command.add_argument(
            "--set",
            dest="settings",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change a key of the case, as in time.end=10; may be repeated",
        )
    run.add_argument(
        "--output", type=Path, metavar="DIR", help="default: a new folder under results/"
    )
    run.add_argument("--overwrite", action="store_true", help="replace a run that DIR holds")
    example.add_argument("name", nargs="?", metavar="NAME", help="default: list the names")
    return parser
