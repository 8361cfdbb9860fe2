"""The program `aeq-odpfe`: its flags, its help and its exit status.

`commands.py` says what each command does. Nothing heavy is imported until the flags are in order.
"""

import atexit
import gc
import inspect
import json
import os
import sys
from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from typing import Any

from ..core.errors import InputError, verdict_of
from ..core.option_types import Option, as_flag, flag
from ..core.options import OPTIONS, PAPER, RARE, USUAL
from ..project.importing import use_capable_sqlite
from .commands import COMMANDS, EXIT, Command

STOPPED = 130  # the exit status after Ctrl-C
# The flags that are no options, by the keyword-only parameter of a command that takes each.
COMMAND_FLAGS: dict[str, dict[str, Any]] = {
    "config": {"metavar": "FILE.yml", "help": "read options from a file; flags override it"},
    "json": {"action": "store_true", "help": "print one JSON object and nothing else"},
    "quiet": {"action": "store_true", "help": "show no progress"},
    "output": {"metavar": "FILE", "required": True, "help": "the placed counts, as .csv or .gpkg"},
}


def main(arguments: list[str] | None = None) -> int:
    """Run one command, print any refusal, and return the exit status."""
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


def make_parser() -> ArgumentParser:
    """Return the parser of the command line, with a subcommand for each of `COMMANDS`."""
    parser = ArgumentParser(
        prog="aeq-odpfe",
        description="Adjust a trip matrix of an AequilibraE project to traffic counts.",
        epilog="Exit status: 0 done, 1 a job failed, 2 input refused, 3 saved but not as asked.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=SUPPRESS, help="show the version"
    )
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    parsers = {name: _add_command(choices, name, command) for name, command in COMMANDS.items()}
    parsers["compare"].add_argument(
        "--with",
        dest="others",
        action="append",
        metavar="NAME",
        required=True,
        help="a matrix or an estimate to set beside --matrix; may be repeated",
    )
    where = parsers["batch"].add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes; 2 if not given")
    where.add_argument(
        "--dask", metavar="ADDRESS", help="a Dask scheduler whose workers see the files"
    )
    parsers["register"].add_argument(
        "--config", metavar="FILE.yml", help="the settings; the project's odpfe.yml if not given"
    )
    return parser


def _add_command(choices: Any, name: str, command: Command) -> ArgumentParser:
    """Add a subcommand with its arguments and flags, and return its parser."""
    parser = choices.add_parser(
        name,
        help=command.run.__doc__,
        description=command.run.__doc__,
        usage=command.usage and f"%(prog)s PROJECT {command.usage} [options]",
        argument_default=SUPPRESS,
        allow_abbrev=False,
    )
    parser.register("action", None, _Once)
    parser.set_defaults(run=command.run)
    for key, parameter in inspect.signature(command.run).parameters.items():
        is_needed = parameter.default is parameter.empty
        if parameter.kind is parameter.KEYWORD_ONLY and key in COMMAND_FLAGS:
            parser.add_argument(as_flag(key), **COMMAND_FLAGS[key])
        elif is_needed and parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            parser.add_argument(key, metavar=key.upper())
    sections = {}
    if command.usage:
        parser.add_argument("project", nargs="?", metavar="PROJECT", help=OPTIONS["project"].about)
        groups = dict.fromkeys(each.group for each in OPTIONS.values() if each.group != PAPER)
        headings = USUAL, *groups, PAPER, RARE
        # The help leaves out a heading that has no flags.
        sections = {heading: parser.add_argument_group(heading) for heading in headings}
    for option in sorted(command.options, key=lambda each: each.name not in command.required):
        section = sections.get(option.apart or option.group, parser)
        _add_option(section, option, required=option.name in command.required)
    return parser


def _add_option(parser: Any, option: Option, required: bool) -> None:
    """Add an option's flag to a parser, or to one section of its help."""
    about = option.about.replace("%", "%%")
    if option.parse is flag:
        parser.add_argument(as_flag(option.name), action="store_true", help=about)
        return
    parser.add_argument(
        as_flag(option.name),
        metavar=option.metavar,
        help=f"{about} ({option.default})" if option.default else about,
        action="append" if option.parse.repeatable else _Once,
        required=required,
        nargs="?" if option.parse.alone else None,
        const=option.parse.alone,
    )


class _Once(Action):
    """Refuses a flag that is given two different values, where argparse would keep the last."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None
    ) -> None:
        if option_string and (first := getattr(namespace, self.dest, values)) != values:
            parser.error(f"{option_string} is given twice, as '{first}' and '{values}'. Keep one.")
        setattr(namespace, self.dest, values)


class _Version(Action):
    """Prints the version. Unlike argparse's own action, it looks that up only when asked."""

    def __call__(self, parser: ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version

        print(f"aeq-odpfe {version('aeq_odpfe')}")
        parser.exit()


def _set_up_process() -> None:
    """Make the changes to the process that a program may make and a library may not."""
    use_capable_sqlite()
    # Both are read when their library is imported. Idle BLAS threads otherwise spin for long.
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # The libraries make millions of lasting objects, and searching them for garbage takes a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
