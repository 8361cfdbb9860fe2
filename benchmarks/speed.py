"""The whole command, in AequilibraE assignments, with its peak memory and time by stage.

    python benchmarks/speed.py CASE [CASE ...] [--runs RUN ...] [--no-peer] [--repeats 3]

CASE is a folder that tntp.py wrote. The peer is AequilibraE's assignment of the prior (bfw, gap
1e-4): the time of its iterations alone. The runs are:

  none          with --check none
  report        with --check none and --report
  trips         with --check none and --aim trips
  calibrated    with --check none and --calibrate-times
  first         with the defaults, on a project that holds no estimate
  first-report  likewise, with --report
  second        with the defaults again, and a tenth of the counts left out
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import aeq_odpfe

RUNS = "none", "report", "trips", "calibrated", "first", "first-report", "second"


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    summary: dict


def timed(*arguments):
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE)
    summary = json.load(child.stdout)
    usage = os.wait4(child.pid, 0)[2]
    return Run(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, summary)


def estimate(case, *flags):
    options = "--config", case / "odpfe.yml", "--name", "timed", "--overwrite", "--json", "--quiet"
    return timed("-m", "aeq_odpfe", "estimate", *options, *flags)


def peer_seconds(case):
    """`compare` with --check after assigns just one matrix, here the prior."""
    options = "--config", case / "odpfe.yml", "--with", "prior", "--check", "after", "--json"
    run = timed("-m", "aeq_odpfe", "compare", *options, "--quiet")
    return run.summary["assignment"]["after"]["seconds"]


def measure(case, wanted, with_peer):
    runs = {}
    if "first-report" in wanted:  # on a copy, or the next run would reuse its assignment
        copy = Path(shutil.copytree(case, case.with_name("with report")))
        runs["first-report"] = estimate(copy, "--report", copy / "report.html")
    if "none" in wanted:
        runs["none"] = estimate(case, "--check", "none")
    if "report" in wanted:
        runs["report"] = estimate(case, "--check", "none", "--report", case / "report.html")
    if "trips" in wanted:
        runs["trips"] = estimate(case, "--check", "none", "--aim", "trips")
    if "calibrated" in wanted:
        runs["calibrated"] = estimate(case, "--check", "none", "--calibrate-times", "timed")
    if "first" in wanted or "second" in wanted:
        runs["first"] = estimate(case)
    if "second" in wanted:
        fewer = pd.read_csv(case / "counts.csv").sample(frac=0.9, random_state=0)
        fewer.to_csv(case / "fewer.csv", index=False)
        runs["second"] = estimate(case, "--counts", case / "fewer.csv")

    if "first" in runs:
        peer = runs["first"].summary["assignment"]["before"]["seconds"]
    else:
        peer = peer_seconds(case) if with_peer else float("nan")
    print(f"{case.name}: one assignment takes {peer:.1f} s")
    for name, run in runs.items():
        fit = run.summary["fit"]["fitted"]
        iterations = {key: own["iterations"] for key, own in run.summary["assignment"].items()}
        stages = (f"{stage} {spent:.1f}" for stage, spent in run.summary["seconds"].items())
        print(
            f"  {name}: {run.seconds:.1f} s = {run.seconds / peer:.2f} assignments, "
            f"{run.gigabytes:.2f} GB\n"
            f"    {run.summary['cells']:,} cells, {fit['counts']:,} counts, "
            f"{run.summary['rounds']} rounds, "
            f"{iterations['before']} and {iterations['after']} iterations of assignment, "
            f"RMSE {fit['rmse_before']:.1f} -> {fit['rmse_after']:.1f}\n"
            f"    {', '.join(stages)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--no-peer", action="store_true", help="give seconds and memory alone")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    compileall.compile_dir(Path(aeq_odpfe.__file__).parent, quiet=1)  # as an installation does
    for folder in arguments.cases * arguments.repeats:
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(shutil.copytree(folder, Path(scratch, folder.name)))
            measure(copy, arguments.runs, with_peer=not arguments.no_peer)
