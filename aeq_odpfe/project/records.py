"""The parts of a saved result, and how a project's records tell that they are ours."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..support.database import query
from ..support.errors import InputError, did_you_mean
from .folder import PROJECT_DB

PROCEDURE = "aeq_odpfe"
FORMAT = 1
RUN_ID_LENGTH = 32  # a record's procedure_id is the run's id, and then the part's suffix
# What follows the result's name in each of its parts, and the part's description.
MATRICES = {"": "Adjusted demand", "_std": "Standard errors, and shares seen by a count"}
TABLES = {
    "_links": "Counts and flows before and after matrix estimation",
    "_counts": "Each observation of a matrix estimation",
    "_zones": "Estimated trip ends with standard errors",
    "_sites": "Where to count next",
}


def stored_records(folder: Path) -> dict[str, dict[str, Any]]:
    """By name, the settings, versions and summary that were saved with each estimate."""
    sql = "SELECT table_name, procedure_report FROM results WHERE procedure = ?"
    records = {}
    for table, text in query(folder / PROJECT_DB, sql, PROCEDURE).itertuples(index=False):
        if table.endswith("_links"):
            with suppress(TypeError, ValueError):  # one damaged record must not stop other runs
                records[table.removesuffix("_links")] = dict(json.loads(text))
    return records


def stored_record(folder: Path, name: str) -> dict[str, Any]:
    records = stored_records(folder)
    if name not in records:
        raise InputError(f"The project has no estimate '{name}'. {did_you_mean(name, records)}")
    return records[name]
