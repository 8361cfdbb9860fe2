"""A whole study with --check none: the estimate, its report, and a forecast with one scheme.

    python benchmarks/study.py CASE [CASE ...] [--against REVISION] [--repeats 3]

CASE is a folder that tntp.py wrote. The growth and the scheme are synthetic: each zone grows by up
to 30%, and one link in fifty gets half as much capacity again. The runs are:

  default    the estimate
  trips      the estimate with --aim trips
  report     the estimate with --report
  forecast   of the last estimate, with the scheme
  junctions  likewise, with --junctions all

With --against, that revision of the repository makes each run too, right after this one. For
RUN:OTHER it makes the other run instead, and for RUN: none.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np
import openmatrix
from speed import peer_seconds, timed

from aeq_odpfe.project.importing import connect_spatial

REPOSITORY = Path(__file__).resolve().parents[1]
RUNS = "default", "trips", "report", "forecast", "junctions"


def add_growth_and_scheme(case):
    later = shutil.copy(case / "project" / "matrices" / "prior.omx", case / "later.omx")
    with openmatrix.open_file(str(later), "a") as file:
        for core in file.list_matrices():
            growth = np.random.default_rng(0).uniform(1, 1.3, len(file[core]))
            file[core][:] = np.array(file[core]) * np.sqrt(np.outer(growth, growth))
    scheme = shutil.copytree(case / "project", case / "scheme")
    with closing(connect_spatial(scheme / "project_database.sqlite")) as db, db:
        db.execute("UPDATE links SET capacity_ab = 1.5 * capacity_ab WHERE link_id % 50 = 0")


def arguments_of(run, case):
    estimate = "estimate", "--config", case / "odpfe.yml", "--check", "none", "--name", "timed"
    forecast = "forecast", case / "project", "--estimate", "timed", "--name", "later"
    forecast += "--forecast", case / "later.omx", "--scheme", f"wider={case / 'scheme'}"
    return {
        "default": estimate,
        "trips": (*estimate, "--aim", "trips"),
        "report": (*estimate, "--report", case / "report.html"),
        "forecast": forecast,
        "junctions": (*forecast, "--junctions", "all"),
    }[run]


def timed_with(source, run, case):
    """Return the run by the package in the folder `source`."""
    os.environ["PYTHONPATH"] = str(source)
    flags = "--overwrite", "--json", "--quiet"
    return timed("-P", "-m", "aeq_odpfe", *arguments_of(run, case), *flags)


def checked_out(revision):
    """It is kept between runs, and so are its compiled kernels."""
    folder = Path(tempfile.gettempdir(), f"aeq_odpfe-{revision}")
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", revision], cwd=REPOSITORY)
        folder.mkdir()
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


def measure(case, sources, runs, repeats, with_peer):
    with tempfile.TemporaryDirectory() as scratch:
        copies = {name: shutil.copytree(case, Path(scratch, name)) for name in sources}
        for copy in copies.values():
            add_growth_and_scheme(copy)
        peer = peer_seconds(copies["now"]) if with_peer else float("nan")
        print(f"{case.name}: one assignment takes {peer:.1f} s")
        for asked in runs:
            pair = zip(sources, (asked.split(":")[0], asked.split(":")[-1]), strict=False)
            times = {(name, run): [] for name, run in pair if run}
            for _ in range(repeats):
                for name, run in times:
                    times[name, run].append(timed_with(sources[name], run, copies[name]))
            for (name, run), timings in times.items():
                seconds = median(each.seconds for each in timings)
                stages = timings[-1].summary["seconds"].items()
                print(
                    f"  {run}, {name}: {seconds:.1f} s = {seconds / peer:.2f} assignments, "
                    f"{timings[-1].gigabytes:.2f} GB\n"
                    f"    {', '.join(f'{stage} {spent:.1f}' for stage, spent in stages)}",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--runs", nargs="+", metavar="RUN", default=RUNS)
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--no-peer", action="store_true", help="give seconds and memory alone")
    parser.add_argument("--repeats", type=int, default=1, help="the median is given")
    asked = parser.parse_args()
    packages = {"now": REPOSITORY}
    if asked.against:
        packages[asked.against] = checked_out(asked.against)
    for package in packages.values():
        compileall.compile_dir(package / "aeq_odpfe", quiet=1)  # as an installation does
    for folder in asked.cases:
        measure(folder, packages, asked.runs, asked.repeats, with_peer=not asked.no_peer)
