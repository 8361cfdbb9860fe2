"""What `forecast` returns, and what is saved of it.

A forecast's totals, and its summary in words.
"""

from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import Finding, listed
from ..core.files import write_whole
from ..core.forecast_options import ForecastSettings
from ..core.option_types import as_values
from ..core.runtime import current
from ..output.reruns import fingerprints_of
from ..output.saved_inputs import BaseYear
from ..output.saved_parts import LIBRARIES
from ..output.summary import for_json
from ..output.summary_text import figure
from ..output.workbook import with_whole_assignment, workbook_of
from ..project.guard import Guard, Sources
from ..project.records import stored_record
from ..project.save import Bundle
from .growth import USUAL_CAP, Carried, against_pivoting, totals_of
from .later_matrix import LaterMatrix
from .saved_estimate import SavedEstimate
from .situation import changes_of
from .tables import DAY, links_table, turns_table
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


class Outlook:
    """The later year's traffic, without any scheme or with one.

    Attributes:
        links: One row for each link, with its count, today's volume, the later one and its range.
        periods: By name, that table for each period.
        turns: Likewise for each turn at the junctions. It is empty without any.
        changes: The links and zones that differ from today's, or in a scheme from the later year's.
    """

    def __init__(
        self, volumes: Volumes, saved: SavedEstimate, today: BaseYear, matrix: LaterMatrix
    ) -> None:
        situation = volumes.situation

        def table(number: int, name: str) -> pd.DataFrame:
            return links_table(volumes, number, saved.links[name], _growth(matrix.parts, name))

        periods = [period.name for period in saved.model.periods]
        self._folder = situation.model.source.folder
        self._totals = totals_of_traffic(volumes)
        self.links: pd.DataFrame = table(DAY, "")
        self.periods = {name: table(number, name) for number, name in enumerate(periods)}
        self.turns: pd.DataFrame = turns_table(volumes, today.turn_counts)
        self.changes: pd.DataFrame = changes_of(situation)

    def _tables(self, has_turns: bool) -> dict[str, pd.DataFrame]:
        """By suffix."""
        tables = {f"_{name}_links": links for name, links in self.periods.items()}
        return {"_links": self.links} | tables | ({"_turns": self.turns} if has_turns else {})


class Forecast(Outlook):
    """The later year without a scheme, and each scheme. `print` gives its summary as text.

    Attributes:
        schemes: By name, each with its own `links`, `periods`, `turns` and `changes`.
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
        """`later` has the later year under a blank name, and then the schemes."""
        super().__init__(later[""], saved, today, matrix)
        self._saved, self._asked, self._matrix = saved, asked, matrix
        self._sources = sources
        self.schemes: dict[str, Outlook] = {
            name: Outlook(own, saved, today, matrix) for name, own in later.items() if name
        }
        self.warnings: list[Finding] = warnings
        if asked.by == "ratio":
            self.warnings += against_pivoting(matrix.parts, USUAL_CAP)
        self.summary: dict[str, Any] = for_json(
            {
                "name": asked.name,
                "estimate": saved.name,
                "aim": saved.aim,
                "growth_error": asked.growth_error,
                "overall_growth": _growth(matrix.parts, period="") - 1,
                "matrix": totals_of(matrix.parts, length=pd.DataFrame()),
                "today": totals_of_traffic(now),
                "later": _summary_of(self),
                "schemes": {name: _summary_of(scheme) for name, scheme in self.schemes.items()},
                **listed(self.warnings),
                "seconds": {name: round(spent, 4) for name, spent in current().seconds.items()},
            }
        )

    def __str__(self) -> str:
        return forecast_text(self.summary)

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
        of_estimate = stored_record(self._saved.folder, self._saved.name)["settings"]
        record["estimate"] = with_whole_assignment(of_estimate)
        record["fingerprints"] = fingerprints_of(self._saved.model)
        return workbook_of(tables, record, self._sources.files, self._saved.settings)

    def _shown(self) -> list[Any]:
        from ..output.forecast_report import Shown  # Plotly is slow to import

        outlooks = {"": self, **self.schemes}
        return [
            Shown(
                name,
                of._folder or self._saved.folder,
                of.links,
                of.periods,
                of.turns.query("not closed"),
                of.changes,
            )
            for name, of in outlooks.items()
        ]

    def _html(self) -> str:
        from ..output.forecast_report import forecast_page

        return forecast_page(
            self._shown(), self.summary, self._record(), self._saved.settings, self._sources.files
        )

    def _layers(self) -> bytes:
        from ..output.forecast_report import forecast_layers

        return forecast_layers(self._shown())

    def _record(self) -> dict[str, Any]:
        versions = {name: version(name) for name in LIBRARIES}
        return {"forecast": as_values(self._asked), "versions": versions, "summary": self.summary}

    def _bundle(self) -> Bundle:
        has_turns = bool(self._asked.junctions or self._saved.junctions)
        tables = self._tables(has_turns)
        changes = [self.changes.assign(scheme="")]
        for name, scheme in self.schemes.items():
            tables |= {f"_{name}{key}": own for key, own in scheme._tables(has_turns).items()}
            changes.append(scheme.changes.assign(scheme=name))
        return Bundle(
            matrices=self._matrix.to_save,
            tables=tables | {"_changes": pd.concat(changes, ignore_index=True)},
            records={"_links": self._record()},
            sources=self._sources,
            periods=tuple(self.periods),
            description=f"Forecast of '{Path(self._asked.forecast).name}' by '{self._saved.name}'",
        )


def table_suffixes(schemes: list[str], periods: list[str], has_turns: bool) -> list[str]:
    """Of all that a forecast saves."""
    of_each = ["_links", *(f"_{period}_links" for period in periods), *["_turns"] * has_turns]
    starts = ["", *(f"_{scheme}" for scheme in schemes)]
    return ["_changes", *(start + suffix for start in starts for suffix in of_each)]


def _growth(parts: list[Carried], period: str) -> float:
    """The factor on the demand model's trips between zones, in a period or else the day."""
    parts = [part for part in parts if period in ("", part.period)]
    before, after = (
        sum(np.sum(getattr(part, year)) - np.trace(getattr(part, year)) for part in parts)
        for year in ("prior", "forecast")
    )
    return float(after / before) if before else np.nan


def _summary_of(outlook: Outlook) -> dict[str, Any]:
    return outlook._totals | {"changes": outlook.changes["change"].value_counts().to_dict()}
