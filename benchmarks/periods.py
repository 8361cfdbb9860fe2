"""Four periods together, against four plain runs, in time and in peak memory.

    python benchmarks/periods.py CASE [--repeats 3]

CASE is a folder that tntp.py wrote. Its prior becomes four synthetic periods, and its counts those
of the day. A fifth of the counted links have counts of both peaks too. Each plain run has its share
of every count.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import yaml
from aequilibrae.utils.spatialite_utils import connect_spatialite
from speed import timed

TRIPS = {"am": 1.0, "md": 1.8, "pm": 1.1, "nt": 1.2}  # as multiples of the prior
CAPACITY = {"am": 1.0, "md": 2.2, "pm": 1.0, "nt": 3.0}


def prepare(case):
    settings = yaml.safe_load((case / "odpfe.yml").read_text())
    counts = pd.read_csv(case / "counts.csv")
    rng = np.random.default_rng(0)
    db = connect_spatialite(case / "project" / "project_database.sqlite")
    periods = []
    for name, factor in TRIPS.items():
        file = shutil.copy(case / "project" / "matrices" / "prior.omx", case / f"{name}.omx")
        with h5py.File(file, "r+") as omx:
            trips = omx["data/trips"]
            trips[:] = factor * trips[:] * rng.lognormal(0, 0.1, trips.shape)
        db.execute(f"ALTER TABLE links ADD COLUMN cap_{name} NUMERIC")
        db.execute(f"UPDATE links SET cap_{name} = ? * capacity_ab", [CAPACITY[name]])
        own = {"matrix": f"{name}.omx", "capacity_field": f"cap_{name}"}
        periods.append({"name": name, **own})
        counts.assign(count=factor * counts["count"]).to_csv(case / f"{name}.csv", index=False)
        (case / f"{name}.yml").write_text(
            yaml.safe_dump(settings | own | {"counts": f"{name}.csv"})
        )
    db.commit()
    db.close()
    peaks = [pd.read_csv(case / f"{name}.csv")[::5].assign(period=name) for name in ("am", "pm")]
    daily = counts.assign(count=sum(TRIPS.values()) * counts["count"])
    pd.concat([daily, *peaks]).to_csv(case / "day.csv", index=False)
    together = settings | {"periods": periods, "counts": "day.csv"}
    del together["matrix"]
    (case / "day.yml").write_text(yaml.safe_dump(together))


def estimate(case, name):
    flags = "--name", name, "--overwrite", "--json", "--quiet", "--check", "none"
    return timed("-m", "aeq_odpfe", "estimate", "--config", case / f"{name}.yml", *flags)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(shutil.copytree(arguments.case, Path(scratch, "case")))
        prepare(copy)
        ratios = []
        for _ in range(arguments.repeats):
            plain = [estimate(copy, name) for name in TRIPS]
            day = estimate(copy, "day")
            seconds = sum(run.seconds for run in plain)
            gigabytes = max(run.gigabytes for run in plain)
            ratios.append((day.seconds / seconds, day.gigabytes / gigabytes))
            print(
                f"together {day.seconds:.1f} s, {day.gigabytes:.2f} GB; "
                f"four plain runs {seconds:.1f} s, {gigabytes:.2f} GB each",
                flush=True,
            )
    print("Median ratios: time {:.2f}, memory {:.2f}".format(*np.median(ratios, axis=0)))
