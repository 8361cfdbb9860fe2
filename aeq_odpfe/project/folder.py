"""Reading a project's folder without changing it.

`Project.open` deletes unconnected nodes, creates files and takes the write lock. So we hand
AequilibraE's own readers a project that was never opened.
"""

import logging
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, nearest
from ..limits import refuse_if_over
from .spatialite import require_spatialite

PROJECT_DB, RESULTS_DB = "project_database.sqlite", "results_database.sqlite"
LOCK_SECONDS = 10.0
QUIET = logging.getLogger("aeq_odpfe.aequilibrae")
QUIET.addHandler(logging.NullHandler())
QUIET.propagate = False


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def project_folder(project: Any, scenario: str | None = None) -> Path:
    """The folder of an open project's active scenario, or of a path and a scenario's name."""
    folder = Path(getattr(project, "project_base_path", project)).absolute()
    if not (folder / PROJECT_DB).is_file():
        raise InputError(f"{folder} is not an AequilibraE project: it has no {PROJECT_DB}.")
    if scenario in (None, "root"):
        return folder
    known = [found.parent.name for found in folder.glob(f"scenarios/*/{PROJECT_DB}")]
    if scenario not in known:
        raise InputError(
            f"There is no scenario '{scenario}'. {nearest(scenario, ['root', *known])}"
        )
    return folder / "scenarios" / scenario


@contextmanager
def explained(file: Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the file and the remedy."""
    try:
        yield
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        remedy = "Check that it is sound, that you may write to it and that the disk has room."
        if "locked" in str(error):
            remedy = "Finish any edits in QGIS or other programs that hold it, and run again."
        raise InputError(f"{file}: {error}. {remedy}") from error


@contextmanager
def connected(file: Path) -> Iterator[sqlite3.Connection]:
    if not file.is_file():  # connecting would create it
        raise InputError(f"There is no database {file}. Check the project.")
    with explained(file), closing(sqlite3.connect(file, LOCK_SECONDS)) as db:
        db.isolation_level = None
        yield db


def query(file: Path, sql: str, *values: Any) -> pd.DataFrame:
    with connected(file) as db:
        rows = db.execute(sql, values)
        return pd.DataFrame(rows.fetchall(), columns=[column[0] for column in rows.description])


def table_names(file: Path) -> list[str]:
    sql = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
    return query(file, sql)["name"].tolist() if file.is_file() else []


def whole_table(file: Path, name: str) -> pd.DataFrame:
    refuse_if_over(f"{file}#{name}", query(file, f"SELECT count(*) FROM {quoted(name)}").iat[0, 0])
    return query(file, f"SELECT * FROM {quoted(name)}")


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """A table of the project's database, or else of its results."""
    known: list[str] = []
    for file in folder / PROJECT_DB, folder / RESULTS_DB:
        known += table_names(file)
        if name.lower() in map(str.lower, known):
            return whole_table(file, name)
    raise InputError(f"The project has no table '{name}'. {nearest(name, known)}")


def build_graphs(folder: Path, modes: list[str]) -> dict[str, Any]:
    from aequilibrae import Project
    from aequilibrae.project.network import Network
    from aequilibrae.project.scenario import Scenario

    require_spatialite()
    file = folder / PROJECT_DB
    known = query(file, "SELECT mode_id FROM modes")["mode_id"].tolist()
    for mode in set(modes) - set(known):
        raise InputError(f"The project has no mode '{mode}'. {nearest(mode, known)}")
    if query(file, "SELECT 1 FROM nodes WHERE is_centroid = 1 LIMIT 1").empty:
        raise InputError(f"{file} has no centroids. Set is_centroid = 1 on the zones' nodes.")
    fields = query(file, "PRAGMA table_info(links)")["name"].tolist()
    project = Project()
    project.scenario = project.root_scenario = Scenario("root", folder, file)
    project.scenario.logger = QUIET
    with explained(file), _quietly():
        network = Network(project)
        network.build_graphs([f for f in fields if _is_readable(f, fields)], sorted(set(modes)))
    return network.graphs


@contextmanager
def _quietly() -> Iterator[None]:
    """Building a graph warns of NULLs and cut-off centroids. We report those that matter."""
    logger, handler = logging.getLogger("aequilibrae"), logging.NullHandler()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeHandler(handler)


def _is_readable(name: str, fields: list[str]) -> bool:
    """AequilibraE fails on a name that needs quotes, and on half of an _ab and _ba pair."""
    paired = not name.endswith(("_ab", "_ba")) or {name[:-2] + "ab", name[:-2] + "ba"} <= {*fields}
    return paired and name.isidentifier() and name.lower() not in ("geometry", "ogc_fid")


def read_geometry(folder: Path) -> pd.DataFrame:
    """Each link's name and line, as WKB."""
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    require_spatialite()
    with explained(folder / PROJECT_DB), closing(connect_spatialite(folder / PROJECT_DB)) as db:
        rows = db.execute("SELECT link_id, name, ST_AsBinary(geometry) FROM links").fetchall()
    return pd.DataFrame(rows, columns=["link_id", "name", "wkb"])
