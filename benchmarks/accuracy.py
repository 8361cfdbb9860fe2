"""The default and the close fit against Spiess's (1990), on priors that are wrong in several ways.

    python benchmarks/accuracy.py TNTP [NETWORK ...]

Errors are on the roads that were not counted, after AequilibraE's assignment, and on the cells.
Spiess's is the better of 9 and 50 gradient steps, picked for each figure with hindsight.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tntp import Network, rmse

import aeq_odpfe
from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.runtime import running
from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.project.assignment import read_assignments
from aeq_odpfe.read.inputs import read_inputs
from aeq_odpfe.routes.equilibrium import equilibrate
from aeq_odpfe.routes.incidence import Incidence

AIMS = "balanced", "counts"
CASES = "zonal", "cell", "bands", "sectors", "survey", "wrong times"


def spiess(assignment, counts, assignments, steps):
    """Multiplicative steepest descent, with shares from a tight equilibrium."""
    s = make_settings({"counts": counts})
    inputs = read_inputs(read_assignments([assignment], s, Findings()), s, Findings())
    model, cells, observed = inputs.model, inputs.cells, inputs.observations
    demand, equilibrium = cells.prior, None
    for _ in range(assignments):
        equilibrium = equilibrate(model, cells, demand, equilibrium)
        shares = Incidence(cells, equilibrium, equilibrium.bushes, observed, demand)
        for _ in range(steps):
            misfit = observed["count"] - shares.times(demand)
            gradient = shares.transposed_times(misfit)
            effect = shares.times(demand * gradient)
            longest = 0.95 / max(-gradient.min(), 1e-12)
            demand = demand * (1 + gradient * min(effect @ misfit / (effect @ effect), longest))
    return cells.place(demand, [model.classes[0].prior])[0]


def score(network, case, seed):
    rng = np.random.default_rng(seed)
    prior, (counts, others) = (
        network.prior("zonal" if case == "wrong times" else case, rng),
        network.counts(0.3, rng),
    )
    model = network.with_wrong_times(rng) if case == "wrong times" else network
    off = ~np.eye(len(prior), dtype=bool)

    def errors(demand):
        flows = model.assigned(demand, gap=3e-5)[others["link_id"]].to_numpy()
        return np.array([rmse(flows - others["count"]), rmse((demand - network.truth)[off])])

    def estimate(aim):
        result = aeq_odpfe.estimate(model.assignment(prior), counts, aim=aim, check="none")
        return result.matrices["trips"]

    ours = {aim: errors(estimate(aim)) for aim in AIMS}
    with running():
        theirs = np.min(
            [errors(spiess(model.assignment(prior), counts, *how)) for how in ((3, 3), (10, 5))],
            axis=0,
        )
    of_prior = errors(prior)
    return {aim: np.r_[ours[aim] / theirs, ours[aim] / of_prior] for aim in AIMS}


if __name__ == "__main__":
    folder, names = Path(sys.argv[1]), sys.argv[2:] or ["Anaheim", "Winnipeg", "Barcelona"]
    columns, rows = ["links/Spiess", "cells/Spiess", "links/prior", "cells/prior"], {}
    for name in names:
        network = Network.read(folder / name)
        for seed, case in enumerate(CASES, 100):
            for aim, figures in score(network, case, seed).items():
                rows[case, aim, name] = figures
                print(name, case, aim, figures.round(2), flush=True)
    table = pd.DataFrame(rows, columns).T
    print(
        "\nGeometric means",
        np.exp(np.log(table).groupby(level=[0, 1], sort=False).mean()).round(2),
        sep="\n",
    )
