"""Reads a project's folder and its plain tables without opening the project.

AequilibraE's `Project.open` deletes unconnected nodes, creates files and takes the write lock.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from ..core.arrays import Array
from ..core.database import query, table_names, whole_table
from ..core.errors import did_you_mean, refusal

PROJECT_DB = "project_database.sqlite"
RESULTS_DB = "results_database.sqlite"
ROOT = "root"


def project_folder(project: Any, scenario: str | None = None) -> Path:
    """Return the folder of one of a project's scenarios. `project` is an open project or a path,
    and stands for its active scenario if none is named."""
    folder = Path(getattr(project, "project_base_path", project)).absolute()
    if not is_project(folder):
        raise refusal(
            "not_a_project", f"{folder} is not an AequilibraE project: it has no {PROJECT_DB}."
        )
    if scenario is not None:
        known = scenario_folders(folder)
        if scenario not in known:
            raise refusal(
                "unknown_scenario",
                f"There is no scenario '{scenario}'. {did_you_mean(scenario, known)}",
            )
        folder = known[scenario]
    return folder


def is_project(folder: Path) -> bool:
    """Return whether the folder holds an AequilibraE project or one of its scenarios."""
    return (folder / PROJECT_DB).is_file()


def scenario_folders(folder: Path) -> dict[str, Path]:
    """Return by name the folders of all scenarios of a project, from the folder of any of them."""
    if folder.parent.name == "scenarios" and is_project(folder.parents[1]):
        folder = folder.parents[1]
    others = sorted(file.parent for file in folder.glob(f"scenarios/*/{PROJECT_DB}"))
    return {ROOT: folder} | {other.name: other for other in others if other.name != ROOT}


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """Return a whole table from the project's database, or else from its database of results."""
    known: list[str] = []
    for file in folder / PROJECT_DB, folder / RESULTS_DB:
        known += table_names(file)
        if name.lower() in map(str.lower, known):
            return whole_table(file, name)
    raise refusal(
        "unknown_table", f"The project has no table '{name}'. {did_you_mean(name, known)}"
    )


def read_centroids(folder: Path) -> Array:
    """Return the node ids of the project's centroids in ascending order, as AequilibraE has
    them."""
    file = folder / PROJECT_DB
    ids = query(file, "SELECT node_id FROM nodes WHERE is_centroid = 1 ORDER BY node_id")
    if ids.empty:
        raise refusal(
            "no_centroids", f"{file} has no centroids. Set is_centroid = 1 on the zones' nodes."
        )
    return ids["node_id"].to_numpy("int64")


def read_modes(folder: Path) -> list[str]:
    """Return the letters of the project's modes."""
    return list(query(folder / PROJECT_DB, "SELECT mode_id FROM modes")["mode_id"])


def require_modes(folder: Path, modes: list[str]) -> None:
    """Refuse any mode that the project does not have."""
    known = read_modes(folder)
    for mode in set(modes) - set(known):
        raise refusal(
            "unknown_mode", f"The project has no mode '{mode}'. {did_you_mean(mode, known)}"
        )
