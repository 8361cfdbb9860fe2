"""The whole command, in AequilibraE assignments, with its peak memory and time by stage.

    python benchmarks/speed.py CASE [CASE ...]    folders that tntp.py wrote
    python benchmarks/speed.py --growth TNTP/Chicago-Sketch

The peer is AequilibraE's assignment of the prior (bfw, gap 1e-4), which the command runs for its
"before" figures: the time of its iterations alone.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tntp import Network, rmse

from aeq_odpfe.project.folder import read_table


def measure(case):
    command = [sys.executable, "-m", "aeq_odpfe", "estimate", "--config", case / "odpfe.yml"]
    start = time.perf_counter()
    child = subprocess.Popen(
        [*command, "--name", "timed", "--overwrite", "--json", "--quiet"], stdout=subprocess.PIPE
    )
    summary, usage = json.load(child.stdout), os.wait4(child.pid, 0)[2]
    seconds, peer = time.perf_counter() - start, summary["assignment"]["before"]["seconds"]
    truth = pd.read_csv(case / "truth.csv", index_col="link_id")["count"]
    links = read_table(case / "project", "timed_links").set_index("link_id").loc[truth.index]
    before, after = (rmse(links[f"{stage}_flow_ab"] - truth) for stage in ("prior", "adjusted"))
    print(
        f"{case.name}: {summary['cells']:,} cells, {summary['fit']['fitted']['counts']:,} "
        f"counts, {summary['rounds']} rounds\n"
        f"  {seconds:.1f} s = {seconds / peer:.2f} assignments of {peer:.1f} s; "
        f"{usage.ru_maxrss / 1e6:.2f} GB\n"
        f"  {', '.join(f'{stage} {spent:.1f}' for stage, spent in summary['seconds'].items())}\n"
        f"  RMSE on uncounted roads {before:.1f} -> {after:.1f}",
        flush=True,
    )


def growth(network):
    """A tenth of the cells carry all the trips, or a tenth as many roads are counted."""
    rng = np.random.default_rng(1)
    prior = network.prior("zonal", rng)
    thinned = prior * (prior >= np.quantile(prior[prior > 0], 0.9))
    thinned *= prior.sum() / thinned.sum()
    with tempfile.TemporaryDirectory() as scratch:
        for name, trips, cover in (
            ("base", thinned, 0.09),
            ("10 x cells", prior, 0.09),
            ("10 x counts", thinned, 0.9),
        ):
            network.write(Path(scratch, name), trips, *network.counts(cover, rng))
            measure(Path(scratch, name))


if __name__ == "__main__":
    if sys.argv[1] == "--growth":
        growth(Network.read(Path(sys.argv[2])))
    else:
        for folder in sys.argv[1:]:
            measure(Path(folder))
