"""Reads the records of saved results, and names the matrices and tables that a result consists of.

Each part is called by the result's name and a suffix. Two names clash whatever their letter case,
as they do in Windows and SQLite.
"""

import json
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core.database import query, quoted
from ..core.errors import Finding, did_you_mean, refusal
from ..core.options import OPTIONS, VDF_PARAMETERS
from .folder import RESULTS_DB, is_project, scenario_folders
from .matrix_formats import is_our_file
from .store import PROCEDURE, Store
from .versions import store_of

FORMAT = 1
RUN_ID_LENGTH = 32  # a record's procedure_id is the run's id, and then the part's suffix
# What follows the result's name in each of its parts, and the part's description.
MATRICES = {"": "Adjusted demand", "_std": "Standard errors, and shares seen by a count"}
OF_GRAVITY = {"_prior": "Gravity model fitted to counts", "_impedance": "Costs of a gravity model"}
GRAVITY_FILE = "_gravity.mod"  # in the project's folder
TABLES = {
    "_links": "Counts and flows before and after matrix estimation",
    "_counts": "Each observation of a matrix estimation",
    "_zones": "Estimated trip ends with standard errors",
    "_sites": "Where to count next",
    "_turns": "Turning volumes",
    "_contributions": "The observations that changed each zone, sector pair and largest mover",
    "_parameters": "What the counts tell of the demand model",
    "_times": "Observed and modelled travel times",
    "_inputs": "The inputs of a matrix estimation as they were read, for a forecast",
}
ALWAYS_RESERVED = "_links", "_counts", "_zones", "_sites"


def stored_record(folder: Path, name: str) -> dict[str, Any]:
    """Return the record of the saved estimate of this name, with its settings `completed`."""
    records = _estimate_records(folder)
    if name not in records:
        remedy = did_you_mean(name, records)
        if len(scenario_folders(folder)) > 1:
            remedy += " If it is in a scenario, give --scenario."
        raise refusal("unknown_estimate", f"The project has no estimate '{name}'. {remedy}")
    return completed(records[name])


def completed(record: dict[str, Any]) -> dict[str, Any]:
    """Fill in an estimate's settings so that they still mean what they did in the release that
    saved them, and return its record."""
    # Earlier releases left these out where they were the usual ones, whatever the links had.
    stated = record["settings"]
    usual = VDF_PARAMETERS.get(stated.get("vdf", "bpr"), {})
    stated |= {key: value for key, value in usual.items() if value and key not in stated}
    if "prior_factors" not in record["summary"]:
        stated.setdefault("units", "vehicles")
    if (aim := record["summary"].get("aim", "counts")) != OPTIONS["aim"].default:
        stated.setdefault("aim", aim)
    return record


def saved_estimates(folder: Path) -> dict[str, dict[str, Any]]:
    """Return by name the records of the estimates that still have a matrix."""
    files = store_of(folder).matrix_files()

    def has_matrix(name: str, record: dict[str, Any]) -> bool:
        names = [f"{name}_{period}" for period in record["summary"].get("periods", ())] or [name]
        return any(each in files and files[each].is_file() for each in names)

    records = _estimate_records(folder)
    return {name: record for name, record in records.items() if has_matrix(name, record)}


def record_of_matrix(folder: Path, matrix: str) -> dict[str, Any]:
    """Return the record of the estimate that made a matrix, with the `folder` of its project, or
    else an empty one. The matrix is named in any letter case, or by its file. That of one period
    has only the period's `summary`."""
    file = Path(matrix)
    if file.parent != Path():
        folder = file.absolute().parent.parent
        if file.absolute().parent.name != "matrices" or not is_project(folder):
            return {}
    wanted = file.name.lower().removesuffix(".omx").removesuffix("_{period}")
    for name, record in _estimate_records(folder).items():
        if _same(name, wanted):
            return record | {"folder": folder}
        for period, summary in record["summary"].get("periods", {}).items():
            if _same(f"{name}_{period}", wanted):
                return {"summary": summary}
    return {}


def _estimate_records(folder: Path) -> dict[str, dict[str, Any]]:
    """Return by name the records of estimates, without those of periods and forecasts."""
    return {name: record for name, record in stored_records(folder).items() if "settings" in record}


def stored_records(folder: Path) -> dict[str, dict[str, Any]]:
    """Return by name the record that was saved with each table of links.

    An estimate's record has its settings, versions and summary, a period's has what it takes to
    reuse its flows, and a forecast's has its options. Each gains its `name`, `date` and `run`.
    """
    sql = "SELECT table_name, procedure_id, timestamp, procedure_report FROM results"
    records = {}
    with store_of(folder).connected() as db:
        rows = db.execute(f"{sql} WHERE procedure = ?", [PROCEDURE]).fetchall()
    for table, run, date, text in rows:
        if table.endswith("_links"):
            with suppress(TypeError, ValueError):  # one damaged record must not stop other runs
                name = table.removesuffix("_links")
                records[name] = dict(json.loads(text), name=name, date=date)
                records[name]["run"] = str(run)[:RUN_ID_LENGTH]
    return records


