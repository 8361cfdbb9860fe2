"""A situation's traffic as the model has it, before anything that the counts showed."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.traffic import Traffic
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.loading import traffic_of
from ..routes.stochastic import STEPS, stochastic_equilibrium
from .situation import Situation


@dataclass(frozen=True)
class Modelled:
    plain: Array  # classes x sites: the user equilibrium
    of_drivers: Array  # likewise, spread over the routes as far as the counts show drivers to be
    draws: Array  # periods x sites x loadings: what wrong link times would do to it
    first_load: Array  # periods x sites: the PCE that the stochastic equilibrium began with
    vehicle_time: float  # on the links, in the user equilibrium
    equilibrium: Equilibrium | None  # for the next to start from; no scheme has a next


def modelled(situation: Situation, earlier: Modelled | None, wrong_routes: float) -> Modelled:
    model = situation.model
    cells = situation.cells
    junctions = situation.junctions
    start = earlier.equilibrium.as_start_for(model) if earlier and earlier.equilibrium else None
    equilibrium = equilibrate(model, cells, cells.prior, start)
    traffic = traffic_of(model, cells, equilibrium, junctions.runs)
    vehicle_time = float(np.sum(model.period_totals(traffic.on_arcs) * equilibrium.times))
    if traffic.takes_banned_u_turn:
        return modelled(situation.with_every_u_turn_banned(), earlier, wrong_routes)
    plain = situation.adding_up(situation.on_sites(traffic))

    # All start from today's loads, or each equilibrium's own noise would pass for an effect.
    if earlier is None:
        load = model.load_of(plain)
    else:
        load = situation.inherited(earlier.first_load) * _growth(situation)[:, None]
    mean, draws = stochastic_equilibrium(
        model=model,
        cells=cells,
        turns=junctions.runs,
        road_key=situation.road_key,
        first_load=model.network.from_links(load[:, : situation.arcs]),
        steps=STEPS if wrong_routes else 1,
    )
    of_drivers = situation.on_sites(Traffic(draws.on_arcs.mean(-1), draws.on_turns.mean(-1)))
    of_drivers[:, : situation.arcs] = mean[:, model.network.link_arcs]
    on_links = draws.on_arcs[:, model.network.link_arcs]
    on_turns = draws.on_turns * junctions.is_open[:, junctions.is_turn, None]
    of_trip_ends = (0, 0), (0, int(np.sum(~junctions.is_turn))), (0, 0)
    return Modelled(
        plain=plain,
        of_drivers=plain + wrong_routes * (situation.adding_up(of_drivers) - plain),
        draws=model.period_totals(np.hstack([on_links, np.pad(on_turns, of_trip_ends)])),
        first_load=load,
        vehicle_time=vehicle_time,
        equilibrium=None if situation.is_scheme else equilibrium,
    )


def _growth(situation: Situation) -> Array:
    """By period, the factor on the trips since the earlier situation. A scheme has none."""

    def trips(of: Situation) -> Array:
        return of.model.period_totals(of.trips).clip(1e-9)

    return trips(situation) / trips(situation if situation.is_scheme else situation.first)
