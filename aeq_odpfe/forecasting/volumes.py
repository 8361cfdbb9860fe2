"""Works out the forecast itself: today's best estimate, plus the change that the model shows.

The model's error on each road lasts for years, so it cancels in the change. A *site* is a direction
of a link or a movement at a junction, as in `situation.py`.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.junctions import balanced_at_nodes, zone_inflows
from ..core.traffic import Traffic, with_day
from ..output.saved_inputs import BaseYear
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.loading import traffic_of
from ..routes.stochastic import STEPS, stochastic_equilibrium
from .situation import Situation

NO_EFFECT = 0.01  # vehicles; less is the solvers' noise


@dataclass(frozen=True)
class Modelled:
    """A situation's traffic as the model assigns it, before any correction from the counts."""

    plain: Array  # classes x sites: the user equilibrium
    of_drivers: Array  # classes x sites: spread over the routes as the counts show drivers to be
    draws: Array  # periods x sites x loadings: the flows under random errors in link times
    first_load: Array  # periods x sites: the PCE that the stochastic equilibrium began with
    vehicle_time: float  # on the links, in the user equilibrium
    equilibrium: Equilibrium | None  # for the next to start from; no scheme has a next


@dataclass(frozen=True)
class Volumes:
    """The best estimate of a situation's traffic, with its change and their variances.

    Volumes and changes are classes x sites. Variances have a row for the whole day and then one for
    each period, and a column for each site.
    """

    situation: Situation
    modelled: Modelled
    earlier: "Volumes | None"
    by_class: Array  # vehicles
    variance: Array
    change: Array  # by class, since the earlier situation
    change_variance: Array
    # These are today's, on this situation's sites:
    today: Array
    today_variance: Array
    today_draws: Array


def modelled(situation: Situation, earlier: Modelled | None, wrong_routes: float) -> Modelled:
    """Assign a situation's trips, starting from the `earlier` situation's assignment if any.

    `wrong_routes` is from 0, where the counts show drivers to keep to the user equilibrium, to 1,
    where they spread over the routes as in the stochastic equilibrium.
    """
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
    """Return by period the factor by which the trips have grown since today. For a scheme it is 1,
    since a scheme starts from the later year."""

    def trips(year: Situation) -> Array:
        return year.model.period_totals(year.trips).clip(1e-9)

    return trips(situation) / trips(situation if situation.is_scheme else situation.first)


def volumes_today(situation: Situation, modelled: Modelled, today: BaseYear) -> Volumes:
    """Return today's volumes from the estimate's base year. Turns that the estimate does not know
    are taken from the model, and fitted to the estimate's flows on their arms."""
    of_the_model = modelled.of_drivers[:, situation.arcs :]
    on_turns = np.where(np.isnan(today.turn_volumes), of_the_model, today.turn_volumes)
    volumes = situation.adding_up(np.c_[today.volumes, on_turns])
    of_links = today.link_std**2
    variance = np.c_[of_links, _variance_of_turns(situation, modelled, today, volumes)]
    return Volumes(
        situation=situation,
        modelled=modelled,
        earlier=None,
        by_class=volumes,
        variance=variance,
        change=np.zeros(volumes.shape),
        change_variance=np.zeros(variance.shape),
        today=volumes,
        today_variance=variance,
        today_draws=modelled.draws,
    )