def stored_links(folder: Path, name: str) -> pd.DataFrame:
    """Return the table of links that was saved with an estimate, or with one of its periods."""
    return query(folder / RESULTS_DB, f"SELECT * FROM {quoted(name + '_links')}")


def parts_of_another_run(folder: Path, name: str, record: dict[str, Any]) -> Iterator[Finding]:
    """Yield a finding if an estimate's tables are not from the run that made its matrix. A save
    over two databases is not rolled back whole if the project is moved after a kill."""
    sql = "SELECT sql FROM sqlite_master WHERE name = ?"
    file = folder / RESULTS_DB
    texts = query(file, sql, f"{name}_links")["sql"].tolist() if file.is_file() else []
    if not texts or re.findall(r"/\* run (\w+) \*/", texts[0]) not in ([], [record["run"]]):
        yield Finding(
            "mixed_result",
            f"The tables of '{name}' are missing or of another run than its matrix, as after a "
            "kill. Estimate it again, with --overwrite.",
            ids=[name],
        )


class Obstacle(NamedTuple):
    """A matrix, file or table of the project that has a name which a new result needs."""

    what: str  # as a message calls it
    is_ours: bool  # a part of an earlier result of the same name, which may be replaced
    file: Path | None = None


class ResultParts(NamedTuple):
    """The names of all matrices and tables that a result takes, and whatever has them now."""

    matrices: list[str]
    tables: list[str]
    in_the_way: list[Obstacle]


def parts_of(
    store: Store, db: sqlite3.Connection, name: str, periods: Sequence[str], others: Sequence[str]
) -> ResultParts:
    """Return the parts that a result called `name` takes, and what is in their way.

    Those are the parts that every result reserves, those of its `periods`, those with the
    suffixes in `others`, and all parts of an earlier result of the name, which would go too.
    """
    matrix_records = store.matrix_records(db, name)
    table_records = db.execute("SELECT table_name, procedure, procedure_id FROM results").fetchall()

    def is_ours(part: str, procedure: str | None, procedure_id: str | None) -> bool:
        # The suffix tells the standard errors of `am` from an estimate that is called `am_std`.
        return procedure == PROCEDURE and part == name + str(procedure_id)[RUN_ID_LENGTH:]

    our_matrices = [part for part, _, by, run, *_ in matrix_records if is_ours(part, by, run)]
    our_tables = [part for part, by, run in table_records if is_ours(part, by, run)]
    stems = [name, *(f"{name}_{period}" for period in periods)]
    matrices = [stem + suffix for stem in stems for suffix in MATRICES]
    matrices += [name + suffix for suffix in others if suffix in OF_GRAVITY]
    tables = [name + suffix for suffix in (*ALWAYS_RESERVED, *others) if suffix not in OF_GRAVITY]
    tables += [f"{stem}_links" for stem in stems]
    matrices = list(dict.fromkeys(matrices + our_matrices))
    tables = list(dict.fromkeys(tables + our_tables))

    in_the_way = []
    for part in matrices:
        file = f"{part}.omx"
        is_recorded = False
        for matrix, file_name, *_ in matrix_records:
            if _same(matrix, part) or _same(file_name, file):
                is_recorded = True
                is_earlier = matrix == part and part in our_matrices
                path = store.matrices / file_name
                in_the_way.append(Obstacle(f"matrix '{matrix}'", is_earlier, path))
        for path in store.matrices.glob("*"):
            if _same(path.name, file):  # a recorded file is judged by its record
                is_earlier = is_recorded or (path.name == file and is_our_file(path))
                in_the_way.append(Obstacle(f"file matrices/{path.name}", is_earlier, path))
    existing = db.execute(f"SELECT name FROM {store.tables_schema}.sqlite_master").fetchall()
    for part in tables:
        results = [table for table, *_ in table_records if _same(table, part)]
        for table in results:
            in_the_way.append(Obstacle(f"result '{table}'", table == part and part in our_tables))
        for (table,) in existing:
            if _same(table, part) and not results:
                in_the_way.append(Obstacle(f"table '{table}'", is_ours=False))
    return ResultParts(matrices, tables, in_the_way)


def _same(name: str, other: str) -> bool:
    return name.casefold() == other.casefold()


def awkward_name(name: str) -> list[Finding]:
    """Return a warning if a result's name needs quotes in SQL, which AequilibraE does not always
    give it."""
    if name.isidentifier():
        return []
    plain = ("m" if name[0].isdigit() else "") + name.replace("-", "_")
    return [
        Finding(
            "awkward_name",
            f"The name '{name}' begins with a digit or has a hyphen, so AequilibraE and "
            f"QAequilibraE may fail to load its tables. A name such as '{plain}' is safe.",
        )
    ]
