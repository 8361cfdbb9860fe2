"""Do the intervals cover the truth, are wrong counts found, and do the suggested sites help?

python benchmarks/uncertainty.py TNTP/Winnipeg [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tntp import Network

import aeq_odpfe


def trial(network, seed):
    rng, roads = np.random.default_rng(seed), network.roads()
    prior, (counts, others) = (
        network.prior(["zonal", "cell"][seed % 2], rng),
        network.counts(0.3, rng),
    )

    def estimate(counts):
        return aeq_odpfe.estimate(network.assignment(prior, 1e-4), counts, check="after")

    def error(result):
        return result.links["adjusted_flow_ab"][roads.index] - roads["count"]

    known, truth = (result := estimate(counts)).uncertainty, network.truth
    ends = known.trip_ends
    missed = np.r_[ends["production"] - truth.sum(axis=1), ends["attraction"] - truth.sum(axis=0)]
    std = np.r_[ends["production_std"], ends["attraction_std"]]
    cells = known.cells["trips"] - truth[known.cells["origin"] - 1, known.cells["destination"] - 1]
    row = {
        "links covered": np.mean(error(result).abs() <= 1.645 * known.links["std"][roads.index]),
        "trip ends covered": np.mean((np.abs(missed) <= 1.645 * std)[std > 0]),
        "cells covered": np.mean(cells.abs() <= 1.645 * known.cells["std"]),
    }

    wrong = counts.sample(frac=0.03, random_state=rng).index
    faulty = counts.copy()
    faulty.loc[wrong, "count"] *= rng.choice([2, 0.02], len(wrong))
    listed = counts.index[estimate(faulty).suspects.index]
    busy = wrong[counts["count"][wrong] > counts["count"].median()]
    row |= {"busy wrong": len(busy), "of them listed": busy.isin(listed).sum()}
    row |= {"listed": len(listed), "of them wrong": listed.isin(wrong).sum()}

    few = counts.sample(frac=1 / 3, random_state=rng)
    noisy = network.links[["link_id", "direction"]].assign(
        count=network.flows * rng.normal(1, 0.05, len(network.flows))
    )
    sites = (start := estimate(few)).uncertainty.next_sites
    chosen = {
        "suggested": sites["link_id"] - 1,
        "random": others.sample(len(sites), random_state=rng).index,
    }
    for name, more in chosen.items():
        after = error(estimate(pd.concat([few, noisy.loc[more]])))
        row[f"mean error with {name} sites"] = after.abs().mean() / error(start).abs().mean()
    return row


if __name__ == "__main__":
    network = Network.read(Path(sys.argv[1]))
    table = pd.DataFrame(
        [trial(network, seed) for seed in range(int(sys.argv[2]) if sys.argv[2:] else 4)]
    )
    print(table.T.assign(mean=table.mean()).round(3).to_string())
