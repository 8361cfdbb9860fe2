"""The names of a saved result's parts, and whether a project has room for them.

Letter case makes no difference, as in Windows and SQLite.
"""

import json
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core.database import query, quoted
from ..core.errors import Finding, did_you_mean, refusal
from ..core.options import OPTIONS, VDF_PARAMETERS
from .folder import RESULTS_DB, scenario_folders
from .omx import is_our_file
from .store import PROCEDURE, MatrixRecord, Store
from .versions import store_of

FORMAT = 1
RESULT_RECORDS = "SELECT table_name, procedure, procedure_id FROM results"
RUN_ID_LENGTH = 32  # a record's procedure_id is the run's id, and then the part's suffix
# What follows the result's name in each of its parts, and the part's description.
MATRICES = {"": "Adjusted demand", "_std": "Standard errors, and shares seen by a count"}
TABLES = {
    "_links": "Counts and flows before and after matrix estimation",
    "_counts": "Each observation of a matrix estimation",
    "_zones": "Estimated trip ends with standard errors",
    "_sites": "Where to count next",
    "_turns": "Turning volumes",
    "_contributions": "The observations that changed each zone, sector pair and largest mover",
    "_times": "Observed and modelled travel times",
    "_inputs": "The inputs of a matrix estimation as they were read, for a forecast",
}
Keep = Callable[[str, Path | str], None]  # `Guard.refuse`, which stops at an input
ALWAYS_RESERVED = "_links", "_counts", "_zones", "_sites"


def stored_records(folder: Path) -> dict[str, dict[str, Any]]:
    """By name, the settings, versions and summary that were saved with each estimate, and with
    each period of one what it takes to reuse its flows."""
    sql = "SELECT table_name, procedure_id, procedure_report FROM results WHERE procedure = ?"
    records = {}
    with store_of(folder).connected() as db:
        rows = db.execute(sql, [PROCEDURE]).fetchall()
    for table, run, text in rows:
        if table.endswith("_links"):
            with suppress(TypeError, ValueError):  # one damaged record must not stop other runs
                records[table.removesuffix("_links")] = dict(
                    json.loads(text), run=str(run)[:RUN_ID_LENGTH]
                )
    return records


def saved_estimates(folder: Path) -> dict[str, dict[str, Any]]:
    """Return by name the records of the estimates that still have a matrix."""
    files = store_of(folder).matrix_files()

    def has_matrix(name: str, record: dict[str, Any]) -> bool:
        names = [f"{name}_{period}" for period in record["summary"].get("periods", ())] or [name]
        return any(each in files and files[each].is_file() for each in names)

    records = stored_records(folder).items()
    return {name: of for name, of in records if "settings" in of and has_matrix(name, of)}


def parts_of_another_run(folder: Path, name: str, record: dict[str, Any]) -> Iterator[Finding]:
    """A save over two databases is not rolled back whole if the project is moved after a kill."""
    sql = "SELECT sql FROM sqlite_master WHERE name = ?"
    texts = (
        query(folder / RESULTS_DB, sql, f"{name}_links")["sql"].tolist()
        if (folder / RESULTS_DB).is_file()
        else []
    )
    if not texts or re.findall(r"/\* run (\w+) \*/", texts[0]) not in ([], [record["run"]]):
        yield Finding(
            "mixed_result",
            f"The tables of '{name}' are missing or of another run than its matrix, as after a "
            "kill. Estimate it again, with --overwrite.",
            ids=[name],
        )


def stored_record(folder: Path, name: str) -> dict[str, Any]:
    records = {
        key: record for key, record in stored_records(folder).items() if "settings" in record
    }
    if name not in records:
        elsewhere = " If it is in a scenario, give --scenario." * (
            len(scenario_folders(folder)) > 1
        )
        choices = did_you_mean(name, records)
        raise refusal(
            "unknown_estimate", f"The project has no estimate '{name}'. {choices}{elsewhere}"
        )
    # Earlier releases left these out where they were the usual ones, whatever the links had.
    stated = records[name]["settings"]
    usual = VDF_PARAMETERS.get(stated.get("vdf", "bpr"), {})
    stated |= {key: value for key, value in usual.items() if value and key not in stated}
    if "prior_factors" not in records[name]["summary"]:
        stated.setdefault("units", "vehicles")
    if (aim := records[name]["summary"].get("aim", "counts")) != OPTIONS["aim"].default:
        stated.setdefault("aim", aim)
    return records[name]


def stored_links(folder: Path, name: str) -> pd.DataFrame:
    return query(folder / RESULTS_DB, f"SELECT * FROM {quoted(name + '_links')}")


@dataclass(frozen=True)
class _Obstacle:
    """Something of the project that has a name which the result needs."""

    what: str
    is_ours: bool  # and so may be replaced
    file: str | None = None


class Parts(NamedTuple):
    """The suffixes of all that a result of this name may have."""

    name: str
    matrices: list[str]
    tables: list[str]


