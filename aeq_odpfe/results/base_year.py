"""What a forecast needs of an estimate: the best estimate of the traffic, and how sure it is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..assessment.standard_errors import standard_errors
from ..assessment.turning_volumes import counted_turns, turning_counts
from ..assessment.uncertainty import Uncertainty
from ..core.arrays import Array
from ..core.junctions import Junctions
from ..core.network import Network
from ..core.turns import NO_ARC
from ..estimator.approach import Approach
from ..estimator.error_kinds import KINDS, LINK_TIMES, NETWORK
from ..estimator.expected_flows import expected_on_counted_turns
from ..read.inputs import Inputs, nodes_named

DRAWS = 48  # for the links' standard errors, each of which is then exact to a tenth


@dataclass(frozen=True)
class BaseYear:
    """Arcs are the directions of links. The movements are those at the junctions that the estimate
    named, and at those where it had turning counts."""

    arcs: Array  # x 2: the link id and direction of each
    volumes: Array  # classes x arcs
    link_std: Array  # the whole day's row, then each period's
    movements: Array  # x 2: the arc in and the arc out
    turn_volumes: Array  # classes x movements, and NaN where the estimate has none
    turn_counts: Array  # in rows like those of `link_std`, and NaN where there is none
    wrong_routes: float  # from 0, where the counts show drivers to keep to the equilibrium, to 1
    time_error: float  # the size of the routes' errors that wrong link times cause

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        approach: Approach,
        at_named: Array | None,
        uncertainty: Uncertainty | None,
    ) -> "BaseYear":
        """`at_named` has the expected volumes at the junctions that were named. Any `uncertainty`
        saves working out the standard errors."""
        model, best = inputs.model, approach.true_trips
        links = model.network.of_links
        arcs = _names_of_arcs(links)
        if uncertainty:
            by_arc = uncertainty.links.set_index(["link_id", "direction"]).loc[arcs]
            of_periods = [f"std_{period.name}" for period in model.periods] or ["std"]
            link_std = by_arc[["std", *of_periods]].to_numpy().T
        else:
            errors = standard_errors(best.linear, best.weights, DRAWS)
            link_std = errors.arcs[:, model.network.link_arcs]

        named = nodes_named(model, inputs.settings.junctions)
        counted = links.ends[turning_counts(model, inputs.observations)["arc_in"], 1]
        junctions = Junctions.at(model, np.union1d(named, counted))
        turn_volumes = np.full(junctions.is_open.shape, np.nan)
        turn_volumes[:, junctions.is_turn] = expected_on_counted_turns(
            approach.task, approach.expected, junctions.runs
        )
        if at_named is not None:
            turn_volumes[:, np.isin(junctions.node_id, named)] = at_named

        sizes = best.weights.error_sizes.sizes
        is_judged = approach.task.weigher.has_enough_stations  # else they are as wrong as usual
        usual = sizes.get(NETWORK, 0.0) if is_judged else KINDS[LINK_TIMES].typical
        return cls(
            arcs=arcs.to_frame().to_numpy(),
            volumes=approach.expected.on_arcs[:, model.network.link_arcs],
            link_std=link_std,
            movements=junctions.movements,
            turn_volumes=turn_volumes,
            turn_counts=np.array(list(counted_turns(junctions, inputs.observations).values())),
            wrong_routes=best.weights.wrong_routes if is_judged else 1.0,
            time_error=sizes.get(LINK_TIMES, usual),
        )

    def on(self, junctions: Junctions) -> "BaseYear":
        """Return it for these movements, and in the order of their network's arcs. That order
        depends on how the network was read, and so does whether it has other modes' links."""
        arcs = _names_of_arcs(junctions.model.network.of_links)
        own_arc = pd.MultiIndex.from_arrays(self.arcs.T).get_indexer(arcs)
        wanted = np.where(junctions.movements == NO_ARC, NO_ARC, own_arc[junctions.movements])
        known = pd.MultiIndex.from_arrays(self.movements.T)
        own_movement = known.get_indexer(pd.MultiIndex.from_arrays(wanted.T))
        own_movement[(wanted == NO_ARC).sum(1) > (junctions.movements == NO_ARC).sum(1)] = -1

        def taken(values: Array, places: Array, missing: Any) -> Array:
            return np.pad(values, ((0, 0), (0, 1)), constant_values=missing)[:, places]

        return replace(
            self,
            arcs=arcs.to_frame().to_numpy(),
            volumes=taken(self.volumes, own_arc, missing=0.0),
            link_std=taken(self.link_std, own_arc, missing=0.0),
            movements=junctions.movements,
            turn_volumes=taken(self.turn_volumes, own_movement, missing=np.nan),
            turn_counts=taken(self.turn_counts, own_movement, missing=np.nan),
        )


def _names_of_arcs(links: Network) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([links.link_id, links.direction])
