"""The command `aeq-odpfe`. Nothing heavy is imported until its flags are found to be in order.

The commands' flags, most of which come from the definition of the options.
"""

import atexit
import gc
import json
import os
import sys
from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any

from ..core.errors import InputError, verdict_of
from ..core.forecast_options import FORECAST_OPTIONS, schemes
from ..core.option_types import Option, as_flag, conditions, flag, pairs, translations
from ..core.options import OF_COMPARE, OPTIONS, tables
from . import commands
from .commands import EXIT

JSON_HELP = "print one JSON object and nothing else"
ONLY_IN_FILE = "project", "classes", "periods"
MAY_BE_REPEATED = tables, conditions, pairs, translations, schemes

STOPPED = 130


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="aeq-odpfe",
        description="Adjust a trip matrix of an AequilibraE project to traffic counts.",
        epilog="Exit status: 0 done, 1 a job failed, 2 input refused, 3 saved but not as asked.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=SUPPRESS, help="show the version"
    )
    choices = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(function: Callable[..., Any], *positional: str) -> ArgumentParser:
        subparser = choices.add_parser(
            function.__name__.replace("_", "-"),
            help=function.__doc__,
            description=function.__doc__,
            argument_default=SUPPRESS,
            allow_abbrev=False,
        )
        subparser.register("action", None, _Once)
        for name in positional:
            subparser.add_argument(name, metavar=name.upper())
        subparser.set_defaults(run=function)
        return subparser

    command(commands.example, "folder")
    _add_job(command(commands.estimate), list(OPTIONS))
    _add_job(command(commands.check), list(OPTIONS))
    _add_locate(command(commands.locate))
    _add_compare(command(commands.compare))
    _add_forecast(command(commands.forecast, "project"))
    _add_carry_over(command(commands.carry_over, "project"))
    _add_batch(command(commands.batch, "file"))
    _add_options(command(commands.settings, "project", "name"), ["scenario"])
    _add_contents(command(commands.contents, "project"))
    command(commands.register, "project").add_argument(
        "--config", metavar="FILE.yml", help="the settings; the project's odpfe.yml if not given"
    )
    _add_options(command(commands.qgis_plugin, "file"), ["overwrite"])
    return parser


class _Once(Action):
    """Left to itself, argparse keeps the last value without a word."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None
    ) -> None:
        if option_string and (first := getattr(namespace, self.dest, values)) != values:
            parser.error(f"{option_string} is given twice, as '{first}' and '{values}'. Keep one.")
        setattr(namespace, self.dest, values)


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version

        print(f"aeq-odpfe {version('aeq_odpfe')}")
        parser.exit()


def _add_job(parser: ArgumentParser, keys: list[str]) -> None:
    parser.usage = "%(prog)s PROJECT --matrix NAME --counts FILE [options]"
    parser.add_argument("project", nargs="?", metavar="PROJECT", help=OPTIONS["project"].about)
    parser.add_argument(
        "--config", metavar="FILE.yml", help="read options from a file; flags override it"
    )
    parser.add_argument("--json", action="store_true", help=JSON_HELP)
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    for group in dict.fromkeys(OPTIONS[key].group for key in keys):
        in_group = [key for key in keys if OPTIONS[key].group == group and key not in ONLY_IN_FILE]
        _add_options(parser.add_argument_group(group), in_group)


def _add_locate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output", metavar="FILE", required=True, help="the placed counts, as .csv or .gpkg"
    )
    keys = "scenario counts overwrite mode columns values where dates crs station_field"
    _add_job(parser, [*keys.split(), "search_radius", "decimal", "encoding"])
    parser.usage = "%(prog)s PROJECT --counts FILE --output FILE [options]"


def _add_compare(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--with",
        dest="others",
        action="append",
        metavar="NAME",
        required=True,
        help="a matrix or an estimate to set beside --matrix; may be repeated",
    )
    _add_job(parser, OF_COMPARE)


def _add_forecast(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help=JSON_HELP)
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_options(parser, list(FORECAST_OPTIONS), FORECAST_OPTIONS, ("estimate", "forecast", "name"))


def _add_carry_over(parser: ArgumentParser) -> None:
    matrices = {
        "prior": "the base-year prior",
        "adjusted": "the base-year estimate",
        "forecast": "the matrix to adjust",
        "name": "the new matrix",
    }
    for name, about in matrices.items():
        parser.add_argument(f"--{name}", metavar="NAME", required=True, help=about)
    parser.add_argument("--by", choices=["ratio", "difference", "pivot"], help="pivot if not given")
    parser.add_argument(
        "--cap", metavar="K", help="pivot: growth beyond K times the prior is added; 5 if not given"
    )
    parser.add_argument(
        "--periods",
        metavar="NAME,NAME",
        help="carry NAME_am and so on; if not given, those that --adjusted was estimated with",
    )
    parser.add_argument("--json", action="store_true", help=JSON_HELP)
    _add_options(parser, ["scenario", "lookup", "overwrite"])
    _add_options(parser, ["growth"], FORECAST_OPTIONS)


def _add_contents(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help=JSON_HELP)
    _add_options(parser, ["scenario"])


def _add_batch(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes; 2 if not given")
    where.add_argument(
        "--dask", metavar="ADDRESS", help="a Dask scheduler whose workers see the files"
    )
    parser.add_argument("--json", action="store_true", help=JSON_HELP)
    _add_options(parser, ["overwrite", "threads", "max_rmse"])


def _add_options(
    parser: Any,
    keys: list[str],
    options: dict[str, Option] = OPTIONS,
    required: tuple[str, ...] = (),
) -> None:
    """`parser` may be one of a parser's groups."""
    for key in keys:
        option = options[key]
        about = option.about.replace("%", "%%")
        if option.parse is flag:
            parser.add_argument(as_flag(key), action="store_true", help=about)
            continue
        parser.add_argument(
            as_flag(key),
            metavar=option.metavar,
            help=f"{about} ({option.default})" if option.default else about,
            action="append" if option.parse in MAY_BE_REPEATED else _Once,
            required=key in required,
            nargs="?" if option.alone else None,
            const=option.alone,
        )


def main(arguments: list[str] | None = None) -> int:
    values = vars(make_parser().parse_args(arguments))
    command = values.pop("run")
    _set_up_process()
    try:
        return int(command(**values) or 0)
    except InputError as error:
        for warning in error.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        for problem in error.problems:
            print(f"Error: {problem}", file=sys.stderr)
        if values.get("json"):
            verdict = verdict_of(error.problems, error.warnings)
            print(json.dumps({"status": "refused", **verdict, "reading": []}))
        return EXIT["refused"]
    except BrokenPipeError:  # as with `| head`; the work is done by then
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT["failed"]
    except KeyboardInterrupt as interrupt:
        print(f"Stopped. {interrupt}".strip(), file=sys.stderr)
        return STOPPED


def _set_up_process() -> None:
    # Both are read when their library is imported. Idle BLAS threads otherwise spin for long.
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # The libraries make millions of lasting objects, and searching them for garbage takes a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
