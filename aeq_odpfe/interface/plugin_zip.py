"""Packing the QGIS plugin, with this environment's interpreter and the options of its form."""

import inspect
import io
import json
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..core.errors import refusal
from ..core.files import check_target, write_whole
from ..core.option_types import as_flag, flag, path
from ..core.options import table, tables
from ..read.columns import COLUMNS
from ..read.values import header_key

FOLDER = "aeq_odpfe_qgis"
KINDS_OF_FIELD = {flag: "flag", table: "file", tables: "files", path: "output"}
# What the commands take besides options, by their functions' parameters. Some go by position.
ARGUMENTS: dict[str, dict[str, Any]] = {
    "project": {"about": "the AequilibraE project", "kind": "folder", "required": True},
    "folder": {"about": "a new or empty one", "kind": "folder", "required": True},
    "file": {"about": "the settings of the jobs", "kind": "file", "required": True},
    "name": {"about": "the saved estimate", "offers": "estimates", "required": True},
    "config": {"flag": "--config", "about": "a settings file", "kind": "file"},
    "output": {"flag": "--output", "about": "the placing", "kind": "output", "endings": "gpkg"},
    "workers": {"flag": "--workers", "about": "jobs to compute at a time", "default": 2},
    "dask": {"flag": "--dask", "about": "address of a scheduler whose workers see the files"},
    "others": {
        "flag": "--with",
        "about": "the matrices to set beside the first",
        "offers": "matrices",
        "several": True,
        "required": True,
    },
}
METADATA = """[general]
name=Matrix estimation (aeq_odpfe)
description=Adjusts a matrix of an AequilibraE project to traffic counts
about=Adds algorithms to the Processing toolbox that locate counts, check inputs, estimate and update a matrix, compare several and forecast the traffic. It runs in the Python environment that wrote this plugin, and assigns with AequilibraE.
version={version}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
author=The aeq_odpfe developers
hasProcessingProvider=yes
"""  # noqa: E501


def write_plugin(file: Path, overwrite: bool, commands: dict[str, Any]) -> None:
    """Write the plugin as a ZIP file that QGIS installs.

    The plugin cannot import this package, so its `engine.json` tells it of this Python, of the
    fields of each of the `commands`, and of the names of columns.
    """
    if file.suffix.lower() != ".zip":
        raise refusal("wrong_suffix", f"The name of {file} must end in .zip.")
    check_target(file, overwrite)
    if file.exists() and not (
        zipfile.is_zipfile(file) and zipfile.Path(file, f"{FOLDER}/").exists()
    ):
        message = f"{file} is not this plugin, so it is never replaced. Choose another name."
        raise refusal("replaces_input", message)
    columns = {
        name: [header_key(word) for word in (name, *column.other_names)]
        for name, column in COLUMNS.items()
    }
    fields = {name: _fields_of(command) for name, command in commands.items()}
    engine = {"python": sys.executable, "commands": fields, "columns": columns}
    sources = Path(__file__).with_name("qgis_plugin")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for source in sorted(sources.glob("*.py")):
            archive.write(source, f"{FOLDER}/{source.name}")
        archive.writestr(f"{FOLDER}/metadata.txt", METADATA.format(version=version("aeq_odpfe")))
        archive.writestr(f"{FOLDER}/engine.json", json.dumps(engine))
    write_whole({file: buffer.getvalue()})


def _fields_of(command: Any) -> dict[str, dict[str, Any]]:
    """Return each argument and flag of a `Command`, as the plugin's `Field` takes it."""
    arguments = inspect.signature(command.run).parameters
    fields = {"project": ARGUMENTS["project"]} if command.usage else {}
    fields |= {key: ARGUMENTS[key] for key in arguments if key in ARGUMENTS}
    for option in command.options:
        ending = option.metavar.removeprefix("FILE.") if "." in option.metavar else "csv parquet"
        fields[option.name] = {
            "flag": as_flag(option.name),
            "about": option.about,
            "kind": KINDS_OF_FIELD.get(option.parse, "text"),
            "endings": ending if option.parse is path else "",
            "default": option.default or None,
            "choices": option.parse.choices,
            "offers": "scenarios" if option.name == "scheme" else option.parse.offers,
            "several": option.name == "scheme",
            "required": option.name in command.required,
        }
    return fields
