"""Reading a project's folder without opening it.

`Project.open` deletes unconnected nodes, creates files and takes the write lock.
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
    """The folder of a scenario. `project` is an open one or a path, and stands for its active
    scenario if none is named."""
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
    return (folder / PROJECT_DB).is_file()


def scenario_folders(folder: Path) -> dict[str, Path]:
    """By name, those of the project of which `folder` is the root or a scenario."""
    if folder.parent.name == "scenarios" and is_project(folder.parents[1]):
        folder = folder.parents[1]
    others = sorted(file.parent for file in folder.glob(f"scenarios/*/{PROJECT_DB}"))
    return {ROOT: folder} | {other.name: other for other in others if other.name != ROOT}


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """A table of the project's database, or else of its results."""
    known: list[str] = []
    for file in folder / PROJECT_DB, folder / RESULTS_DB:
        known += table_names(file)
        if name.lower() in map(str.lower, known):
            return whole_table(file, name)
    raise refusal(
        "unknown_table", f"The project has no table '{name}'. {did_you_mean(name, known)}"
    )


def read_centroids(folder: Path) -> Array:
    file = folder / PROJECT_DB
    ids = query(file, "SELECT node_id FROM nodes WHERE is_centroid = 1 ORDER BY node_id")
    if ids.empty:
        raise refusal(
            "no_centroids", f"{file} has no centroids. Set is_centroid = 1 on the zones' nodes."
        )
    return ids["node_id"].to_numpy("int64")


def read_modes(folder: Path) -> list[str]:
    return list(query(folder / PROJECT_DB, "SELECT mode_id FROM modes")["mode_id"])


def require_modes(folder: Path, modes: list[str]) -> None:
    known = read_modes(folder)
    for mode in set(modes) - set(known):
        raise refusal(
            "unknown_mode", f"The project has no mode '{mode}'. {did_you_mean(mode, known)}"
        )
