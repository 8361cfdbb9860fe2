"""The class `Result`, which `estimate` returns, and what is saved of it."""

from collections.abc import Collection
from functools import cached_property
from os import PathLike
from typing import cast
from warnings import warn

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.limits import refuse_long_path_list
from ..core.network import AB, BA, Model
from ..core.runtime import current, running
from ..estimator.calibration import Calibration
from ..estimator.limit_search import LimitsReport
from ..estimator.outcome import Outcome, relative_errors_of_factors
from ..estimator.parameters import DemandParameters
from ..project import Project
from ..project.records import GRAVITY_FILE, awkward_name
from ..project.save import Bundle, SavedMatrix, gravity_file, save_bundle
from ..project.time_fields import time_fields
from ..read.inputs import Inputs, junctions_named
from ..routes.decomposition import equilibrium_paths
from ..routes.loading import routes_of_traffic
from .before_after import BeforeAfter
from .columns import PARAMETERS
from .comparison import Comparison, table
from .corridors import (
    RouteFindings,
    corridors_of_route_error,
    corridors_of_time_change,
    route_findings,
    time_changes_by_link,
)
from .count_fit import headline_counts, with_suspects, worst_suspects_first
from .flow_tables import by_link, class_columns, expected_volumes, paths_table, turns_table
from .matrix_change import contributions_table, trade_off_table
from .reruns import MODEL_KEY, RECORD_KEY, fingerprints_of_inputs, record_entry
from .saved_inputs import BaseYear, inputs_table
from .standard_errors import StandardErrors, standard_errors
from .summary import (
    calibration_summary,
    estimation_summary,
    for_json,
    routes_summary,
    run_record,
    update_summary,
)
from .summary_keys import Summary
from .uncertainty import Uncertainty, cross_validated_spread, uncertainty_of
from .warnings import calibration_warnings, estimation_warnings


class PeriodResult(Comparison):
    """One period of an estimate.

    Attributes:
        matrices: Its new matrix, as a zones x zones array for each core.
        zones: The ids of its rows and columns, in the order of its prior.
    """

    def __init__(self, pair: BeforeAfter) -> None:
        super().__init__(pair)
        self.matrices: dict[str, Array] = _new_cores(pair)
        self.zones: Array = pair.model.source.order.zones


