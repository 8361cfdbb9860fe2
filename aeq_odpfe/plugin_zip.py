"""Packing the QGIS plugin, with this environment's interpreter and the options of its form."""

import io
import json
import sys
import zipfile
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

from .errors import InputError
from .files import check_target, written
from .settings import Settings, flag, table

FOLDER = "aeq_odpfe_qgis"
METADATA = """[general]
name=Matrix estimation (aeq_odpfe)
description=Adjusts a matrix of an AequilibraE project to traffic counts
about=Adds "Estimate a matrix from counts" to the Processing toolbox. It runs in the Python environment that wrote this plugin, and assigns with AequilibraE.
version={version}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
author=The aeq_odpfe developers
hasProcessingProvider=yes
"""  # noqa: E501


def write_plugin(file: Path, overwrite: bool) -> None:
    if file.suffix.lower() != ".zip":
        raise InputError(f"The name of {file} must end in .zip.")
    check_target(file, overwrite)
    options = {
        option.name: {
            "about": option.metadata["about"],
            "default": option.default or None,
            "choices": option.metadata.get("choices"),
            "kind": {flag: "flag", table: "file"}.get(option.metadata["parse"], "text"),
        }
        for option in fields(Settings)
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for source in sorted(Path(__file__).with_name("qgis_plugin").glob("*.py")):
            archive.write(source, f"{FOLDER}/{source.name}")
        archive.writestr(f"{FOLDER}/metadata.txt", METADATA.format(version=version("aeq_odpfe")))
        archive.writestr(
            f"{FOLDER}/engine.json", json.dumps({"python": sys.executable, "options": options})
        )
    with written({file: buffer.getvalue()}):
        pass
