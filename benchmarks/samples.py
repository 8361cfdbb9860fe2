"""What a phone matrix and a number-plate survey add to counts, both as synthetic samples.

    python benchmarks/samples.py TNTP/Winnipeg [--seeds 4] [--wrong-times] [--aim trips]

Each sees one trip in ten, and its factor is unknown. The phones give the trips between 15 sectors,
with those under five suppressed. The plates are read on twelve busy roads, and their matches are
counted over the listed paths of the true trips. The errors are RMSE, over that of counts alone.
"""

import argparse
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from tntp import Network, rmse

import aeq_odpfe

RATE = 0.1
SECTORS = 15
SITES = 12


def phone_matrix(network, rng):
    """Also returns zones x sectors, with 1 for each zone's own."""
    apart = network.apart()
    sector = apart[rng.choice(len(apart), SECTORS, replace=False)].argmin(axis=0)
    members = np.eye(SECTORS)[sector]
    names = [f"S{number}" for number in range(SECTORS)]
    seen = pd.DataFrame(rng.poisson(RATE * members.T @ network.truth @ members), names, names)
    sectors = pd.DataFrame({"zone": network.zones, "sector": np.take(names, sector)})
    kept = sectors["sector"].unique()
    totals = seen.astype(object).mask(seen < 5, "<5").loc[kept, kept]
    return {"sectors": sectors, "sector_totals": totals}, members


def plate_survey(network, paths, rng):
    """Also returns the cells that it sees."""
    sites = network.roads().nlargest(len(network.roads()) // 10, "count")["link_id"]
    sites = set(sites.sample(SITES, random_state=rng).astype(str))
    matches = Counter()
    is_seen = np.zeros(network.truth.shape, bool)
    for path in paths.itertuples():
        for pair in combinations([link for link in path.links.split() if link in sites], 2):
            matches[pair] += path.flow
            is_seen[path.origin - 1, path.destination - 1] = True
    pairs = [(one, other) for one in sorted(sites) for other in sorted(sites) if one != other]
    survey = pd.DataFrame(pairs, columns=["from_link", "to_link"])
    return survey.assign(count=rng.poisson([RATE * matches[pair] for pair in pairs])), is_seen


def trial(real, paths, seed, has_wrong_times, aim):
    rng = np.random.default_rng(seed)
    prior = real.prior(["sectors", "zonal"][seed % 2], rng)
    counts, _ = real.counts(0.1, rng)
    coded = real.with_wrong_times(rng) if has_wrong_times else real
    phones, members = phone_matrix(real, rng)
    plates, is_seen = plate_survey(real, paths, rng)

    def estimate(**options):
        result = aeq_odpfe.estimate(
            coded.assignment(prior), counts, check="none", aim=aim, **options
        )
        return result.matrices["trips"] - real.truth, result.summary

    alone, _ = estimate(sectors=phones["sectors"])
    row = {}
    for name, options, measure in (
        ("sector_totals", phones, lambda error: rmse(members.T @ error @ members)),
        ("plate_matches", {"plate_matches": plates}, lambda error: rmse(error[is_seen])),
    ):
        error, summary = estimate(**{"sectors": phones["sectors"]} | options, expand=name)
        row[f"{name}: error"] = measure(error) / measure(alone)
        row[f"{name}: factor"] = summary["expansion"][name]
        row[f"{name}: its std"] = summary["expansion_std"][name]
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--wrong-times", action="store_true", help="coded times are off by 15%%")
    parser.add_argument("--aim", default="balanced")
    arguments = parser.parse_args()
    network = Network.read(arguments.network)
    of_truth = network.assignment(network.truth), network.roads()[:20]
    any_match = pd.DataFrame({"from_link": [1], "to_link": 2, "count": 0})  # lists every path
    paths = aeq_odpfe.estimate(*of_truth, plate_matches=any_match, max_change=0).path_flows
    table = pd.DataFrame(
        trial(network, paths, seed, arguments.wrong_times, arguments.aim)
        for seed in range(arguments.seeds)
    )
    print(table.T.assign(mean=table.mean()).round(3).to_string())