class Result(Comparison):
    """An estimate: the comparison of the prior with the new matrix, and more.

    Attributes:
        matrices: The new matrix, as a zones x zones array for each core. With periods, their sum.
        zones: The ids of its rows and columns, in the prior's order.
        objective: The value of the GLS objective.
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
        self._errors: StandardErrors | None = None
        self.matrices: dict[str, Array] = _new_cores(self._pair)
        self.zones: Array = pair.model.source.order.zones
        self.objective: float = outcome.objective
        self.counts = with_suspects(self.counts, pair, outcome)
        if pair.update:
            self.counts["age"] = pair.update.ages
        self._factor_errors = relative_errors_of_factors(outcome)
        self._routes: RouteFindings | None = None
        if outcome.approach:
            self._routes = route_findings(pair, outcome.approach, outcome.estimate)
            self.counts["expected"] = self._routes.expected_count
        self.links = self._with_route_errors(self.links, periods=slice(None))
        self.warnings = [*limits.warnings, *self.warnings]
        self.warnings += estimation_warnings(pair, outcome, self.counts)
        self.warnings += calibration_warnings(calibration)

    @property
    def summary(self) -> Summary:
        """The headline figures, as a dict that holds only what JSON can."""
        outcome = self._outcome
        routes = calibration = None
        if self._routes:
            routes = routes_summary(self.counts, outcome, self._routes, self.corridors)
        if self._calibration:
            calibration = calibration_summary(
                self._joint, self.counts, outcome.task, self._calibration
            )
        is_plain_gls = self._settings.gamma or not outcome.approach
        summary = Summary(method=str(self._settings.method), limits_met=self._limits.are_met)
        summary["aim"] = "counts" if is_plain_gls else self._settings.aim
        summary["routes"] = for_json(routes)
        summary["calibration"] = for_json(calibration)
        update, gravity = self._joint.update, self._joint.gravity
        summary["update"] = for_json(update and update_summary(self._joint, update))
        summary["land_use"] = gravity.zones.columns if gravity else None
        summary["parameters"] = None
        if "parameters" in vars(self):
            overall = self.parameters[self.parameters["parameter"].isin(PARAMETERS)]
            summary["parameters"] = for_json(overall.to_dict("records"))
        summary.update(estimation_summary(outcome, self.counts))
        summary.update(super().summary)
        factors = summary["expansion"].items()
        summary["expansion_std"] = {name: of * self._factor_errors[name] for name, of in factors}
        summary["unseen_share"] = self._uncertainty.unseen_share if self._uncertainty else None
        summary["seconds"] = {name: round(spent, 4) for name, spent in self._seconds.items()}
        return summary

    @table
    def suspects(self) -> pd.DataFrame:
        """The rows of `counts` that the other counts contradict, the worst first."""
        return worst_suspects_first(self.counts)

    @table
    def corridors(self) -> pd.DataFrame:
        """The runs of links with the most route error. It is empty where the routes are right."""
        if not (self._routes and self._outcome.weights.route_errors):
            return pd.DataFrame()
        corridors = corridors_of_route_error(self._pair, self._routes)
        is_off_scale = any(warning.code == "off_scale" for warning in self._pair.warnings)
        return corridors[:0] if is_off_scale else corridors  # the scale is the likelier cause

    @table
    def since_parent(self) -> pd.DataFrame:
        """The traffic on each link by the estimate that was updated and by this one, with the
        largest change first. It is empty without `update`."""
        if not (update := self._joint.update):
            return pd.DataFrame()
        years = {"parent_flow": update.links, "flow": self.links.set_index("link_id")}
        is_expected = all("expected_flow_ab" in links for links in years.values())
        flow = "expected_flow" if is_expected else "adjusted_flow"
        both_ways = [f"{flow}_ab", f"{flow}_ba"]
        flows = pd.DataFrame({name: links[both_ways].sum(axis=1) for name, links in years.items()})
        flows["change"] = flows["flow"].sub(flows["parent_flow"], fill_value=0)
        return flows.sort_values("change", key=abs, ascending=False).reset_index()

    @table
    def rounds(self) -> pd.DataFrame:
        """The course of the iterated method. It is empty for the decoupled one."""
        return self._outcome.rounds

    @table
    def trade_off(self) -> pd.DataFrame:
        """Fit and cross-validated error against the share of trips moved, by our own equilibrium.
        It is worked out when first asked for, and is empty for the decoupled method."""
        approach, this_run = self._outcome.approach, self._outcome.adjusted
        if not (approach and this_run):
            return pd.DataFrame()
        fitted = headline_counts(self.counts)["fitted"]
        with running(self._settings.threads):
            return trade_off_table(approach, this_run, self._joint, fitted)

    @table
    def time_changes(self) -> pd.DataFrame:
        """The corridors whose times changed most, each with the road that it competes with. It is
        worked out when first asked for, and is empty without `calibrate_times`."""
        if self._calibration is None:
            return pd.DataFrame()
        with running(self._settings.threads):
            equilibrium = self._outcome.estimate.equilibrium
            return corridors_of_time_change(self._joint, self._calibration, equilibrium)

    @table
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
                self._errors = standard_errors(self._outcome, self._parameters, is_thorough=True)
                given = self._joint, self._outcome, self._routes, self._errors
                self._uncertainty = uncertainty_of(*given)
        return self._uncertainty

    @table
    def parameters(self) -> pd.DataFrame:
        """What the counts tell of the demand model, by the true trips, with standard errors. It is
        worked out when first asked for."""
        with running(self._settings.threads):
            errors = self._standard_errors
            rows = self._parameters.table(errors.parameters if errors else np.nan)
        classes = class_columns(self._joint.model, rows.pop("class").to_numpy(int))
        return pd.DataFrame(classes).join(rows)

    @cached_property
    def _parameters(self) -> DemandParameters:
        pair = self._joint
        true_trips = (self._outcome.true_trips or self._outcome).estimate.demand
        return DemandParameters.of(pair.model, pair.cells, true_trips, pair.sectors, pair.gravity)

    @property
    def _standard_errors(self) -> StandardErrors | None:
        """Those behind `uncertainty` if that is wanted, and else from fewer draws. They are None if
        even those would take far more memory than the estimate did."""
        if not (self._wanted_uncertainty or self._errors) and len(self._outcome.linear.blocks) == 1:
            self._errors = standard_errors(self._outcome, self._parameters, is_thorough=False)
        return self._errors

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

    def _tables(self, but: Collection[str] = ()) -> dict[str, pd.DataFrame]:
        tables = super()._tables(but)
        if uncertainty := self._wanted_uncertainty:
            tables |= {"link_errors": uncertainty.links, "zones": uncertainty.trip_ends}
            tables["sites"] = uncertainty.next_sites
        return tables

    @property
    def _wanted_uncertainty(self) -> Uncertainty | None:
        """The standard errors, if the settings ask for them or they have been worked out anyway."""
        return self.uncertainty if self._settings.uncertainty else self._uncertainty

    def _html(self) -> str:
        from .page import Report  # Plotly is slow to import

        tables = self._tables(but=["reading", "parameters"])
        # After the trade-off, which needs the memory, and before all that quotes its errors.
        uncertainty = self.uncertainty
        tables["parameters"] = self.parameters
        report = Report(self._pair, self.summary, tables, self._grouped)
        real_errors = cross_validated_spread(self._outcome)
        report.add_estimate(uncertainty, real_errors, self._changed_times, run_record(self._joint))
        return report.html()

    @property
    def _changed_times(self) -> pd.DataFrame:
        if self._calibration is None:
            return pd.DataFrame()
        return time_changes_by_link(self._joint, self._calibration, self.time_changes)

    def _turns_table(self) -> pd.DataFrame:
        return turns_table(self._joint, self._outcome, self._expected_turns)

    @cached_property
    def _expected_turns(self) -> Array | None:
        """The best estimate of the real turning volumes at the named junctions, as classes x
        movements. It is None without junctions, and for the decoupled method."""
        if not (self._outcome.approach and self._settings.junctions):
            return None
        junctions = junctions_named(self._joint.model, self._settings.junctions)
        return expected_volumes(junctions, self._outcome.approach)

    def _base_year(self) -> BaseYear:
        """Return the best estimate of today's traffic, from which a forecast starts."""
        assert self._outcome.approach is not None
        pair, approach = self._joint, self._outcome.approach
        with running(self._settings.threads):
            errors = self._standard_errors
            errors = errors or standard_errors(self._outcome, self._parameters, is_thorough=False)
            return BaseYear.of(pair, approach, self._expected_turns, errors.arcs)

    @property
    def _serves_forecasts(self) -> bool:
        """Whether this is the best estimate of the traffic that its inputs allow, so that a
        forecast can start from it. If it is not, or if its standard errors would take far more
        memory than it did, a forecast estimates again."""
        best = self._outcome.true_trips
        if best is None or self._settings.gamma or len(best.linear.blocks) > 1:
            return False
        return bool(self._joint.observations.fitted.all())

    def _bundle(self) -> Bundle:
        """Return all that is saved, by the suffix to the estimate's name. Each period has its own
        matrices and table of links, and the other tables cover all periods."""
        pair, uncertainty = self._joint, self._wanted_uncertainty
        optional = {"_turns": self.turns, "_times": self.travel_times}
        optional["_parameters"] = self.parameters
        if "contributions" in vars(self):
            optional["_contributions"] = self.contributions
        base_year = self._base_year() if self._serves_forecasts else None
        optional["_inputs"] = inputs_table(pair, base_year)

        matrices = {}
        tables = {"_links": _with_errors(self.links, uncertainty, "std"), "_counts": self.counts}
        records = {"_links": run_record(pair) | {"summary": self.summary}}
        records["_links"][MODEL_KEY] = fingerprints_of_inputs(pair)
        parts = {f"_{name}": period for name, period in self.periods.items()} or {"": self}
        for number, (suffix, part) in enumerate(parts.items()):
            order = part._pair.model.source.order
            matrices[suffix] = SavedMatrix(cast(PeriodResult, part).matrices, order)
            if uncertainty:
                cells = uncertainty.cells.iloc[pair.cells.of_classes(pair.model.classes_of(number))]
                matrices[f"{suffix}_std"] = SavedMatrix(_error_cores(part._pair, cells), order)
            if suffix:
                tables[f"{suffix}_links"] = _with_errors(part.links, uncertainty, f"std{suffix}")
            entry = record_entry(pair.model.network, part._pair.before.assigned)
            records.setdefault(f"{suffix}_links", {})[RECORD_KEY] = entry
        files = {}
        if gravity := pair.gravity:
            order = pair.model.source.order
            matrices["_prior"] = SavedMatrix(_by_core(pair.model, pair.model.priors), order)
            matrices["_impedance"] = SavedMatrix(
                {"cost": order.as_stored(gravity.impedance)}, order
            )
            files[GRAVITY_FILE] = gravity_file(beta=gravity.figures()["deterrence", ""])
        tables |= {suffix: rows for suffix, rows in optional.items() if len(rows)}
        if uncertainty:
            tables |= {"_zones": uncertainty.trip_ends, "_sites": uncertainty.next_sites}
        return Bundle(
            matrices=matrices,
            tables=tables,
            records=records,
            sources=pair.sources,
            periods=tuple(self.periods),
            files=files,
            time_fields=time_fields(pair.model, pair.settings, pair.after.time_factor),
        )

    def _of_period(self, number: int) -> PeriodResult:
        period = PeriodResult(self._joint.of_period(number))
        period.links = self._with_route_errors(period.links, periods=slice(number, number + 1))
        period.counts = self.counts.loc[period.counts.index].drop(columns="period")
        return period

    def _with_route_errors(self, links: pd.DataFrame, periods: slice) -> pd.DataFrame:
        """Return the table of links with each link's route error and expected flow, summed over
        the given periods. Only the iterated method has those."""
        if routes := self._routes:
            by_arc = {"route_error": routes.error, "expected_flow": routes.expected_flow}
            for name, values in by_arc.items():
                columns = by_link(self._pair.model.network, values[periods].sum(axis=0))
                links = links.join(columns.add_prefix(f"{name}_"), on="link_id")
        return links


