"""The example: AequilibraE's Coquimbo network, with synthetic demand and counts."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from .errors import InputError
from .files import explaining
from .model import Array
from .project.example import create_coquimbo
from .project.folder import PROJECT_DB
from .project.register import register

FILES = "counts.csv", "sectors.csv", "odpfe.yml", "update.py"
TRIPS = 45_000  # in the morning's peak hour


def build_example(folder: Path) -> Path:
    """Returns the settings file. An example that is already there is left as it is."""
    if not ((folder / PROJECT_DB).is_file() and all((folder / name).is_file() for name in FILES)):
        if folder.is_file() or {file.name for file in folder.glob("[!._]*")} - {*FILES}:
            raise InputError(f"{folder} is in use. Name a new or empty folder for the example.")
        _build(folder)
    return folder / "odpfe.yml"


def _build(folder: Path) -> None:
    installed = Path(__file__).with_name("example_files")
    source = installed if installed.is_dir() else Path(__file__).parents[1] / "example_project"
    with explaining(folder), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "project"
        create_coquimbo(
            draft, lambda zones: {k: v for k, v in synthetic_demand(zones).items() if k != "truth"}
        )
        for name in FILES:
            shutil.copyfile(
                folder / name if (folder / name).is_file() else source / name, draft / name
            )
        register(draft, None)
        shutil.copytree(draft, folder, dirs_exist_ok=True)


def synthetic_demand(zones: pd.DataFrame) -> dict[str, Array]:
    """A made-up truth, a prior that errs as real ones do, and a forecast grown from the prior.

    `zones` has each zone's population, and x and y in kilometres.
    """
    rng, n = np.random.default_rng(2005), len(zones)
    people, places = zones["population"].to_numpy(), zones[["x", "y"]].to_numpy()
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    truth = people * rng.lognormal(0, 0.7, n) * np.exp(-apart / 5) * rng.lognormal(0, 0.2, (n, n))
    np.fill_diagonal(truth, 0)
    truth *= (TRIPS * people / people.sum() / truth.sum(axis=1))[:, None]
    shared = rng.normal(0, 0.2, (n, 1)) + rng.normal(0, 0.2, n) - 0.02 * apart
    prior = 0.9 * truth * np.exp(shared + rng.normal(0, 0.2, (n, n)))
    growth = rng.uniform(1.0, 1.2, n)
    return {"truth": truth, "prior": prior, "forecast": prior * np.outer(growth, growth)}