def parts_of(
    store: Store, db: sqlite3.Connection, name: str, periods: Sequence[str], tables: Iterable[str]
) -> Parts:
    """With any more `tables`, and the parts of an earlier result of that name."""

    def earlier(records: Iterable[tuple[str, str | None, str | None]]) -> list[str]:
        ours = [(recorded, str(run)) for recorded, by, run in records if by == PROCEDURE]
        suffixes = [(recorded, run[RUN_ID_LENGTH:]) for recorded, run in ours]
        return [suffix for recorded, suffix in suffixes if recorded == name + suffix]

    of_matrices = [
        (of.name, of.procedure, of.procedure_id) for of in store.matrix_records(db, name)
    ]
    starts = ["", *(f"_{period}" for period in periods)]
    matrices = [start + suffix for start in starts for suffix in MATRICES]
    tables = [*ALWAYS_RESERVED, *tables, *(f"{start}_links" for start in starts)]
    return Parts(
        name=name,
        matrices=list(dict.fromkeys(matrices + earlier(of_matrices))),
        tables=list(dict.fromkeys(tables + earlier(db.execute(RESULT_RECORDS)))),
    )


def description_of(suffix: str, descriptions: dict[str, str]) -> str:
    """Of a part, which may be a period's."""
    return descriptions[max(filter(suffix.endswith, descriptions), key=len)]


def check_name(
    folder: Path,
    name: str,
    periods: Sequence[str],
    tables: Iterable[str],
    overwrite: bool,
    keep: Keep,
) -> None:
    """Refuses now what saving would refuse after the computing."""
    store = store_of(folder)
    with store.connected() as db:
        files_to_replace(store, db, parts_of(store, db, name, periods, tables), overwrite, keep)


def files_to_replace(
    store: Store, db: sqlite3.Connection, parts: Parts, overwrite: bool, keep: Keep
) -> list[str]:
    """Those of an earlier result of this name. Refuses all else that is in the way."""
    name = parts.name
    tables = [row[0] for row in db.execute(f"SELECT name FROM {store.tables_schema}.sqlite_master")]
    obstacles = [
        *_matrices_in_the_way(store.matrix_records(db, name), store.matrices, parts),
        *_tables_in_the_way(db, tables, parts),
    ]
    files = [obstacle.file for obstacle in obstacles if obstacle.file]
    for file in files:
        keep("file", store.matrices / file)
    for suffix in parts.tables:
        keep("table", name + suffix)
    for obstacle in obstacles:
        if not obstacle.is_ours:
            raise refusal(
                "name_in_the_way",
                f"The project's {obstacle.what} is in the way of '{name}', and only an earlier "
                "estimate of exactly that name can be replaced. Choose another name.",
            )
    if obstacles and not overwrite:
        raise refusal(
            "name_taken",
            f"The project already has the {obstacles[0].what}. Choose another name, or give "
            "--overwrite.",
        )
    return files


def _matrices_in_the_way(
    records: list[MatrixRecord], folder: Path, parts: Parts
) -> Iterator[_Obstacle]:
    name = parts.name
    for suffix in parts.matrices:
        wanted = f"{name}{suffix}.omx"
        is_recorded = False
        for recorded, file_name, procedure, procedure_id, *_ in records:
            if _same(recorded, name + suffix) or _same(file_name, wanted):
                is_recorded = True
                is_ours = recorded == name + suffix and _is_our_part(
                    procedure, procedure_id, suffix
                )
                yield _Obstacle(what=f"matrix '{recorded}'", is_ours=is_ours, file=file_name)
        for file in folder.glob("*"):
            if _same(file.name, wanted):
                is_ours = is_recorded or (file.name == wanted and is_our_file(file))
                yield _Obstacle(what=f"file matrices/{file.name}", is_ours=is_ours, file=file.name)


def _tables_in_the_way(
    db: sqlite3.Connection, tables: list[str], parts: Parts
) -> Iterator[_Obstacle]:
    name = parts.name
    records = db.execute(RESULT_RECORDS).fetchall()
    for suffix in parts.tables:
        is_recorded = False
        for recorded, procedure, procedure_id in records:
            if _same(recorded, name + suffix):
                is_recorded = True
                is_ours = recorded == name + suffix and _is_our_part(
                    procedure, procedure_id, suffix
                )
                yield _Obstacle(what=f"result '{recorded}'", is_ours=is_ours)
        for table in tables:
            if _same(table, name + suffix) and not is_recorded:
                yield _Obstacle(what=f"table '{table}'", is_ours=False)


def _is_our_part(procedure: str | None, procedure_id: str | None, suffix: str) -> bool:
    """The suffix tells the standard errors of `am` from an estimate that is called `am_std`."""
    return procedure == PROCEDURE and str(procedure_id)[RUN_ID_LENGTH:] == suffix


def _same(name: str, other: str) -> bool:
    return name.casefold() == other.casefold()


def awkward_name(name: str) -> list[Finding]:
    """A warning, for a name that we allow and AequilibraE does not always quote."""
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
