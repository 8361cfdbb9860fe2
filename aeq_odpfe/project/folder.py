"""Reading a project's folder without changing it.

`Project.open` deletes unconnected nodes, creates files and takes the write lock. So we hand
AequilibraE's own readers a project that was never opened.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..support.arrays import Array
from ..support.database import explaining_sqlite, query, table_names, whole_table
from ..support.errors import InputError, did_you_mean, first_few
from .spatialite import require_spatialite

PROJECT_DB = "project_database.sqlite"
RESULTS_DB = "results_database.sqlite"
MAX_NODE_ID = 2**32 - 1
QUIET = logging.getLogger("aeq_odpfe.aequilibrae")
QUIET.addHandler(logging.NullHandler())
QUIET.propagate = False


def project_folder(project: Any, scenario: str | None = None) -> Path:
    """The folder of an open project's active scenario, or of a path and a scenario's name."""
    folder = Path(getattr(project, "project_base_path", project)).absolute()
    if not (folder / PROJECT_DB).is_file():
        raise InputError(f"{folder} is not an AequilibraE project: it has no {PROJECT_DB}.")
    if scenario in (None, "root"):
        return folder
    known = [file.parent.name for file in folder.glob(f"scenarios/*/{PROJECT_DB}")]
    if scenario not in known:
        raise InputError(
            f"There is no scenario '{scenario}'. {did_you_mean(scenario, ['root', *known])}"
        )
    return folder / "scenarios" / scenario


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """A table of the project's database, or else of its results."""
    known: list[str] = []
    for file in folder / PROJECT_DB, folder / RESULTS_DB:
        known += table_names(file)
        if name.lower() in map(str.lower, known):
            return whole_table(file, name)
    raise InputError(f"The project has no table '{name}'. {did_you_mean(name, known)}")


def read_centroids(folder: Path) -> Array:
    file = folder / PROJECT_DB
    ids = query(file, "SELECT node_id FROM nodes WHERE is_centroid = 1 ORDER BY node_id")
    if ids.empty:
        raise InputError(f"{file} has no centroids. Set is_centroid = 1 on the zones' nodes.")
    return ids["node_id"].to_numpy("int64")


def require_modes(folder: Path, modes: list[str]) -> None:
    known = query(folder / PROJECT_DB, "SELECT mode_id FROM modes")["mode_id"].tolist()
    for mode in set(modes) - set(known):
        raise InputError(f"The project has no mode '{mode}'. {did_you_mean(mode, known)}")


def build_graphs(folder: Path, modes: list[str]) -> dict[str, Any]:
    from aequilibrae import Project
    from aequilibrae.project.network import Network
    from aequilibrae.project.scenario import Scenario

    require_spatialite()
    file = folder / PROJECT_DB
    require_modes(folder, modes)
    too_high = query(file, "SELECT node_id FROM nodes WHERE node_id > ?", MAX_NODE_ID)["node_id"]
    if len(too_high):
        raise InputError(
            f"{file}: AequilibraE cannot take node ids above {MAX_NODE_ID:,}. Renumber the nodes "
            f"{first_few(too_high)}."
        )
    read_centroids(folder)  # refuses a project without any
    fields = query(file, "PRAGMA table_info(links)")["name"].tolist()
    project = Project()
    project.root_scenario = Scenario("root", folder, file)
    project.scenario = project.root_scenario
    project.scenario.logger = QUIET
    with explaining_sqlite(file), _quietly():
        network = Network(project)
        readable = [name for name in fields if _is_readable(name, fields)]
        network.build_graphs(readable, sorted(set(modes)))
    return network.graphs


@contextmanager
def _quietly() -> Iterator[None]:
    """Building a graph warns of NULLs and cut-off centroids. We report those that matter."""
    logger = logging.getLogger("aequilibrae")
    handler = logging.NullHandler()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeHandler(handler)


def _is_readable(name: str, fields: list[str]) -> bool:
    """AequilibraE fails on a name that needs quotes, and on half of an _ab and _ba pair."""
    if name.endswith(("_ab", "_ba")) and not {name[:-2] + "ab", name[:-2] + "ba"} <= set(fields):
        return False
    return name.isidentifier() and name.lower() not in ("geometry", "ogc_fid")
