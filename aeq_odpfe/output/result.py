"""What `estimate` returns."""

from functools import cached_property
from os import PathLike
from typing import cast
from warnings import warn

import pandas as pd

from ..core.arrays import Array
from ..core.limits import refuse_long_path_list
from ..core.runtime import current, running
from ..estimator.calibration import Calibration
from ..estimator.limit_search import LimitsReport
from ..estimator.outcome import Outcome, relative_errors_of_factors
from ..project import Project
from ..project.records import awkward_name
from ..project.save import Bundle, save_bundle
from ..read.inputs import junctions_named
from ..routes.decomposition import equilibrium_paths
from ..routes.loading import routes_of_traffic
from .before_after import BeforeAfter
from .comparison import TABLES, Comparison
from .contributions import contributions_table
from .corridors import (
    RouteFindings,
    corridors_of_route_error,
    corridors_of_time_change,
    route_findings,
    time_changes_by_link,
    with_route_errors,
)
from .flow_tables import paths_table
from .matrix_change import trade_off_table
from .saved_inputs import BaseYear, inputs_table
from .saved_parts import Part, bundle_of, new_cores, run_record
from .summary import estimation_summary, for_json, routes_summary
from .summary_keys import Summary
from .suspects import with_suspects, worst_suspects_first
from .turning_volumes import expected_volumes, turns_table
from .uncertainty import Uncertainty, cross_validated_spread, uncertainty_of
from .warnings import calibration_summary, calibration_warnings, estimation_warnings

OF_AN_ESTIMATE = "suspects", "corridors", "rounds", "trade_off", "time_changes", "contributions"


class PeriodResult(Comparison):
    """One period of an estimate.

    Attributes:
        matrices: Its new matrix, as a zones x zones array for each core.
        zones: The ids of its rows and columns, in the order of its prior.
    """

    def __init__(self, pair: BeforeAfter) -> None:
        super().__init__(pair)
        self.matrices: dict[str, Array] = new_cores(pair)
        self.zones: Array = pair.model.source.order.zones


