"""Running the command as a child process, with progress and cancel."""

from __future__ import annotations

import json
import os
import re
import subprocess
import tempfile
import time
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, NamedTuple

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException

PYTHON_SETTING = "AEQ_ODPFE_PYTHON"
ENGINE = json.loads(Path(__file__).with_name("engine.json").read_text(encoding="utf-8"))
PROGRESS = re.compile(r"^\[ *(\d+)%\] (.*)\n", re.MULTILINE)
HIDDEN = "PYTHON", "QT_", "QGIS_", "GDAL_", "PROJ_"  # they point at QGIS's own libraries
PATIENCE = 20  # seconds
WHERE = "Name it under Settings > Options > Processing > Providers > Matrix estimation."


def python() -> str:
    """Return the interpreter that has aeq_odpfe: the user's choice, or the one that wrote the
    plugin."""
    return str(ProcessingConfig.getSetting(PYTHON_SETTING) or ENGINE["python"])


class Outcome(NamedTuple):
    """What a command printed, and the same as JSON if it has any."""

    text: str
    summary: dict[str, Any]


def _start(arguments: list[str], json_file: str = "", **streams: Any) -> subprocess.Popen[bytes]:
    """Start the command in an environment without QGIS's own libraries."""
    env = {key: value for key, value in os.environ.items() if not key.startswith(HIDDEN)}
    return subprocess.Popen(
        [python(), "-E", "-P", "-X", "utf8", "-m", "aeq_odpfe", *arguments],
        stdin=subprocess.DEVNULL,
        env={**env, "AEQ_ODPFE_JSON_FILE": json_file},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        **streams,
    )


def contents_of(project: str, scenario: str = "") -> dict[str, Any]:
    """Return a project's matrices, estimates and link fields, or nothing while there is no such
    project. The command takes a second, so it is asked once for each state of the files."""
    folder = Path(project) if scenario in ("", "root") else Path(project, "scenarios", scenario)
    try:
        files = [*folder.glob("*.sqlite"), *(folder / "matrices").glob("*")]
        changed = tuple(file.stat().st_mtime_ns for file in files)
        return _asked(python(), str(folder), changed) if project and changed else {}
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return {}  # a form has to go on working


@lru_cache(maxsize=16)
def _asked(_python: str, folder: str, _changed: tuple[int, ...]) -> dict[str, Any]:
    """Ask the command for a project's contents. The unused arguments are the keys of the cache."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with _start(["contents", folder, "--json"], "", **streams) as child:
        try:
            return dict(json.loads(child.communicate(timeout=PATIENCE)[0]))
        finally:
            child.kill()


def run(arguments: list[str], feedback: Any, reword: Callable[[str], str]) -> Outcome | None:
    """Run a command, and show its progress and its text. Return None if the user cancelled.

    Saving is all or nothing, so the child can be killed at any time. `reword` puts a text in QGIS's
    terms. A result that falls short is raised as a refusal is, so that a model stops there.
    """
    # Files, since a pipe cannot be polled on Windows.
    with tempfile.TemporaryDirectory() as scratch:
        out, err, json_file = (Path(scratch, name) for name in ("out", "err", "json"))
        with out.open("wb") as stdout, err.open("wb") as stderr:
            try:
                child = _start(arguments, str(json_file), stdout=stdout, stderr=stderr)
            except OSError as error:
                raise QgsProcessingException(
                    f"{python()} did not start. A Python with aeq_odpfe is needed. {WHERE}"
                ) from error
        shown = ""
        running = True
        while running:
            time.sleep(0.1)
            running = child.poll() is None
            log = err.read_text("utf-8", "replace")
            for percent, text in PROGRESS.findall(log)[-1:]:
                feedback.setProgress(int(percent))
                if text != shown:
                    feedback.setProgressText(shown := text)
            if running and feedback.isCanceled():
                child.kill()
                child.wait()
                return None
        summary = json.loads(json_file.read_text("utf-8")) if json_file.exists() else {}
        outcome = Outcome(out.read_text("utf-8"), summary)
    for line in reword(outcome.text).splitlines():
        (feedback.pushWarning if line.startswith("Warning") else feedback.pushInfo)(line)
    if child.returncode == 0:
        return outcome
    if child.returncode == 3:
        why = [*summary.get("warnings", []), "The log has more."]
        raise QgsProcessingException(reword("\n".join(["It is saved, but not as asked.", *why])))
    message = reword(PROGRESS.sub("", log).replace("Error: ", "").strip())
    if "No module named" in message or "Unknown option" in message:
        message = (
            f"{python()} does not have aeq_odpfe. Another Python is needed. {WHERE}\n{message}"
        )
    raise QgsProcessingException(message or f"aeq-odpfe stopped with status {child.returncode}.")
