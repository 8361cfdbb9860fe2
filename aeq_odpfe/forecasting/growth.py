"""Sums up a carried matrix: its growth with and without the adjustment, and its largest changes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import class_label
from ..output.matrix_change import largest_movers
from .lineage import zone_changes_text

MOST_CELLS = 5  # that are listed as having changed most
MOST_GROWTH = 3.0  # times, or that many times less
LARGE_CLASS = 0.1  # of the trips


@dataclass(frozen=True)
class Carried:
    """The four matrices of one class in one period, all on the later year's `zones`.

    `prior` and `adjusted` are the base year's trips before and after estimation. `forecast` is the
    demand model's matrix of the later year, and `new` is that matrix with the adjustment carried
    over.
    """

    period: str
    core: str
    zones: Array
    prior: Array
    adjusted: Array
    forecast: Array
    new: Array  # with its negative cells


class Growth(TypedDict):
    """The growth of some figure from the base year to the later year, as a share: 0.1 is 10%."""

    unadjusted: float | None  # forecast over prior
    adjusted: float | None  # the new matrix over the base year's estimate


class Totals(TypedDict):
    """The summary of a carried matrix, as `carry_over` returns it."""

    before: float  # the forecast's trips
    after: float
    floored: float  # what setting negative cells to zero added
    trip_growth: Growth
    length_growth: Growth  # of the mean trip length
    largest_changes: list[dict[str, Any]]
    new_zones: list[int]
    zone_changes: NotRequired[list[dict[str, Any]]]  # of all periods together
    periods: dict[str, "Totals"]


def totals_of(parts: list[Carried], length: pd.DataFrame, has_periods: bool = True) -> Totals:
    """Return the summary of these classes together, and of each period if `has_periods`. `length`
    has the trips' lengths by origin and destination id, and NaN where they are not known."""
    trips = np.zeros(4)
    travelling = np.zeros(4)
    distance = np.zeros(4)
    for part in parts:
        known = length.reindex(index=part.zones, columns=part.zones).to_numpy(float)
        matrices = part.prior, part.forecast, part.adjusted, part.new.clip(0)
        for number, matrix in enumerate(matrices):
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
    """Return the growth of a figure from its `values` in the prior, the forecast, the adjusted
    matrix and the new one."""
    prior, forecast, adjusted, new = values.tolist()
    return Growth(
        unadjusted=forecast / prior - 1 if prior else None,
        adjusted=new / adjusted - 1 if adjusted else None,
    )


def _largest_changes(parts: list[Carried]) -> list[dict[str, Any]]:
    """Return the few cells of any class that carrying over changed most, the largest first."""
    movers = pd.concat(
        largest_movers(part.forecast, part.new.clip(0), part.zones, MOST_CELLS).assign(
            core=part.core, period=part.period
        )
        for part in parts
    )
    largest = movers.sort_values("change", key=abs, ascending=False, kind="stable")
    return list(largest.head(MOST_CELLS).to_dict("records"))


def _new_zones(parts: list[Carried]) -> list[int]:
    """Return the zones that have trips in the later year and none in the base year."""
    later = (zones_with_trips(part.forecast, part.zones) for part in parts)
    earlier = (zones_with_trips(part.prior + part.adjusted, part.zones) for part in parts)
    return sorted(set().union(*later).difference(*earlier))


def zones_with_trips(trips: Array, zones: Array) -> set[int]:
    """Return the ids of the zones that send or receive any trips in a square matrix."""
    return set(zones[trips.any(axis=0) | trips.any(axis=1)].tolist())


def trips_between_zones(matrices: Iterable[Array]) -> float:
    """Return the total of the matrices' trips, without those that stay within a zone."""
    return float(sum(trips.sum() - trips.trace() for trips in matrices))


def ask_about_growth(parts: list[Carried], stated: float | None, findings: Findings) -> None:
    """Refuse a later matrix whose growth suggests another period or unit than the base year's,
    unless the user has `stated` such a growth factor. Each period is judged, and each large
    class."""
    trips = pd.DataFrame(
        {
            "class": class_label(part.core, part.period),
            "period": part.period,
            "then": part.prior.sum(),
            "later": part.forecast.sum(),
        }
        for part in parts
    )
    years = ["then", "later"]
    is_large = (trips[years] > LARGE_CLASS * trips[years].sum()).any(axis=1)
    by_period = trips.groupby("period")[years].sum()
    judged = pd.concat([by_period, trips[is_large].set_index("class")[years]])
    growth = (judged["later"] / judged["then"]).dropna()
    low, high = sorted([1, stated or 1])
    for name, factor in growth[~growth.between(low / MOST_GROWTH, high * MOST_GROWTH)][:1].items():
        findings.ask(
            "growth_off_scale",
            f"The later matrix has {factor:.2g} times the base year's "
            f"trips{name and ' of '}{name}, as if it were of another period or unit. Give the "
            f"matrix that goes with the prior, or state that growth with --growth {factor:.2g}.",
        )


def totals_text(totals: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines in which the command `carry-over` prints a carried matrix's summary."""

    def both(growth: Growth) -> str:
        shares = growth["unadjusted"], growth["adjusted"]
        without, with_it = ("n/a" if share is None else f"{share:+z.1%}" for share in shares)
        return f"{with_it} with the adjustment, and {without} without"

    yield from zone_changes_text(totals["zone_changes"])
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
