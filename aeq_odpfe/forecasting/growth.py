"""What carrying over did: the growth with and without it, and the cells that it changed most.

What becomes of a forecast's cells. The arrays all have one shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings
from ..core.network import class_label
from ..output.matrix_change import largest_movers

USUAL_CAP = 5.0

MOST_CELLS = 5
MOST_GROWTH = 3.0  # times, or that many times less
LARGE_CLASS = 0.1  # of the trips
# Pivoting differs much by this share of all trips, or in one cell by so many mean cells.
MUCH_IN_ALL = 0.01
MUCH_IN_A_CELL = 10.0


def carried(prior: Array, adjusted: Array, forecast: Array, by: str, cap: float) -> Array:
    """Before negative cells are set to zero. Where the prior is zero there is no ratio.

    Pivoting takes the ratio only up to `cap` times the prior, and adds the growth beyond that as it
    is. So a factor that was found for a handful of trips is not put on a new town.
    """
    by_difference = (forecast - prior) + adjusted
    if by == "difference":
        return by_difference
    scaled = np.minimum(forecast, cap * prior) if by == "pivot" else forecast
    growth = np.divide(scaled, prior, out=np.zeros(prior.shape), where=prior > 0)
    by_ratio = growth * adjusted
    return np.where(prior > 0, by_ratio + (forecast - scaled), by_difference)


@dataclass(frozen=True)
class Carried:
    """One core of one period. The matrices are on the forecast's zones."""

    period: str
    core: str
    zones: Array
    prior: Array
    adjusted: Array
    forecast: Array
    new: Array  # with its negative cells


class Growth(TypedDict):
    """Of the forecast over the base year, as shares."""

    unadjusted: float | None  # forecast over prior
    adjusted: float | None  # the new matrix over the base year's estimate


class Totals(TypedDict):
    before: float  # the forecast's trips
    after: float
    floored: float  # what setting negative cells to zero added
    trip_growth: Growth
    length_growth: Growth  # of the mean trip length
    largest_changes: list[dict[str, Any]]
    new_zones: list[int]
    periods: dict[str, "Totals"]


def totals_of(parts: list[Carried], length: pd.DataFrame, has_periods: bool = True) -> Totals:
    """`length` is by origin and destination id, and NaN where it is not known."""
    trips = np.zeros(4)
    travelling = np.zeros(4)
    distance = np.zeros(4)
    for part in parts:
        known = length.reindex(index=part.zones, columns=part.zones).to_numpy(float)
        for number, matrix in enumerate(
            [part.prior, part.forecast, part.adjusted, part.new.clip(0)]
        ):
            trips[number] += matrix.sum()
            travelling[number] += matrix[~np.isnan(known)].sum()
            distance[number] += np.nansum(matrix * known)
    periods = dict.fromkeys(part.period for part in parts if has_periods)
    by_period = {name: [part for part in parts if part.period == name] for name in periods}
    return Totals(
        before=float(trips[1]),
        after=float(trips[3]),
        floored=sum(float(-part.new[part.new < 0].sum()) for part in parts) + 0.0,
        trip_growth=_growth(trips),
        length_growth=_growth(distance / travelling.clip(1e-300)),
        largest_changes=_largest_changes(parts),
        new_zones=_new_zones(parts),
        periods={name: totals_of(its, length, False) for name, its in by_period.items() if name},
    )


def _growth(values: Array) -> Growth:
    prior, forecast, adjusted, new = values.tolist()
    return Growth(
        unadjusted=forecast / prior - 1 if prior else None,
        adjusted=new / adjusted - 1 if adjusted else None,
    )


def _largest_changes(parts: list[Carried]) -> list[dict[str, Any]]:
    movers = pd.concat(
        largest_movers(part.forecast, part.new.clip(0), part.zones, MOST_CELLS).assign(
            core=part.core, period=part.period
        )
        for part in parts
    )
    largest = movers.sort_values("change", key=abs, ascending=False, kind="stable")
    return list(largest.head(MOST_CELLS).to_dict("records"))


