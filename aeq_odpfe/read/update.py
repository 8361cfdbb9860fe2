"""Going on from a saved estimate with newer counts: its settings, its prior and its older counts.

An update starts from the first prior every time, and never from last year's matrix, which would
drift further each year. What it keeps of the earlier years is their counts.
"""

import re
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, InputError, first_few, refusal
from ..core.network import Model, Sectors
from ..core.option_types import DATA_FRAME, as_flag, storable
from ..core.options import OBSERVATIONS, Settings
from ..core.validation import OF_A_PRIOR
from ..estimator.yearly_growth import Growth, growth_at_stations
from ..project.assignment import folder_and_time_field
from ..project.folder import read_table
from ..project.guard import SUFFIXES
from ..project.matrix import Matrix, as_demand
from ..project.records import parts_of_another_run, saved_estimates, stored_links, stored_record
from ..project.time_fields import lost_times
from .archive import COUNT_COLUMNS, Archive, as_entry
from .entries import Entry, Sum
from .network_and_prior import read_matrices
from .observations import entries_of, read_observations

# The options that belong to one run, or to its own observations.
OF_ONE_RUN = {"project", "scenario", "name", "overwrite", "update", "calibrate_times"}
OF_ONE_RUN |= {*SUFFIXES, *OBSERVATIONS, "travel_times", "expand", "max_time_change"}
# Of a count, beside the growth of all. Cleveland's 179 stations drifted apart by 16% in five years,
# which leaves this much a year if each count errs by 8%.
YEARLY_DRIFT = 0.05


def inherited_options(folder: Path, name: str, given: Set[str]) -> dict[str, Any]:
    """Return the options that an update takes from the estimate `name`, unless they are `given`."""
    record = stored_record(folder, name)
    left_out = {*OF_ONE_RUN, *given}
    if "zone_data" in given:
        left_out |= set(OF_A_PRIOR)
    if "matrix" in given:
        left_out.add("zone_data")
    if given & {"zero_is_missing", "zero_is_count"}:
        left_out |= {"zero_is_missing", "zero_is_count"}
    options = {key: value for key, value in record["settings"].items() if key not in left_out}
    if options.get("hold_out") == "marked":
        del options["hold_out"]

    findings = Findings(list(parts_of_another_run(folder, name, record)))
    for key, value in options.items():
        is_of_a_year = key in ("where", "columns") and re.search(r"(19|20)\d\d", str(value))
        if is_of_a_year or DATA_FRAME in str(value):
            had = f"{value}, which is of its own year" if is_of_a_year else "a data frame"
            fault = f"For {as_flag(key)}, '{name}' had {had}. Give that option again."
            findings.refuse("option_needed", fault, ids=[key])
    # New times are calibrated from the coded ones, or their limit would widen every year.
    calibration = record["summary"].get("calibration")
    if calibration and not given & {"calibrate_times", "time_field"}:
        findings.errors += lost_times(folder, name, record)
        fields = calibration["fields"]
        if periods := options.get("periods"):
            by_period = zip(periods, fields * len(periods), strict=False)
            options["periods"] = [period | {"time_field": field} for period, field in by_period]
            options.pop("time_field", None)
        else:
            options["time_field"] = fields[0]
    findings.stop_on_errors()
    return options


