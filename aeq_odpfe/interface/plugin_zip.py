"""Packing the QGIS plugin, with this environment's interpreter and the options of its form."""

import io
import json
import sys
import zipfile
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path

from ..core.errors import SHORTFALLS, refusal
from ..core.files import check_target, write_whole
from ..core.option_types import Option, flag
from ..core.options import OPTIONS, table
from ..read.columns import COLUMNS
from ..read.values import header_key

FOLDER = "aeq_odpfe_qgis"
KINDS_OF_FIELD = {flag: "flag", table: "file"}
METADATA = """[general]
name=Matrix estimation (aeq_odpfe)
description=Adjusts a matrix of an AequilibraE project to traffic counts
about=Adds algorithms to the Processing toolbox that locate counts, check inputs, estimate a matrix, compare two and carry an adjustment to a forecast. It runs in the Python environment that wrote this plugin, and assigns with AequilibraE.
version={version}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
author=The aeq_odpfe developers
hasProcessingProvider=yes
"""  # noqa: E501


def write_plugin(file: Path, overwrite: bool, commands: dict[str, Collection[Option]]) -> None:
    """Write the plugin as a ZIP file that QGIS installs.

    The plugin cannot import this package, so its `engine.json` tells it of this Python, of the
    options that each of the `commands` takes, and of the names of columns.
    """
    if file.suffix.lower() != ".zip":
        raise refusal("wrong_suffix", f"The name of {file} must end in .zip.")
    check_target(file, overwrite)
    if file.exists() and not (
        zipfile.is_zipfile(file) and zipfile.Path(file, f"{FOLDER}/").exists()
    ):
        message = f"{file} is not this plugin, so it is never replaced. Choose another name."
        raise refusal("replaces_input", message)
    options = {option.name: option for each in commands.values() for option in each} | OPTIONS
    fields = {
        key: {
            "about": option.about,
            "default": option.default or None,
            "choices": option.parse.choices,
            "offers": option.parse.offers,
            "kind": KINDS_OF_FIELD.get(option.parse, "text"),
        }
        for key, option in options.items()
    }
    columns = {
        name: [header_key(word) for word in (name, *column.other_names)]
        for name, column in COLUMNS.items()
    }
    engine = {
        "python": sys.executable,
        "options": fields,
        "commands": {name: [option.name for option in each] for name, each in commands.items()},
        "columns": columns,
        "shortfalls": sorted(SHORTFALLS),
    }
    sources = Path(__file__).with_name("qgis_plugin")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for source in sorted(sources.glob("*.py")):
            archive.write(source, f"{FOLDER}/{source.name}")
        archive.writestr(f"{FOLDER}/metadata.txt", METADATA.format(version=version("aeq_odpfe")))
        archive.writestr(f"{FOLDER}/engine.json", json.dumps(engine))
    write_whole({file: buffer.getvalue()})
