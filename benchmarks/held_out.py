"""How often the intervals of link flows cover counts that were held out, on any project.

    python benchmarks/held_out.py SETTINGS.yml [SETTINGS.yml ...]

Five runs each hold out a fifth of the stations. The counts need link_id, direction (1 or -1) and
station.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from aeq_odpfe.core.runtime import running
from aeq_odpfe.core.settings_file import read_settings_file
from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.estimation import run_estimation
from aeq_odpfe.output.uncertainty import cross_validated_spread
from aeq_odpfe.read.inputs import inputs_of_job

NINETY = 1.645


def held_out_counts(values, counts, fold):
    stations = np.random.default_rng(1).permutation(counts["station"].unique())
    marked = counts.assign(hold_out=counts["station"].isin(stations[fold::5]))
    with running():
        result = run_estimation(
            inputs_of_job(make_settings(values | {"counts": marked, "check": "none"}))
        )
        flows = result.uncertainty.links.rename(columns={"std": "flow_std"})
    spread = cross_validated_spread(result._outcome)
    held = result.counts.query("held_out").merge(flows, on=["link_id", "direction"])
    return held.assign(half=spread.half / 100, most=spread.most / 100)


def coverage(file):
    (values,) = read_settings_file(file)
    counts = pd.read_csv(values["counts"])
    held = pd.concat([held_out_counts(values, counts, fold) for fold in range(5)])
    error = (held["after"] - held["count"]).abs()
    # The standard error is that of the expected flow.
    off_centre = (held.get("expected_flow", held["after"]) - held["count"]).abs()
    inside = {
        "90% interval of the standard error": off_centre <= NINETY * held["flow_std"],
        "cross-validated half": error <= held["half"] * held["count"],
        "cross-validated 90%": error <= held["most"] * held["count"],
    }
    print(f"{file.parent.name}: {len(held)} counts")
    for name, is_inside in inside.items():
        of_traffic = np.average(is_inside, weights=held["count"])
        print(f"  {name}: {is_inside.mean():.0%} of the counts, {of_traffic:.0%} of their traffic")


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        coverage(Path(name).absolute())