def inherited_beside(assignments: list[Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that an update from Python takes from its estimate. The `assignments`
    describe the model, and have to be on that estimate's times."""
    folders, fields = zip(*map(folder_and_time_field, assignments), strict=True)
    if not folders[0]:
        raise refusal("project_needed", "An update needs the assignment's project to be open.")
    options = inherited_options(folders[0], given["update"], given.keys() - {"periods"})
    of_all = options.get("time_field", Settings.time_field)
    then = {period.get("time_field", of_all) for period in options.get("periods", [{}])}
    if then != set(fields) and "calibrate_times" not in given:
        raise refusal(
            "update_of_other_times",
            f"'{given['update']}' has its times in {first_few(sorted(then))}. Make that the "
            "assignment's time field, or give calibrate_times to fit them anew.",
        )
    return options


def refuse_own_estimate(model: Model, findings: Findings) -> None:
    """Refuse a prior that is one of the project's estimates, under its own name or as a copy."""
    folder = model.source.folder
    if not folder or any(users.background for users in model.classes):
        return
    total = sum(prior.sum() for prior in model.priors)
    for name, record in saved_estimates(folder).items():
        summaries = {name: record["summary"]}
        summaries |= {
            f"{name}_{of}": own for of, own in record["summary"].get("periods", {}).items()
        }
        for matrix, summary in summaries.items():
            has_its_trips = np.isclose(summary["trips"]["after"], total, rtol=1e-9)
            has_its_priors = np.isclose(summary["trips"]["before"], total, rtol=1e-9)
            is_its_file = folder / "matrices" / f"{matrix}.omx" in model.source.files
            if is_its_file or (has_its_trips and not has_its_priors):
                findings.ask(
                    "estimate_as_prior",
                    f"The prior is the estimate '{name}'. Adjusted again, it would drift further "
                    f"each time, and pass counts that it has seen as a test. Give --update {name} "
                    "in its place, which goes on from its first prior with the newer counts.",
                    ids=[name],
                )
                return


@dataclass(frozen=True)
class Earlier:
    """The estimate that an update goes on from, as the project holds it."""

    name: str
    folder: Path
    record: dict[str, Any]
    archive: Archive | None
    counts: pd.DataFrame  # its saved table, with a row for each of its entries

    @classmethod
    def read(cls, folder: Path, name: str) -> "Earlier":
        """Read the saved estimate of this name."""
        record = stored_record(folder, name)
        counts = read_table(folder, f"{name}_counts")
        return cls(name, folder, record, Archive.saved_with(folder, name), counts)

    def priors(self, settings: Settings) -> list[Matrix]:
        """Return the priors that were saved with it, if the update is to have the same."""
        is_same = storable(settings.matrix) == self.record["settings"].get("matrix")
        return (
            self.archive.priors if self.archive and is_same and settings.zone_data is None else []
        )

    def has_same_prior(self, model: Model) -> bool:
        """Return whether the model's prior has the trips that this estimate started from."""
        summary = self.record["summary"]
        factors = [summary.get("prior_factors", {}).get(label, 1) for label in model.labels]
        totals = np.sum(model.priors, axis=(1, 2))
        return np.isclose([totals.sum(), totals @ factors], summary["trips"]["before"]).any().item()

    def observations(
        self, model: Model, sectors: Sectors | None, findings: Findings
    ) -> dict[Entry, int]:
        """Return its entries on today's model, each with its age in years from the next on."""
        cores = [users.core.removeprefix(f"{users.name}_") for users in model.classes]
        text = self.archive.text if self.archive else {}
        has_same_classes = len(text.get("cores", cores)) == 1 == len(cores)
        has_same_classes |= text.get("cores", cores) == cores
        periods = [period.name for period in model.periods]
        if not has_same_classes or periods != list(self.record["summary"].get("periods", ())):
            raise refusal(
                "update_of_other_model",
                f"'{self.name}' has other classes or periods, so its counts do not fit this run. "
                "Leave those options out, or estimate anew without --update.",
            )
        if not self.archive:
            return dict.fromkeys(self._from_table_of_counts(model), 1)

        areas = [model.network.zones.tolist(), sectors and sectors.of_zone.tolist()]
        has_same_areas = areas == [text["zones"], (text["sectors"] or {}).get("of_zone")]
        ages = text.get("ages") or [0] * len(text["entries"])
        entries, lost = {}, []
        for record, age in zip(text["entries"], ages, strict=True):
            try:
                entry = as_entry(record, model.network)
            except KeyError:  # the network has no such link now
                entry = None
            if entry and (has_same_areas or entry.sums in (Sum.ARCS, Sum.TURNS)):
                entries[entry] = age + 1
            else:
                lost.append(record["entry"]["site"])
        if lost:
            findings.warn(
                "older_counts_lost",
                f"These observations of '{self.name}' are left out, as their links, zones or "
                f"sectors have changed: {first_few(lost)}.",
                ids=lost,
            )
        return entries

    def _from_table_of_counts(self, model: Model) -> list[Entry]:
        """Return the entries of an estimate from a release that saved no archive."""
        if not (self.counts["link_id"].notna() & (self.counts["kind"] == "link")).all():
            raise refusal(
                "observations_lost",
                f"'{self.name}' was saved by an earlier release, which kept only link counts. "
                f"`aeq-odpfe settings PROJECT {self.name}` prints its settings. Estimate again "
                "with that as --config, and then update.",
            )
        plain = Settings(counts=(self.counts.filter(COUNT_COLUMNS.split()),), units="vehicles")
        accounts = read_observations(model, plain, None, findings := Findings(is_answered=True))
        if findings.errors:
            raise InputError(*findings.as_error().within(f"The counts of '{self.name}'"))
        return entries_of(accounts)


@dataclass(frozen=True)
class Update:
    """How the observations of an update came together, and what the estimate before it had."""

    parent: str
    entries: list[Entry]  # the new ones, and then the older ones that stay
    ages: Array  # by entry, in years
    is_first_count: Array  # by entry: whether it is new, and replaces no count of the same traffic
    recounted: int  # stations
    growth: Growth  # of the traffic in this year
    is_grown: bool  # whether the older entries have that growth yet
    trips: float  # the parent's
    matrices: list[Array] | None  # the parent's by class, if it had the same zones
    links: pd.DataFrame  # the parent's

    @classmethod
    def of(
        cls,
        earlier: Earlier,
        older: dict[Entry, int],
        new: list[Entry],
        model: Model,
        settings: Settings,
        findings: Findings,
    ) -> "Update":
        """Return the `new` entries together with the `older` ones that they do not replace."""
        places = {place for entry in new for place in _places(entry)}
        replaced = [entry for entry in older if places & _places(entry)]
        kept = [entry for entry in older if not places & _places(entry)]
        _hold_out_unseen(earlier, list(older), new, settings, findings)
        counted = {_traffic_counted(entry): entry.count for entry in new if _shows_growth(entry)}
        twice = [old for old in replaced if _shows_growth(old) and _traffic_counted(old) in counted]
        pairs = [(old.station_or_site, old.count, counted[_traffic_counted(old)]) for old in twice]
        again = set(map(_traffic_counted, twice))
        is_first = [_shows_growth(entry) and _traffic_counted(entry) not in again for entry in new]

        # They were checked when they were new.
        as_they_are = replace(settings, count_factor=1.0, zero_is_count=True)
        source = f"the counts of '{earlier.name}', row "
        stay = [replace(of, settings=as_they_are, source=f"{source}{of.row + 1}") for of in kept]
        return cls(
            parent=earlier.name,
            entries=new + stay,
            ages=np.array([0] * len(new) + [older[entry] for entry in kept]),
            is_first_count=np.array(is_first + [False] * len(kept)),
            recounted=len({entry.station_or_site for entry in replaced}),
            growth=growth_at_stations(pd.DataFrame(pairs, columns=["station", "then", "now"])),
            is_grown=not kept,
            trips=earlier.record["summary"]["trips"]["after"],
            matrices=_matrices_of(earlier, model),
            links=stored_links(earlier.folder, earlier.name).set_index("link_id"),
        )

    @property
    def grows(self) -> Array:
        """Return by entry whether it is an older number of vehicles or trips, and no bound."""
        return (self.ages > 0) & list(map(_is_volume, self.entries))

    def grown(self, growth: Growth) -> "Update":
        """Return the update with its older counts brought to this year, and so less sure."""
        factor, _ = growth.estimate()

        def aged(entry: Entry) -> Entry:
            error = factor * np.hypot(entry.guess_error, YEARLY_DRIFT * entry.count)
            scaled = {name: factor * getattr(entry, name) for name in ("count", "std", "record")}
            return replace(entry, **scaled, guess_error=error)

        pairs = zip(self.entries, self.grows, strict=True)
        entries = [aged(entry) if grows else entry for entry, grows in pairs]
        return replace(self, entries=entries, growth=growth, is_grown=True)


def _is_volume(entry: Entry) -> bool:
    return not entry.sign and entry.sums is not Sum.LENGTH_SHARES


def _shows_growth(entry: Entry) -> bool:
    """Return whether an entry may be compared with another year's to measure the growth. A sample
    has no scale, and what is held out must play no part in the estimate."""
    return _is_volume(entry) and not entry.record and not entry.is_held_out


def _places(entry: Entry) -> set[tuple[Any, ...]]:
    """Return what ties an entry to those of other years: its station, and the road that it counts,
    since a station may get a new name. A sample has one factor, so it stays or goes as a whole."""
    places = {(entry.kind, entry.station_or_site), (entry.sums, frozenset(entry.terms))}
    if entry.kind == "link":  # of which a count of both directions has two
        places |= {("arc", arc) for arc in entry.terms}
    return places | ({("sample", entry.table)} if entry.record else set())


def _traffic_counted(entry: Entry) -> tuple[Any, ...]:
    """Return a key that is the same for two entries that count just the same traffic."""
    return entry.sums, frozenset(entry.terms), tuple(entry.weights), entry.in_pce


def _hold_out_unseen(
    earlier: Earlier, older: list[Entry], new: list[Entry], settings: Settings, findings: Findings
) -> None:
    """Settle which entries are held out. A station that was fitted before never is, and one that
    was held out stays so, unless the user asks for none."""
    was_held = set(earlier.counts.loc[earlier.counts["held_out"].astype(bool), "station"])
    for entry in older:
        entry.is_held_out = entry.station_or_site in was_held and settings.hold_out != "none"
    seen = {place for entry in older if not entry.is_held_out for place in _places(entry)}
    held = {place for entry in older if entry.is_held_out for place in _places(entry)}
    fitted = {entry.station_or_site for entry in new if seen & _places(entry)}
    unseen = {entry.station_or_site for entry in new if entry.is_held_out or held & _places(entry)}
    for entry in new:
        entry.is_held_out = entry.station_or_site in unseen - fitted
    if marked := sorted(fitted & {entry.station_or_site for entry in new if entry.held_out}):
        findings.warn(
            "fitted_before",
            f"'{earlier.name}' fitted the stations {first_few(marked)}, so they are no fair test. "
            "They are fitted again, and not held out.",
            ids=marked,
        )


def _matrices_of(earlier: Earlier, model: Model) -> list[Array] | None:
    """Return the earlier estimate's matrix by class, or None if it is gone or has other zones."""
    try:
        matrices = read_matrices(model, earlier.name, Settings(), may_share=False)
        return [as_demand(of, model.network.zones, earlier.name, None) for of in matrices]
    except InputError:
        return None
