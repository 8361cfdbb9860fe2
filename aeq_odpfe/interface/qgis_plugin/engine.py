"""Running the command as a child process, with progress and cancel."""

from __future__ import annotations

import json
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Callable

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


def _start(arguments: list[str], stdout: Any, stderr: Any) -> subprocess.Popen[bytes]:
    """Start the command with --json, in an environment without QGIS's own libraries."""
    return subprocess.Popen(
        [python(), "-E", "-P", "-X", "utf8", "-m", "aeq_odpfe", *arguments, "--json"],
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        stderr=stderr,
        env={key: value for key, value in os.environ.items() if not key.startswith(HIDDEN)},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def ask(arguments: list[str]) -> dict[str, Any]:
    """Return the JSON of a quick command, or nothing if it fails, since a form has to go on
    working."""
    try:
        with _start(arguments, subprocess.PIPE, subprocess.DEVNULL) as child:
            try:
                return dict(json.loads(child.communicate(timeout=PATIENCE)[0]))
            finally:
                child.kill()
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return {}


def run(arguments: list[str], feedback: Any, reword: Callable[[str], str]) -> dict[str, Any] | None:
    """Run a command while showing its progress, and return its JSON, or None if the user cancelled.

    Saving is all or nothing, so the child can be killed at any time. A refusal is raised after
    `reword` has put it in QGIS's terms.
    """
    # Files, since a pipe cannot be polled on Windows.
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        err = Path(scratch, "err")
        with out.open("wb") as stdout, err.open("wb") as stderr:
            try:
                child = _start(arguments, stdout, stderr)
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
        if child.returncode in (0, 3):
            return json.loads(out.read_text("utf-8"))
    message = reword(PROGRESS.sub("", log).replace("Error: ", "").strip())
    if "No module named" in message or "Unknown option" in message:
        message = (
            f"{python()} does not have aeq_odpfe. Another Python is needed. {WHERE}\n{message}"
        )
    raise QgsProcessingException(message or f"aeq-odpfe stopped with status {child.returncode}.")
