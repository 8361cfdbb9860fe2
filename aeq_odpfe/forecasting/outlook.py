"""What `aeq_odpfe.forecast` returns: the later year's tables, their summary and their files."""

from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, listed
from ..core.files import write_whole
from ..core.forecast_options import ForecastSettings
from ..core.option_types import as_values
from ..core.runtime import current
from ..output.columns import figure
from ..output.reruns import fingerprints_of
from ..output.saved_inputs import BaseYear
from ..output.summary import LIBRARIES, for_json
from ..output.workbook import with_whole_assignment, workbook_of
from ..project.guard import Guard, Sources
from ..project.save import Bundle
from .growth import Carried, trips_between_zones
from .later_matrix import LaterMatrix
from .lineage import zone_changes_text
from .saved_estimate import SavedEstimate
from .situation import changes_of
from .tables import DAY, links_table, turns_table
from .volumes import Volumes


class Outlook:
    """The later year's traffic, without any scheme or with one.

    Attributes:
        links: One row for each link, with its count, today's volume, the later one and its range.
        periods: The same table for each period, by the period's name.
        turns: The same figures for each turn at the junctions, or no rows without junctions.
        changes: The links and zones that differ from today's, or in a scheme from the later year's.
    """

    def __init__(
        self, volumes: Volumes, saved: SavedEstimate, today: BaseYear, matrix: LaterMatrix
    ) -> None:
        situation = volumes.situation

        def table(number: int, name: str) -> pd.DataFrame:
            return links_table(volumes, number, saved.links[name], _growth(matrix.parts, name))

        periods = [period.name for period in saved.model.periods]
        self._folder = situation.model.source.folder or saved.folder
        self.links: pd.DataFrame = table(DAY, "")
        self.periods = {name: table(number, name) for number, name in enumerate(periods)}
        self.turns: pd.DataFrame = turns_table(volumes, today.turn_counts)
        self.changes: pd.DataFrame = changes_of(situation)
        changes = self.changes["change"].value_counts().to_dict()
        self._totals = _traffic_totals(volumes) | {"changes": changes}