def volumes_later(
    situation: Situation, modelled: Modelled, earlier: Volumes, today: BaseYear, growth_error: float
) -> Volumes:
    """Return the later year's volumes from today's, or a scheme's from the later year's.

    Each site keeps the model's `earlier` error there, and the flows are then balanced at the nodes.
    `growth_error` is the relative standard error of the demand model's growth factor.
    """
    inherited = situation.inherited
    before = inherited(earlier.by_class)
    error = before - inherited(earlier.modelled.of_drivers)
    # Fewer trips keep less of the error, or it would empty the roads that the model overloads.
    kept = ((situation.trips + 1e-9) / (earlier.situation.trips + 1e-9)).clip(0, 1)
    by_class = _balanced(
        situation,
        modelled.of_drivers + kept[:, None] * error,
        _at_zones(situation, modelled, earlier),
    )
    is_unchanged = (np.abs(by_class - before) < NO_EFFECT) & (by_class > 0)
    by_class[is_unchanged] = before[is_unchanged]

    relative_error = np.linalg.norm(today.link_std[0]) / np.linalg.norm(today.volumes.sum(axis=0))

    def variance_of_change(since: Array, draws: Array) -> Array:
        """Return the variance of the change from the volumes `since`, whose random loadings are
        `draws`. Wrong link times would alter the change, and its trips are as unsure as today's."""
        of_routes = today.time_error**2 * _by_period(modelled.draws - draws).var(axis=-1)
        return of_routes + (relative_error * _totals(situation, by_class - since)) ** 2

    today_here, today_variance = inherited(earlier.today), inherited(earlier.today_variance)
    today_draws = inherited(earlier.today_draws)
    change = by_class - before
    variance = today_variance + variance_of_change(today_here, today_draws)
    change_variance = variance_of_change(before, inherited(earlier.modelled.draws))
    is_open = _totals(situation, situation.is_open) > 0
    return Volumes(
        situation=situation,
        modelled=modelled,
        earlier=earlier,
        by_class=by_class,
        variance=is_open * (variance + (growth_error * _totals(situation, by_class)) ** 2),
        change=change,
        change_variance=change_variance + (growth_error * _totals(situation, change)) ** 2,
        today=today_here,
        today_variance=today_variance,
        today_draws=today_draws,
    )


def _at_zones(situation: Situation, modelled: Modelled, earlier: Volumes) -> Array:
    """Return the net inflows at the zones that the balancing has to meet, as `zone_inflows` has
    them. A zone keeps the model's error whatever its connectors, but loses it along with its
    trips."""
    then = earlier.situation
    error = (earlier.by_class - earlier.modelled.of_drivers)[:, : then.arcs]
    # Where zones have changed, the error of a connector goes to those that have kept it.
    arcs, earlier_arcs = (situation.connectors[key].to_numpy() for key in ("arc", "arc_old"))
    on_kept = np.zeros((len(error), situation.arcs))
    on_kept[:, arcs] = error[:, earlier_arcs] * situation.share[arcs]
    error[:, earlier_arcs] = 0.0
    error = situation.from_earlier_zones(zone_inflows(then.model.on_links, error))
    error += zone_inflows(situation.model.on_links, on_kept)
    kept = (situation.trip_ends + 1e-9) / (situation.from_earlier_zones(then.trip_ends) + 1e-9)
    in_the_model = zone_inflows(situation.model.on_links, modelled.of_drivers[:, : situation.arcs])
    return in_the_model + error * kept.clip(0, 1)[:, None]


def _balanced(situation: Situation, volumes: Array, at_zones: Array) -> Array:
    """Return `volumes` (classes x sites) balanced at every node. Flow that would be negative, or
    that was on a link which is now closed, moves to the roads around."""
    on_links, on_turns = np.hsplit(volumes * situation.is_open, [situation.arcs])
    on_links = balanced_at_nodes(situation.model.on_links, on_links, at_zones=at_zones)
    return situation.adding_up(np.c_[on_links, on_turns])


def _variance_of_turns(
    situation: Situation, modelled: Modelled, today: BaseYear, volumes: Array
) -> Array:
    """Return the variance of today's movements, for the whole day and each period. A turn has its
    share of its arms' variance. Unless it is counted, it also has the variance from wrong link
    times, which would split the arms' traffic otherwise."""
    junctions = situation.junctions
    on_links, on_turns = np.hsplit(_totals(situation, volumes), [situation.arcs])
    arms = junctions.movements[junctions.is_turn].T
    share = on_turns[:, junctions.is_turn][:, None] / on_links[:, arms].clip(1)
    draws = _by_period(modelled.draws)
    of_turns = draws[:, situation.arcs :][:, junctions.is_turn]
    of_split = (of_turns[:, None] - share[..., None] * draws[:, arms]).var(axis=-1).mean(axis=1)
    is_counted = np.isfinite(today.turn_counts).sum(axis=0) > 0
    variance = np.zeros(on_turns.shape)
    variance[:, junctions.is_turn] = (share * today.link_std[:, arms] ** 2).mean(axis=1)
    variance[:, junctions.is_turn] += (
        today.time_error**2 * of_split * ~is_counted[junctions.is_turn]
    )
    return variance


def _totals(situation: Situation, by_class: Array) -> Array:
    """Sum values by class into a row for the whole day and then one for each period."""
    return with_day(situation.model.period_totals(by_class))


def _by_period(draws: Array) -> Array:
    """Return random loadings by period with the whole day's sum put in front."""
    return np.concatenate([draws.sum(axis=0, keepdims=True), draws])