def _new_cores(pair: BeforeAfter) -> dict[str, Array]:
    """Return each core of the new matrix, in the prior's order of zones."""
    model = pair.model
    return _by_core(model, pair.after.matrices) | model.source.other_cores


def _with_errors(links: pd.DataFrame, uncertainty: Uncertainty | None, column: str) -> pd.DataFrame:
    """Return the table of links with `std_ab` and `std_ba`, if standard errors were worked out.
    `column` names those of the day or of one period in the uncertainty's table of links."""
    if uncertainty is None:
        return links
    std = uncertainty.links.pivot(index="link_id", columns="direction", values=column)
    std = std.reindex(columns=[AB, BA]).fillna(0.0).set_axis(["std_ab", "std_ba"], axis=1)
    of_routes = links.filter(regex="^(route_error|expected_flow)_")  # these come last
    return links.drop(columns=list(of_routes)).join(std, on="link_id").join(of_routes)


def _error_cores(inputs: Inputs, cells: pd.DataFrame) -> dict[str, Array]:
    """Return the cores of the matrix of standard errors. Each class has its standard errors under
    the name of its core, and as CORE_seen the share of each cell that passes a count."""
    model = inputs.model
    cores: dict[str, Array] = {}
    for column, suffix in ("std", ""), ("seen", "_seen"):
        values = cells[column].to_numpy()
        matrices = [inputs.cells.as_matrix(values, number) for number in range(len(model.classes))]
        cores |= {core + suffix: matrix for core, matrix in _by_core(model, matrices).items()}
    return cores


def _by_core(model: Model, matrices: list[Array]) -> dict[str, Array]:
    """Return each class's matrix by the name of its core, in the prior's order of zones."""
    return {
        users.core: model.source.order.as_stored(matrix)
        for users, matrix in zip(model.classes, matrices, strict=True)
    }