class Forecast(Outlook):
    """The later year without a scheme, and each scheme. `print` gives its summary as text.

    Attributes:
        schemes: Each scheme by its name, with its own `links`, `periods`, `turns` and `changes`.
        matrices: The carried matrix, as an array for each core, or such a dict for each period.
        zones: The ids of its rows and columns, in the order of the later matrix.
        zone_changes: A row for each `old` and `new` zone that were split, merged or renumbered.
        summary: The headline figures, as a dict that holds only what JSON can.
        warnings: What the user should know of the inputs and of the run.
    """

    def __init__(
        self,
        saved: SavedEstimate,
        asked: ForecastSettings,
        matrix: LaterMatrix,
        today: BaseYear,
        now: Volumes,
        later: dict[str, Volumes],
        warnings: list[Finding],
        sources: Sources,
    ) -> None:
        """`now` has today's volumes. `later` has the later year's under a blank name, and then each
        scheme's."""
        super().__init__(later[""], saved, today, matrix)
        self._saved, self._asked, self._matrix = saved, asked, matrix
        self._sources = sources
        matrices, zones = matrix.in_memory()
        self.matrices: dict[str, Any] = matrices
        self.zones: Array = zones
        self.zone_changes: pd.DataFrame = matrix.lineage.changes
        self.schemes: dict[str, Outlook] = {
            name: Outlook(later[name], saved, today, matrix) for name in later if name
        }
        self.warnings: list[Finding] = [*warnings, *matrix.against_pivoting()]
        self.summary: dict[str, Any] = for_json(
            {
                "name": asked.name,
                "estimate": saved.name,
                "aim": saved.record["summary"].get("aim", "counts"),
                "growth_error": asked.growth_error,
                "overall_growth": _growth(matrix.parts, period="") - 1,
                "matrix": matrix.totals(lengths=pd.DataFrame()),
                "today": _traffic_totals(now),
                "later": self._totals,
                "schemes": {name: scheme._totals for name, scheme in self.schemes.items()},
                **listed(self.warnings),
                "seconds": {name: round(spent, 4) for name, spent in current().seconds.items()},
            }
        )

    def __str__(self) -> str:
        return _as_text(self.summary)

    def report(self, file: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the report, as one HTML file that opens offline.

        Args:
            file: Where to write it.
            overwrite: Whether to replace a file that is there.
        """
        Guard(self._saved.folder, self._sources).check_file(Path(file), overwrite)
        write_whole({Path(file): self._html().encode()})

    def workbook(self, file: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write every table as a workbook, with its units, the settings and the inputs' hashes.

        Args:
            file: Where to write it, as .xlsx.
            overwrite: Whether to replace a file that is there.
        """
        Guard(self._saved.folder, self._sources).check_file(Path(file), overwrite)
        write_whole({Path(file): self._workbook()})

    def _workbook(self) -> bytes:
        tables = {key[1:]: table for key, table in self._bundle().tables.items()}
        record = self._record()
        record["estimate"] = with_whole_assignment(self._saved.record["settings"])
        record["fingerprints"] = fingerprints_of(self._saved.model)
        return workbook_of(tables, record, self._sources.files, self._saved.settings)

    def _shown(self) -> list[Any]:
        """Return what the report and the map layers show of the later year and of each scheme."""
        from ..output.forecast_tables import Shown

        outlooks = {"": self, **self.schemes}
        earlier = self._folder, self._saved.folder
        return [
            Shown(name, (it._folder, *earlier), it.links, it.periods, it.turns, it.changes)
            for name, it in outlooks.items()
        ]

    def _html(self) -> str:
        from ..output.forecast_report import forecast_page

        return forecast_page(
            self._shown(),
            self._record(),
            self._saved.record,
            self._saved.settings,
            self._sources.files,
        )

    def _layers(self) -> bytes:
        from ..output.forecast_report import forecast_layers

        return forecast_layers(self._shown())

    def _record(self) -> dict[str, Any]:
        """Return the options, versions and summary that are saved with the forecast."""
        versions = {name: version(name) for name in LIBRARIES}
        return {"forecast": as_values(self._asked), "versions": versions, "summary": self.summary}

    def _bundle(self) -> Bundle:
        """Return the carried matrix and all tables, ready to be saved into the project."""
        has_turns = bool(self._asked.junctions or self._saved.junctions)
        tables: dict[str, pd.DataFrame] = {}
        changes = []
        for name, outlook in {"": self, **self.schemes}.items():
            suffixes = table_suffixes(name, list(self.periods), has_turns)
            frames = outlook.links, *outlook.periods.values(), outlook.turns
            tables |= dict(zip(suffixes, frames, strict=False))
            changes.append(outlook.changes.assign(scheme=name))
        return Bundle(
            matrices=self._matrix.to_save,
            tables=tables
            | {"_changes": pd.concat(changes, ignore_index=True)}
            | self._matrix.tables,
            records={"_links": self._record()},
            sources=self._sources,
            periods=tuple(self.periods),
            description=f"Forecast of '{Path(self._asked.forecast).name}' by '{self._saved.name}'",
        )


def table_suffixes(scheme: str, periods: list[str], has_turns: bool) -> list[str]:
    """Return the suffixes of one scheme's saved tables: links, each period's links, and any turns.
    The later year without a scheme has a blank name."""
    suffixes = ["_links", *(f"_{period}_links" for period in periods), *["_turns"] * has_turns]
    return [f"_{scheme}{suffix}" for suffix in suffixes] if scheme else suffixes


def _traffic_totals(volumes: Volumes) -> dict[str, float]:
    """Return the network's trips, vehicle-distance and vehicle-time, in the units of the links'
    fields."""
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


def _growth(parts: list[Carried], period: str) -> float:
    """Return the factor by which the demand model's trips between zones grow in a period, or in the
    whole day if `period` is blank."""
    parts = [part for part in parts if period in ("", part.period)]
    before = trips_between_zones(part.prior for part in parts)
    return trips_between_zones(part.forecast for part in parts) / before if before else np.nan


def _as_text(summary: dict[str, Any]) -> str:
    """Return a forecast's summary in words, as the command prints it."""

    def line(title: str, totals: dict[str, Any], since: dict[str, Any]) -> str:
        trips, distance, time = (
            f"{totals[key] / since[key] - 1:+z.{digits}%}" if since[key] else "n/a"
            for key, digits in (("trips", 1), ("distance", 2), ("assigned_time", 2))
        )
        changes = ", ".join(f"{number:,} {kind}" for kind, number in totals["changes"].items())
        return (
            f"{title}: trips {trips}, vehicle-distance {distance}, vehicle-time {time}"
            + f"\n  In its network: {changes}" * bool(changes)
        )

    today, later, schemes = summary["today"], summary["later"], summary["schemes"]
    lines = [
        f"Forecast from '{summary['estimate']}'. Trips on the network "
        f"{figure(today['trips'])} -> {figure(later['trips'])}",
        *zone_changes_text(summary["matrix"]["zone_changes"]),
        line("The later year against today", later, today),
        *(line(f"Scheme '{name}' against that", schemes[name], later) for name in schemes),
        f"Ranges are of 90%, with an error of {summary['growth_error']:.0%} in the growth.",
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]
    return "\n".join(lines)
