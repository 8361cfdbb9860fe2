"""An estimate with turn restrictions, as a multiple of the time and memory of one without.

    python benchmarks/turns.py CASE [TURNS.csv]

CASE is a folder that tntp.py wrote. TURNS.csv has from_node, via_node, to_node and penalty, which
is inf for a ban. Without it, every left turn between roads at a junction takes half a minute.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae import Project
from speed import estimate

from aeq_odpfe.project.links import read_node_points, read_roads


def left_turns(folder):
    ends = read_roads(folder).query("touches_centroid == 0")[["a_node", "b_node"]].drop_duplicates()
    arriving = ends.set_axis(["from_node", "via_node"], axis=1)
    turns = arriving.merge(ends.set_axis(["via_node", "to_node"], axis=1))
    place = read_node_points(folder).eval("lon + 1j * lat")
    start, via, end = (place[turns[column]].to_numpy() for column in turns)
    is_left = np.angle((end - via) * np.conj(via - start), deg=True) > 40
    has_choice = turns["via_node"].map(ends["a_node"].value_counts()) >= 3
    return turns[is_left & has_choice].query("from_node != to_node").assign(penalty=0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cases = [Path(shutil.copytree(sys.argv[1], Path(scratch, name))) for name in "ab"]
        folder = cases[1] / "project"
        turns = pd.read_csv(sys.argv[2]) if sys.argv[2:] else left_turns(folder)
        with Project(folder) as project, project.transaction():
            project.tables.turn_restrictions.insert_from(turns.assign(modes="c"))
        for _ in range(3):
            without, heeded = (estimate(case, "--check", "none") for case in cases)
            print(
                f"{len(turns):,} restrictions: {heeded.seconds / without.seconds:.2f} times "
                f"{without.seconds:.1f} s, and {heeded.gigabytes / without.gigabytes:.2f} times "
                f"{without.gigabytes:.2f} GB",
                flush=True,
            )
