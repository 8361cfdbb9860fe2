"""The command `aeq-odpfe`. Nothing heavy is imported until its flags are found to be in order."""

import atexit
import gc
import json
import os
import sys

from ..core.errors import InputError, verdict_of
from .commands import EXIT
from .flags import make_parser

STOPPED = 130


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
