"""The example: AequilibraE's Coquimbo network, with synthetic demand and counts."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.files import explaining
from ..project.example import create_coquimbo
from ..project.folder import is_project
from ..project.register import register_hook
from ..project.versions import installed_engine

SCRIPT = "update.py"
FILES = "counts.csv", "sectors.csv", "odpfe.yml", SCRIPT
CUT_OFF = 64  # the zone from which no car can leave
TRIPS = 45_000  # in the morning's peak hour


def build_example(folder: Path) -> Path:
    """Build the example project unless the folder holds it, and return its settings file."""
    if not (is_project(folder) and all((folder / name).is_file() for name in FILES)):
        other_files = {file.name for file in folder.glob("[!._]*")} - set(FILES)
        other_files -= {file.name for file in folder.glob("update_*.py")}
        if folder.is_file() or other_files:
            raise refusal(
                "folder_in_use", f"{folder} is in use. Name a new or empty folder for the example."
            )
        _build(folder)
    return folder / "odpfe.yml"


def _build(folder: Path) -> None:
    """Build the project in a scratch folder and then copy it, so that a failure leaves nothing
    behind."""
    package = Path(__file__).parents[1]
    source = package / "example_files"
    if not source.is_dir():  # in a clone, and not a wheel
        source = package.parent / "example_project"

    def matrices(zones: pd.DataFrame) -> dict[str, Array]:
        demand = synthetic_demand(zones)
        return {name: demand[name] for name in ("prior", "forecast")}

    with explaining(folder), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "project"
        create_coquimbo(draft, matrices)
        for name in FILES:
            original = source / (installed_engine().example_script if name == SCRIPT else name)
            shutil.copyfile(folder / name if (folder / name).is_file() else original, draft / name)
        register_hook(draft, config=None)
        shutil.copytree(draft, folder, dirs_exist_ok=True)


def synthetic_demand(zones: pd.DataFrame) -> dict[str, Array]:
    """Return the "truth" from a gravity model, a "prior" that errs as real ones do, and a
    "forecast" grown from that, each as zones x zones.

    `zones` has each zone's id, its population, and x and y in kilometres.
    """
    rng = np.random.default_rng(2005)
    size = len(zones)
    people = zones["population"].to_numpy()
    places = zones[["x", "y"]].to_numpy()
    distance = np.linalg.norm(places[:, None] - places, axis=2)

    attraction = people * rng.lognormal(0, 0.7, size)
    truth = attraction * np.exp(-distance / 5) * rng.lognormal(0, 0.2, (size, size))
    np.fill_diagonal(truth, 0)
    truth *= (TRIPS * people / people.sum() / truth.sum(axis=1))[:, None]

    shared_error = rng.normal(0, 0.2, (size, 1)) + rng.normal(0, 0.2, size) - 0.02 * distance
    prior = 0.9 * truth * np.exp(shared_error + rng.normal(0, 0.2, (size, size)))
    prior[zones["zone"] == CUT_OFF] = 0
    growth = rng.uniform(1.0, 1.2, size)
    return {"truth": truth, "prior": prior, "forecast": prior * np.outer(growth, growth)}
