"""A forecast with one scheme, as a multiple of an estimate with --check none.

    python benchmarks/forecast.py CASE [--repeats 3]

CASE is a folder that tntp.py wrote. The growth and the scheme are synthetic: each zone grows by up
to 30%, and one link in fifty gets half as much capacity again.
"""

import argparse
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import openmatrix
from speed import estimate, timed

from aeq_odpfe.project.spatialite import connect_spatial


def add_growth_and_scheme(project, scheme):
    later = shutil.copy(project / "matrices" / "prior.omx", scheme.with_name("later.omx"))
    with openmatrix.open_file(str(later), "a") as file:
        for core in file.list_matrices():
            growth = np.random.default_rng(0).uniform(1, 1.3, len(file[core]))
            file[core][:] = np.array(file[core]) * np.sqrt(np.outer(growth, growth))
    shutil.copytree(project, scheme)
    with closing(connect_spatial(scheme / "project_database.sqlite")) as db, db:
        db.execute("UPDATE links SET capacity_ab = 1.5 * capacity_ab WHERE link_id % 50 = 0")
    return later


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(shutil.copytree(arguments.case, Path(scratch, "case")))
        scheme = Path(scratch, "scheme")
        later = add_growth_and_scheme(case / "project", scheme)
        flags = "--estimate", "timed", "--forecast", later, "--scheme", f"wider={scheme}"
        flags += "--name", "later", "--overwrite", "--json", "--quiet"
        for _ in range(arguments.repeats):
            peer = estimate(case, "--check", "none")
            run = timed("-m", "aeq_odpfe", "forecast", case / "project", *flags)
            stages = (f"{stage} {spent:.1f}" for stage, spent in run.summary["seconds"].items())
            print(
                f"{run.seconds / peer.seconds:.2f} times {peer.seconds:.1f} s, "
                f"{run.gigabytes:.2f} GB\n  {', '.join(stages)}",
                flush=True,
            )
