"""The command's flags. Nothing heavy is imported until they are found to be in order."""

import argparse
import atexit
import gc
import os
import sys
from dataclasses import fields
from typing import Any

from . import commands
from .errors import InputError
from .settings import (
    CONTROLS,
    DATA,
    JOB,
    METHOD,
    MODEL,
    OUTPUT,
    WEIGHTS,
    Settings,
    flag,
    spelled,
    tables,
)


def main(arguments: list[str] | None = None) -> int:
    values = vars(_parser().parse_args(arguments))
    # Both are read when their library is imported. Idle BLAS threads otherwise spin for long.
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # The libraries make millions of lasting objects, and searching them for garbage takes a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(values.pop("run")(**values) or 0)
    except InputError as error:
        for warning in error.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        for problem in error.problems:
            print(f"Error: {problem}", file=sys.stderr)
        return commands.EXIT["refused"]
    except BrokenPipeError:  # as with `| head`; the work is done by then
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version

        print(f"aeq-odpfe {version('aeq_odpfe')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="aeq-odpfe",
        description="Adjust a trip matrix of an AequilibraE project to traffic counts.",
        epilog="Exit status: 0 done, 1 a job failed, 2 input refused, 3 above --max-rmse.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version"
    )
    choices = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(run: Any, *positional: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(
            run.__name__.replace("_", "-"),
            help=run.__doc__,
            description=run.__doc__,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for name in positional:
            sub.add_argument(name, metavar=name.upper())
        sub.set_defaults(run=run)
        return sub

    everything = JOB, MODEL, DATA, WEIGHTS, CONTROLS, METHOD, OUTPUT
    command(commands.example, "folder")
    _add_job(command(commands.estimate), everything)
    _add_job(command(commands.check), everything)
    compare = command(commands.compare)
    compare.add_argument(
        "--with",
        dest="other",
        metavar="NAME",
        required=True,
        help="the matrix to set beside --matrix",
    )
    also = "nan_as_zero", "check", "gap", "max_iterations", "threads", "report", "period_hours"
    _add_job(compare, (JOB, MODEL, DATA), also, without="name")

    carry = command(commands.carry_over, "project")
    for name, about in {
        "prior": "base-year prior",
        "adjusted": "base-year estimate",
        "forecast": "matrix to adjust",
        "name": "new matrix",
    }.items():
        carry.add_argument(f"--{name}", metavar="NAME", required=True, help=f"the {about}")
    carry.add_argument("--by", choices=["ratio", "difference"], help="ratio if not given")
    _add_options(carry, (), ("scenario", "overwrite"))

    batch = command(commands.batch, "file")
    where = batch.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes; 2 if not given")
    where.add_argument(
        "--dask", metavar="ADDRESS", help="a Dask scheduler whose workers see the files"
    )
    batch.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    _add_options(batch, (), ("overwrite", "threads", "max_rmse"))

    _add_options(command(commands.settings, "project", "name"), (), ("scenario",))
    register = command(commands.register, "project")
    register.add_argument(
        "--config", metavar="FILE.yml", help="the settings; the project's odpfe.yml if not given"
    )
    _add_options(command(commands.qgis_plugin, "file"), (), ("overwrite",))
    return parser


def _add_job(
    parser: argparse.ArgumentParser,
    groups: tuple[str, ...],
    also: tuple[str, ...] = (),
    without: str = "",
) -> None:
    parser.usage = "%(prog)s PROJECT --matrix NAME --counts FILE [options]"
    parser.add_argument(
        "project", nargs="?", metavar="PROJECT", help="folder of the AequilibraE project"
    )
    parser.add_argument(
        "--config", metavar="FILE.yml", help="read options from a file; flags override it"
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_options(parser, groups, also, without)


def _add_options(
    parser: argparse.ArgumentParser,
    groups: tuple[str, ...],
    also: tuple[str, ...],
    without: str = "",
) -> None:
    sections: dict[str, Any] = {group: parser.add_argument_group(group) for group in groups}
    for option in fields(Settings):
        about = option.metadata
        if option.name in ("project", "classes", without) or not (
            about["group"] in groups or option.name in also
        ):
            continue
        how: dict[str, Any] = {
            "metavar": about["metavar"],
            "help": about["about"].replace("%", "%%"),
        }
        if about["parse"] is flag:
            how = {"action": "store_true", "help": how["help"]}
        elif option.default:
            how["help"] += f" ({option.default})"
        if about["parse"] is tables:
            how["action"] = "append"
        if "const" in about:
            how |= {"nargs": "?", "const": about["const"]}
        sections.get(about["group"], parser).add_argument(spelled(option.name), **how)
