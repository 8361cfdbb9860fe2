"""Do the 90% intervals of a run from land use hold the true trip rates and deterrence?

python benchmarks/land_use.py [SEEDS]

Each seed is a synthetic city with its own land use, rates and deterrence, on the tests' grid of
streets. Its counts are from the model's routes, and then from drivers who take others.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

from city import driven  # noqa: E402
from land_use import gravity_city  # noqa: E402

import aeq_odpfe  # noqa: E402


def trial(seed, has_wrong_routes):
    rng = np.random.default_rng([seed, 1])
    rates = {"households": rng.uniform(1.5, 4), "jobs": rng.uniform(0.5, 2.5)}
    beta = rng.uniform(0.08, 0.25)
    case, zones = gravity_city(seed, rates=rates, beta=beta)
    counts = case.counts
    if has_wrong_routes:
        flows = driven(case.links, case.truth * ~np.eye(len(zones), dtype=bool), rng)
        real = flows[counts["link_id"] - 1, (counts["direction"] < 0) * 1]
        counts = counts.assign(count=real * rng.normal(1, 0.04, len(counts)))
    options = {"zone_data": zones, "check": "none", "zero_is_count": True}
    found = aeq_odpfe.estimate(case.assignment(), counts, **options).parameters
    found = found.set_index(["parameter", "of"])
    truth = {("trip rate", of): rate for of, rate in rates.items()} | {("deterrence", ""): beta}
    for key, value in truth.items():
        row = found.loc[key]
        yield {
            "routes": "wrong" if has_wrong_routes else "right",
            "parameter": " ".join(key),
            "held": row["low"] < value < row["high"],
            "error": abs(row["estimate"] / value - 1),
            "std": row["std"] / value,
        }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
    rows = [row for seed in seeds for is_wrong in (False, True) for row in trial(seed, is_wrong)]
    print(pd.DataFrame(rows).groupby(["routes", "parameter"]).mean().round(3))