class Result(Comparison):
    """An estimate: the comparison of the prior with the new matrix, and more.

    Attributes:
        matrices: The new matrix, as a zones x zones array for each core. With periods, their sum.
        zones: The ids of its rows and columns, in the prior's order.
        objective: The value of the GLS objective.
        rounds: The course of the iterated method. It is empty for the decoupled one.
    """

    def __init__(
        self,
        pair: BeforeAfter,
        outcome: Outcome,
        limits: LimitsReport,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__(pair)
        self._calibration = calibration
        self._outcome = outcome
        self._limits = limits
        self._settings = pair.settings
        self._seconds = current().seconds
        self._uncertainty: Uncertainty | None = None
        self.matrices: dict[str, Array] = new_cores(self._pair)
        self.zones: Array = pair.model.source.order.zones
        self.objective: float = outcome.objective
        self.rounds: pd.DataFrame = outcome.rounds
        self.counts = with_suspects(self.counts, pair, outcome)
        self._factor_errors = relative_errors_of_factors(outcome)
        self._routes: RouteFindings | None = None
        if outcome.approach:
            self._routes = route_findings(pair, outcome.approach, outcome.estimate)
            self.links = with_route_errors(
                self.links, pair.model.network, self._routes, periods=slice(None)
            )
            self.counts["expected"] = self._routes.expected_count
        of_estimation = estimation_warnings(pair, outcome, self.counts)
        self.warnings = [*limits.warnings, *self.warnings, *of_estimation]
        self.warnings += calibration_warnings(calibration)

    @property
    def summary(self) -> Summary:
        """The headline figures, as a dict that holds only what JSON can."""
        summary = Summary(method=str(self._settings.method), limits_met=self._limits.are_met)
        is_plain_gls = self._settings.gamma or not self._outcome.approach
        summary["aim"] = "counts" if is_plain_gls else self._settings.aim
        summary["routes"] = None
        if self._routes:
            routes = routes_summary(self._joint, self._outcome, self._routes)
            summary["routes"] = for_json(routes | {"corridors": self.corridors.to_dict("records")})
        summary["calibration"] = None
        if self._calibration:
            of_times = calibration_summary(self._joint, self._outcome.task, self._calibration)
            summary["calibration"] = for_json(of_times)
        summary.update(estimation_summary(self._outcome, self.counts))
        summary.update(super().summary)
        factors = summary["expansion"].items()
        summary["expansion_std"] = {name: of * self._factor_errors[name] for name, of in factors}
        summary["unseen_share"] = self._uncertainty.unseen_share if self._uncertainty else None
        summary["seconds"] = {name: round(spent, 4) for name, spent in self._seconds.items()}
        return summary

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """The rows of `counts` that the other counts contradict, the worst first."""
        return worst_suspects_first(self.counts)

    @cached_property
    def corridors(self) -> pd.DataFrame:
        """The runs of links with the most route error. It is empty where the routes are right."""
        if not (self._routes and self._outcome.weights.route_errors):
            return pd.DataFrame()
        corridors = corridors_of_route_error(self._pair, self._routes)
        is_off_scale = any(warning.code == "off_scale" for warning in self._pair.warnings)
        return corridors[:0] if is_off_scale else corridors  # the scale is the likelier cause

    @cached_property
    def time_changes(self) -> pd.DataFrame:
        """The corridors whose times changed most, each with the road that it competes with. It is
        worked out when first asked for, and is empty without `calibrate_times`."""
        if self._calibration is None:
            return pd.DataFrame()
        with running(self._settings.threads):
            equilibrium = self._outcome.estimate.equilibrium
            return corridors_of_time_change(self._joint, self._calibration, equilibrium)

    @property
    def _changed_times(self) -> pd.DataFrame:
        if self._calibration is None:
            return pd.DataFrame()
        return time_changes_by_link(self._joint, self._calibration, self.time_changes)

    @cached_property
    def trade_off(self) -> pd.DataFrame:
        """Fit and cross-validated error against the share of trips moved, by our own equilibrium.
        It is worked out when first asked for, and is empty for the decoupled method."""
        if not (self._outcome.approach and self._outcome.adjusted):
            return pd.DataFrame()
        with running(self._settings.threads):
            return trade_off_table(self._outcome.approach, self._outcome.adjusted)

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """The observations that did most to change each zone, sector pair and largest mover. It is
        worked out when first asked for, and from then on saved."""
        with running(self._settings.threads):
            return contributions_table(self._pair, self._outcome, self.counts)

    @cached_property
    def path_flows(self) -> pd.DataFrame:
        """One row for each path, with its flow and links. They are listed when first asked for."""
        pair = self._joint
        given = pair.model, pair.cells, self._outcome.estimate.equilibrium
        # The fewest paths would give the links their flows, but not the plate matches theirs.
        lists_all = self._settings.plate_matches is not None and not self._outcome.blocks
        paths = self._outcome.details["paths"] if lists_all else len(pair.cells)
        hops = pair.cells.hops * paths // max(len(pair.cells), 1)
        refuse_long_path_list(paths, hops, pair.spare_bytes)
        with running(self._settings.threads):
            routes = routes_of_traffic(*given) if lists_all else None
            blocks = self._outcome.blocks or equilibrium_paths(*given, routes)
        return paths_table(pair.model, pair.cells, blocks, self._joint.after.demand)

    @property
    def uncertainty(self) -> Uncertainty:
        """Standard errors. They are worked out when first asked for, and from then on saved."""
        if self._uncertainty is None:
            with running(self._settings.threads):
                self._uncertainty = uncertainty_of(self._joint, self._outcome, self._routes)
        return self._uncertainty

    def save(
        self, project: Project | str | PathLike[str], name: str, *, overwrite: bool = False
    ) -> None:
        """Write the matrix, its tables and any calibrated times into a project: all, or none.

        Args:
            project: An open AequilibraE project, or its folder.
            name: That of the matrix. The tables are NAME_links and NAME_counts. With periods, the
                matrices are NAME_am and so on.
            overwrite: Whether to replace an earlier estimate of that name, and calibrated times in
                the same field. Nothing else is ever replaced.
        """
        of_saving = save_bundle(self._bundle(), project, name, overwrite)
        for message in *of_saving.warnings, *awkward_name(name):
            warn(message, stacklevel=2)

    def _all_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._all_tables() | {name: getattr(self, name) for name in OF_AN_ESTIMATE}
        if uncertainty := self.uncertainty if self._settings.uncertainty else self._uncertainty:
            tables |= {"link_errors": uncertainty.links, "zones": uncertainty.trip_ends}
            tables["sites"] = uncertainty.next_sites
        return tables

    def _turns_table(self) -> pd.DataFrame:
        return turns_table(self._joint, self._outcome, self._expected_turns)

    @cached_property
    def _expected_turns(self) -> Array | None:
        if not (self._outcome.approach and self._settings.junctions):
            return None
        junctions = junctions_named(self._joint.model, self._settings.junctions)
        return expected_volumes(junctions, self._outcome.approach)

    def _base_year(self) -> BaseYear:
        assert self._outcome.approach is not None
        pair, approach = self._joint, self._outcome.approach
        with running(self._settings.threads):
            return BaseYear.of(pair, approach, self._expected_turns, self._uncertainty)

    @property
    def _serves_forecasts(self) -> bool:
        """Whether it is the best estimate of the traffic that its inputs allow. If not, or if its
        standard errors would take far more memory than it did, a forecast estimates again."""
        best = self._outcome.true_trips
        if best is None or self._settings.gamma or len(best.linear.blocks) > 1:
            return False
        return bool(self._joint.observations.fitted.all())

    def _bundle(self) -> Bundle:
        uncertainty = self.uncertainty if self._settings.uncertainty else self._uncertainty
        periods = cast(list[PeriodResult], list(self.periods.values()))
        parts = [Part(each._pair, each.matrices, each.links) for each in periods]
        whole = Part(self._joint, self.matrices, self.links)
        others = {"_turns": self.turns, "_times": self.travel_times}
        if "contributions" in vars(self):
            others["_contributions"] = self.contributions
        base_year = self._base_year() if self._serves_forecasts else None
        others["_inputs"] = inputs_table(self._joint, base_year)
        return bundle_of(whole, parts, self.counts, others, self.summary, uncertainty)

    def _of_period(self, number: int) -> "PeriodResult":
        period = PeriodResult(self._joint.of_period(number))
        period.counts = self.counts.loc[period.counts.index].drop(columns="period")
        if self._routes:
            network = self._pair.model.network
            period.links = with_route_errors(
                period.links, network, self._routes, periods=slice(number, number + 1)
            )
        return period

    def _html(self) -> str:
        from .page import Contents, estimate_page  # Plotly is slow to import

        tables = {name: getattr(self, name) for name in (*TABLES, *OF_AN_ESTIMATE)}
        # After the trade-off, which needs the memory, and before the summary, which quotes it.
        uncertainty = self.uncertainty
        return estimate_page(
            contents=Contents(self._pair, self.summary, tables, self._grouped),
            uncertainty=uncertainty,
            real_errors=cross_validated_spread(self._outcome),
            changed_times=self._changed_times,
            record=run_record(self._joint),
        )
