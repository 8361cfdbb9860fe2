"""The table of turns at the junctions that the user named."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.junctions import Junctions
from ..core.network import NO_LINK, Model, day_totals, whole_day
from ..core.observations import Observations
from ..core.traffic import Traffic
from ..core.turns import NO_ARC
from ..estimator.approach import Approach
from ..estimator.expected_flows import expected_on_turns
from ..estimator.outcome import Outcome
from ..read.inputs import junctions_named
from ..routes.equilibrium import equilibrate
from ..routes.loading import traffic_of
from .before_after import BeforeAfter, Loaded
from .flow_tables import counts_by_site

SITE = ["arc_in", "arc_out"]
ORDER_OF_TURNS = ["via_node", "from_link", "to_link"]


def turns_table(
    pair: BeforeAfter, outcome: Outcome | None = None, expected: Array | None = None
) -> pd.DataFrame:
    """AequilibraE has no turning flows, so ours are fitted to the flows of its links. `expected`
    is from `expected_volumes`."""
    model = pair.model
    cells = pair.cells
    junctions = junctions_named(model, pair.settings.junctions)

    def turning(loaded: Loaded) -> Array:
        start = outcome.estimate.equilibrium if outcome else None
        equilibrium = equilibrate(loaded.assigned_on(model), cells, loaded.demand, start)
        ours = traffic_of(model, cells, equilibrium, junctions.runs)
        on_links = loaded.assigned.flows[:, model.network.link_arcs]
        return junctions.fitted(junctions.with_trip_ends(ours), on_links)

    volumes = {"prior_flow": turning(pair.before), "adjusted_flow": turning(pair.after)}
    if expected is not None:
        volumes["expected_flow"] = expected
    columns = counted_turns(junctions, pair.observations)
    for name, by_class in volumes.items():
        columns |= totals_by_class_and_period(model, name, by_class)
    return movements_table(junctions, columns)


def expected_volumes(junctions: Junctions, approach: Approach) -> Array:
    """Return the best estimate of the real traffic, as classes x movements."""
    on_arcs = approach.expected.on_arcs
    on_turns = expected_on_turns(approach.true_trips, approach.expected, junctions.runs)
    volumes = junctions.with_trip_ends(Traffic(on_arcs=on_arcs, on_turns=on_turns))
    return junctions.fitted(volumes, on_arcs[:, junctions.model.network.link_arcs])


def movements_table(junctions: Junctions, columns: dict[str, Array]) -> pd.DataFrame:
    """A row for each turn, and for any traffic that begins or ends at the junction."""
    links = junctions.model.network.of_links
    arc_in, arc_out = junctions.movements.T

    def where_it_has(arc: Array, values: Array) -> pd.Series:
        return pd.Series(values[arc], dtype="Int64").mask(arc == NO_ARC)

    table = pd.DataFrame(
        {
            "from_node": where_it_has(arc_in, links.ends[:, 0]),
            "via_node": junctions.node_id,
            "to_node": where_it_has(arc_out, links.ends[:, 1]),
            "from_link": where_it_has(arc_in, links.link_id),
            "to_link": where_it_has(arc_out, links.link_id),
            "banned": ~junctions.is_open.any(axis=0),
            **columns,
        }
    )
    has_traffic = (table[list(columns)].select_dtypes(float).fillna(0) != 0).any(axis=1)
    return table[junctions.is_turn | has_traffic].sort_values(ORDER_OF_TURNS, ignore_index=True)


def totals_by_class_and_period(model: Model, name: str, by_class: Array) -> dict[str, Array]:
    """As NAME for all, NAME_car for a class over the day, and am_NAME for a period."""
    columns = {name: by_class.sum(axis=0)}
    classes = (whole_day(model) if model.periods else model).classes
    if len(classes) > 1:
        of_day = day_totals(model, by_class) if model.periods else list(by_class)
        columns |= {f"{name}_{of.core}": own for of, own in zip(classes, of_day, strict=True)}
    for period, total in zip(model.periods, model.period_totals(by_class), strict=False):
        columns[f"{period.name}_{name}"] = total
    return columns


def counted_turns(junctions: Junctions, observed: Observations) -> dict[str, Array]:
    """By movement: its `count`, and that of each period as `am_count`."""
    sites = turning_counts(junctions.model, observed).query("is_one_turn")
    movements = pd.MultiIndex.from_arrays(junctions.movements.T)
    columns = {}
    for period in "", *(period.name for period in junctions.model.periods):
        counts = counts_by_site(sites[sites["period"] == period], SITE, "count")
        name = f"{period}_count" if period else "count"
        columns[name] = counts.reindex(movements).to_numpy(float)
    return columns


def turning_counts(model: Model, observed: Observations) -> pd.DataFrame:
    """The turning counts, each with its `arc_in` and `arc_out` in the network of links. It
    `is_one_turn` unless it crosses a junction of several nodes, or has parallel links."""
    network = model.network
    is_counted = sum(observed.on_turns[1:], observed.on_turns[0]).tocsr()
    rows = np.flatnonzero((observed["kind"] == "turn") & (observed["sign"] == 0))
    runs = observed.turns[is_counted.indices[is_counted.indptr[rows]]]
    is_link = (runs != NO_ARC) & (network.link_id[runs] != NO_LINK)
    of_links = network.from_links(np.arange(network.of_links.arcs))
    return observed.table.iloc[rows].assign(
        arc_in=of_links[runs[np.arange(len(rows)), is_link.argmax(axis=1)]],
        arc_out=of_links[runs[:, -1]],
        is_one_turn=(is_link.sum(axis=1) == 2) & (np.diff(is_counted.indptr)[rows] == 1),
    )