def _new_zones(parts: list[Carried]) -> list[int]:
    """Those with trips in the forecast, and none in the base year."""

    def with_trips(zones: Array, matrix: Array) -> set[int]:
        return set(zones[matrix.any(axis=0) | matrix.any(axis=1)].tolist())

    later = set().union(*(with_trips(part.zones, part.forecast) for part in parts))
    earlier = set().union(*(with_trips(part.zones, part.prior + part.adjusted) for part in parts))
    return sorted(later - earlier)


def ask_about_growth(parts: list[Carried], stated: float | None, findings: Findings) -> None:
    """Refuse a later matrix that seems to be of another period or unit than the base year's. Each
    period is judged, and each class that has a good part of the trips."""
    trips = pd.DataFrame(
        {
            "of": class_label(part.core, part.period),
            "period": part.period,
            "then": part.prior.sum(),
            "later": part.forecast.sum(),
        }
        for part in parts
    )
    years = ["then", "later"]
    is_large = (trips[years] > LARGE_CLASS * trips[years].sum()).any(axis=1)
    judged = pd.concat(
        [trips.groupby("period")[years].sum(), trips[is_large].set_index("of")[years]]
    )
    growth = (judged["later"] / judged["then"]).dropna()
    low, high = sorted([1, stated or 1])
    for name, factor in growth[~growth.between(low / MOST_GROWTH, high * MOST_GROWTH)][:1].items():
        findings.ask(
            "growth_off_scale",
            f"The later matrix has {factor:.2g} times the base year's "
            f"trips{name and ' of '}{name}, as if it were of another period or unit. Give the "
            f"matrix that goes with the prior, or state that growth with --growth {factor:.2g}.",
        )


def against_pivoting(parts: list[Carried], cap: float) -> Iterator[Finding]:
    """A warning, if these were carried by ratio and that gives much else than pivoting."""
    in_all = 0.0
    worst = []
    for part in parts:
        pivoted = carried(part.prior, part.adjusted, part.forecast, "pivot", cap)
        apart = np.abs(part.new - pivoted)
        in_all += apart.sum()
        cell = np.unravel_index(apart.argmax(), apart.shape)
        mean_cell = part.forecast.sum() / max(np.count_nonzero(part.forecast), 1)
        example = (
            f"Cell {part.zones[cell[0]]} to {part.zones[cell[1]]} becomes {part.new[cell]:,.1f}, "
            f"where --by pivot gives {pivoted[cell]:,.1f}."
        )
        worst.append((apart[cell] / (mean_cell or 1), example))
    total = sum(part.forecast.sum() for part in parts)
    in_a_cell, example = max(worst)
    if in_all > MUCH_IN_ALL * total or in_a_cell > MUCH_IN_A_CELL:
        yield Finding(
            "ratio_differs",
            f"Some cells grow more than {cap:g} times, and the ratio passes the base year's factor "
            f"on to all of that. Pivoting would differ by {in_all:,.0f} trips. {example}",
        )


def totals_text(totals: Totals) -> Iterator[str]:
    def both(growth: Growth) -> str:
        without, with_it = (
            "n/a" if share is None else f"{share:+.1%}"
            for share in (growth["unadjusted"], growth["adjusted"])
        )
        return f"{with_it} with the adjustment, and {without} without"

    if totals["floored"]:
        yield f"Setting negative cells to zero added {totals['floored']:,.1f} of them."
    yield f"Growth in trips: {both(totals['trip_growth'])}"
    for name, of_period in totals["periods"].items():
        yield f"  in {name}: {both(of_period['trip_growth'])}"
    yield f"Growth in mean trip length: {both(totals['length_growth'])}"
    if totals["largest_changes"]:
        yield "The cells that changed most:"
    for cell in totals["largest_changes"]:
        whose = ", ".join(filter(None, (cell["core"], cell["period"])))
        yield (
            f"  {cell['origin']} to {cell['destination']} ({whose}): "
            f"{cell['before']:,.1f} -> {cell['after']:,.1f}"
        )
