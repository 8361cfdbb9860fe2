"""The class `Comparison`, which `compare` returns and which every `Result` extends."""

from collections.abc import Callable, Collection
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from ..core.errors import Finding
from ..core.files import write_whole
from ..core.runtime import running
from ..project.guard import Guard
from ..read.account import reading_table
from . import matrix_change as measure
from .before_after import BeforeAfter, ClassChange
from .count_fit import (
    GroupedCounts,
    by_screenline,
    fit_by_group,
    fit_table,
    grouped_counts,
    screenlines,
    volume_groups,
    ways_across,
)
from .flow_tables import counts_table, links_table, travel_times_table, turns_table
from .reruns import fingerprints_of_inputs, hash_of
from .summary import comparison_summary, for_json, run_record
from .summary_keys import Summary
from .summary_text import summary_text
from .warnings import assignment_warnings, impossible_speeds, travel_time_warnings
from .workbook import with_whole_assignment, workbook_of


class table(cached_property[pd.DataFrame]):
    """Marks a method as one of a result's tables, which is worked out when first asked for.

    That alone gives the table a sheet in the workbook, and hands it to the report's templates.
    """


class Comparison:
    """Two matrices, judged against the same counts. `print` gives its summary as text.

    With periods, it is of the whole day, and `periods` has each of them.

    Attributes:
        candidates: From `compare`, a column for each matrix and a row for each measure.
        warnings: What the user should know of the inputs and of the run.
    """

    def __init__(self, pair: BeforeAfter) -> None:
        self._joint = pair  # with each period's classes apart
        self._pair = pair = pair.whole_day()
        self._zones = pair.model.network.zones
        self.candidates: pd.DataFrame = pd.DataFrame()
        self.warnings: list[Finding] = [
            *pair.warnings,
            *travel_time_warnings(self.travel_times),
            *impossible_speeds(self._joint),
            *assignment_warnings(pair),
        ]

    @property
    def summary(self) -> Summary:
        """The headline figures, as a dict that holds only what JSON can."""
        summary = comparison_summary(self._joint, self.counts, self.travel_times, self.warnings)
        summary["periods"] = {name: period.summary for name, period in self.periods.items()}
        if len(self.candidates):
            summary["candidates"] = for_json(self.candidates.to_dict())
        return summary

    @cached_property
    def periods(self) -> dict[str, "Comparison"]:
        """By name, each period by itself, with its own counts. It is empty without periods."""
        periods = enumerate(self._joint.model.periods)
        return {period.name: self._of_period(number) for number, period in periods}

    def __str__(self) -> str:
        return summary_text(self.summary)

    @table
    def counts(self) -> pd.DataFrame:
        """One row for each observation, with its modelled value `before` and `after`."""
        return counts_table(self._pair)

    @table
    def links(self) -> pd.DataFrame:
        """One row for each link, with its counts and its flows before and after."""
        return links_table(self._pair, self._of_whole_day)

    @table
    def fit(self) -> pd.DataFrame:
        """RMSE, GEH, slope and R² of the fitted and the held-out counts, by kind and class."""
        return fit_table(self.counts, self._pair.hours)

    @table
    def volume_groups(self) -> pd.DataFrame:
        """%RMSE of the link counts in Florida's groups of daily volume, with its limits."""
        return volume_groups(self._of_whole_day, self._pair.hours[""])

    @table
    def road_types(self) -> pd.DataFrame:
        """Bias, %RMSE and vehicle-distance of the link counts, by link type or by `group_by`."""
        return fit_by_group(self._grouped.counts)

    @table
    def screenlines(self) -> pd.DataFrame:
        """The observed and modelled totals of each screenline, whole and by direction."""
        counts = by_screenline(self._of_whole_day)
        return screenlines(counts, ways_across(counts, self._pair.model))

    @table
    def matrix_change(self) -> pd.DataFrame:
        """TAG's measures of change to cells, trip ends and trip lengths, by class."""
        lengths = measure.trip_length_matrices(self._pair.model, self._pair.cells)
        return self._by_class(
            lambda of: measure.matrix_change(of.before, of.after, lengths[of.number])
        )

    @table
    def sector_change(self) -> pd.DataFrame:
        """The trips between each pair of sectors. It is empty unless `sectors` was given."""
        sectors = self._pair.sectors
        if not sectors:
            return pd.DataFrame()
        return self._by_class(lambda of: measure.sector_change(of.before, of.after, sectors))

    @table
    def largest_movers(self) -> pd.DataFrame:
        """The cells that changed by most trips."""
        return self._by_class(lambda of: measure.largest_movers(of.before, of.after, self._zones))

    @table
    def turns(self) -> pd.DataFrame:
        """The volume of every turn at `junctions`. It is worked out when first asked for."""
        settings = self._joint.settings
        if not settings.junctions:
            return pd.DataFrame()
        with running(settings.threads):
            return self._turns_table()

    @table
    def travel_times(self) -> pd.DataFrame:
        """One row for each observed time, with the modelled one `before` and `after`."""
        return travel_times_table(self._joint)

    @table
    def trip_end_change(self) -> pd.DataFrame:
        """The production and the attraction of each zone, before and after."""
        return self._by_class(lambda of: measure.trip_end_change(of.before, of.after, self._zones))

    @table
    def reading(self) -> pd.DataFrame:
        """How each observation came from the rows of its file, and why other rows were left out."""
        return reading_table(self._pair.accounts, self._pair.model)

    def report(self, file: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the report, as one HTML file that opens offline.

        Args:
            file: Where to write it.
            overwrite: Whether to replace a file that is there.
        """
        Guard(self._pair.model.source.folder, self._pair.sources).check_file(Path(file), overwrite)
        write_whole({Path(file): self._html().encode()})

    def workbook(self, file: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write every table as a workbook, with its units, the settings and the inputs' hashes.

        Args:
            file: Where to write it, as .xlsx.
            overwrite: Whether to replace a file that is there.
        """
        Guard(self._pair.model.source.folder, self._pair.sources).check_file(Path(file), overwrite)
        write_whole({Path(file): self._workbook()})

    def _tables(self, but: Collection[str] = ()) -> dict[str, pd.DataFrame]:
        """Return every `table` by its name, in the order in which the classes define them."""
        members = [each for cls in type(self).__mro__[::-1] for each in vars(cls).items()]
        names = [name for name, member in members if isinstance(member, table)]
        return {name: getattr(self, name) for name in names if name not in but}

    def _html(self) -> str:
        from .page import Report  # Plotly is slow to import

        return Report(self._pair, self.summary, self._tables(but=["reading"]), self._grouped).html()

    def _workbook(self) -> bytes:
        """Return the workbook of all tables, with the record that lets a reviewer check the run."""
        pair = self._joint
        tables = {"candidates": self.candidates.reset_index(allow_duplicates=True)} | self._tables()
        for name, period in self.periods.items():
            tables |= {f"{name}_links": period.links, f"{name}_fit": period.fit}
        record = {"summary": self.summary, **run_record(pair)}
        record["settings"] = with_whole_assignment(record["settings"])
        record["fingerprints"] = fingerprints_of_inputs(pair)
        record["fingerprints"]["new trips"] = hash_of(pair.after.matrices)
        return workbook_of(tables, record, pair.sources.files, pair.settings)

    def _of_period(self, number: int) -> "Comparison":
        return Comparison(self._joint.of_period(number))

    @property
    def _of_whole_day(self) -> pd.DataFrame:
        """The counts that cover all periods, which are all counts if there are no periods."""
        return self.counts[self._pair.observations["period"] == ""]

    @cached_property
    def _grouped(self) -> GroupedCounts:
        return grouped_counts(self._pair, self.counts)

    def _turns_table(self) -> pd.DataFrame:
        return turns_table(self._joint)

    @property
    def _changed_times(self) -> pd.DataFrame:
        """The change in each link's time, for maps. Only a calibrated estimate has any."""
        return pd.DataFrame()

    def _by_class(self, table_of: Callable[[ClassChange], pd.DataFrame]) -> pd.DataFrame:
        """Return the tables of all estimated classes one under another, with a column `class`."""
        parts = {change.core: table_of(change) for change in self._pair.changes}
        return pd.concat(parts, names=["class", None]).reset_index("class").reset_index(drop=True)

    def _layers(self, links: pd.DataFrame) -> bytes:
        """Return the GeoPackage of map layers. `links` is the table of links as it is saved."""
        from .layers import layers_of, with_period

        ends = self.trip_end_change
        for name, period in self.periods.items():
            links = with_period(links, period.links, name, key="link_id")
            by_zone = period.trip_end_change.drop(columns=["class", "percent"]).groupby("zone")
            ends = with_period(ends, by_zone.sum().reset_index(), name, key="zone")
        return layers_of(self._pair, links, self.counts, ends, self.turns, self._changed_times)
