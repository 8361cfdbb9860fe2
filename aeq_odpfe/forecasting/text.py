"""A forecast's totals, and its summary in words."""

from typing import Any

import numpy as np

from ..output.summary_text import figure
from .volumes import Volumes


def totals_of_traffic(volumes: Volumes) -> dict[str, float]:
    """Distances and times are in the units of the links' fields."""
    situation = volumes.situation
    length = np.nan_to_num(situation.model.network.of_links.length)

    def distance(by_class: Any) -> float:
        return float(by_class[:, : situation.arcs].sum(axis=0) @ length)

    return {
        "trips": float(situation.cells.prior.sum()),
        "distance": distance(volumes.by_class),
        "assigned_distance": distance(volumes.modelled.plain),
        "assigned_time": volumes.modelled.vehicle_time,
    }


def forecast_text(summary: dict[str, Any]) -> str:
    def line(title: str, totals: dict[str, Any], since: dict[str, Any]) -> str:
        trips, distance, time = (
            f"{totals[key] / since[key] - 1:+.{digits}%}" if since[key] else "n/a"
            for key, digits in (("trips", 1), ("distance", 2), ("assigned_time", 2))
        )
        changes = ", ".join(f"{number:,} {kind}" for kind, number in totals["changes"].items())
        return (
            f"{title}: trips {trips}, vehicle-distance {distance}, vehicle-time {time}"
            + f"\n  In its network: {changes}" * bool(changes)
        )

    today, later = summary["today"], summary["later"]
    lines = [
        f"Forecast from '{summary['estimate']}'. Trips on the network "
        f"{figure(today['trips'])} -> {figure(later['trips'])}",
        line("The later year against today", later, today),
        *(
            line(f"Scheme '{name}' against that", own, later)
            for name, own in summary["schemes"].items()
        ),
        f"Ranges are of 90%, with an error of {summary['growth_error']:.0%} in the growth.",
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]
    return "\n".join(lines)
