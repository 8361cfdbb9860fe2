"""An estimate: the new matrix, and all that is known about it."""

import platform
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .comparison import Comparison, plain
from .config import absolute
from .errors import some
from .inputs import Inputs
from .limits import refuse_long_path_list
from .methods.linear_model import route_sensitivity
from .methods.outcome import Outcome
from .methods.uncertainty import standard_errors
from .model import Array
from .paths.decomposition import equilibrium_paths
from .paths.traffic import Assigned
from .project.earlier import RECORD_KEY, record_entry
from .project.read import in_prior_order
from .project.save import Bundle, save_bundle
from .report.statistics import percent_rmse
from .report.suspects import diagnose
from .report.tables import by_link, paths_table
from .report.trade_off import trade_off_table
from .runtime import current, running
from .settings import as_values
from .weights.choice import NETWORK_IS_WRONG
from .weights.kinds import EACH_CELL, EACH_TRIP, NETWORK, UNUSED

LEAST_COVERAGE = 0.9


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors of the estimate, and what no count sees."""

    cells: pd.DataFrame
    trip_ends: pd.DataFrame
    links: pd.DataFrame
    next_sites: pd.DataFrame
    unseen_share: float


class Result(Comparison):
    """What `estimate` returns: the comparison of the prior with the new matrix, and more."""

    def __init__(self, inputs: Inputs, outcome: Outcome, before: Assigned, after: Assigned) -> None:
        priors = [users.prior for users in inputs.model.classes]
        super().__init__(inputs, inputs.cells.place(outcome.estimate.demand, priors), before, after)
        model, observed, weights = inputs.model, inputs.observations, outcome.weights
        self._outcome, self._seconds = outcome, current().seconds
        self.objective, self.rounds = outcome.objective, outcome.rounds
        self.zones = model.source.zones
        new = {
            c.core: in_prior_order(model, m)
            for c, m in zip(model.classes, self._after, strict=True)
        }
        self.matrices = new | model.source.other_cores

        self.counts["in_solver"] = outcome.in_solver
        fitted = self.counts.index[~observed["held_out"]]
        found = {"std_used": np.sqrt(weights.count_variance), "weight": weights.verdict.trust}
        found["predicted"] = outcome.task.observed["count"] - weights.verdict.unexplained
        found["surprise"] = weights.verdict.standardised
        self.counts = self.counts.join(pd.DataFrame(found, fitted))
        self.counts = self.counts.join(diagnose(self.counts, observed, model.network, after.flows))
        self.warnings += self._doubts()

    def _doubts(self) -> list[str]:
        details, s, found = self._outcome.details, self._inputs.settings, []
        if not details["converged"]:
            remedy = (
                "Raise --max-rounds."
                if details.get("rounds") == s.max_rounds
                else "Check for weights that are too tight."
            )
            found.append(
                f"The estimation did not converge: its stopping rule was not met. {remedy}"
            )
        observed = self._inputs.observations
        crossed = self._outcome.is_crossed
        if (
            missed := ~crossed & (observed["count"] > observed.offset) & (observed["side"] < 1)
        ).any():
            found.append(
                "No path crosses these counts, so no matrix can fit them: "
                f"{some(observed['site'][missed])}. Check the link times and connectors there."
            )
        if len(self.suspects):
            named = (
                f"{r.site} ({r.cause})" if r.cause else r.site for r in self.suspects.itertuples()
            )
            found.append(
                f"Suspect counts, which the others contradict: {some(named, 5)}. They were "
                "down-weighted."
            )
        if len(doubted := self.counts.query("weight < 0.5 and ~suspect")):
            found.append(
                "These counts were down-weighted, as they miss what the others predict by more "
                f"than their errors allow, if not by much: {some(doubted['site'], 5)}."
            )
        weights = self._outcome.weights
        if weights.verdict.sizes.get(NETWORK, 0) > NETWORK_IS_WRONG:
            found.append(
                f"A typical count is missed by {weights.verdict.sizes[NETWORK]:.0%} in ways that "
                "neither the prior nor the counting explains. That points at link times or "
                "connectors, and the new matrix takes up part of their error. Check the network, "
                "or limit the change with --max-change."
            )
        if details.get("capped_pairs"):
            found.append(
                f"{details['capped_pairs']:,} pairs reached --max-paths, and keep their "
                "cheapest paths."
            )
        if details.get("coverage", 1) < LEAST_COVERAGE:
            found.append(
                f"The paths cover only {details['coverage']:.0%} of the new matrix's equilibrium "
                "flow. The iterated method does not have this fault."
            )
        return found

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """The counts that the others contradict, the worst first."""
        return self.counts[self.counts["suspect"]].sort_values("surprise", key=abs, ascending=False)

    @cached_property
    def trade_off(self) -> pd.DataFrame:
        """Fit and cross-validated error against the share of trips moved, by our own equilibrium.
        It is worked out when first asked for, and is empty for the decoupled method."""
        outcome = self._outcome
        if outcome.fit is None:
            return pd.DataFrame()
        with running(self._inputs.settings.threads):
            return trade_off_table(outcome.task, outcome.fit)

    @cached_property
    def path_flows(self) -> pd.DataFrame:
        model, cells, outcome = self._inputs.model, self._inputs.cells, self._outcome
        refuse_long_path_list(len(cells), cells.hops, self._inputs.spare_bytes)
        with running(self._inputs.settings.threads):
            blocks = outcome.blocks or equilibrium_paths(model, cells, outcome.estimate.equilibrium)
        return paths_table(model, cells, blocks, self._demand)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Worked out when first asked for, and from then on saved with the result."""
        model, cells, outcome = self._inputs.model, self._inputs.cells, self._outcome
        with running(self._inputs.settings.threads):
            errors = standard_errors(outcome.task, outcome.estimate, outcome.weights)
        network, zones = model.network, model.network.zones
        cores = np.array([users.core for users in model.classes], object)
        of_cells = {
            "class": cores[cells.user_class],
            "origin": zones[cells.origin],
            "destination": zones[cells.destination],
        }
        of_cells |= {"trips": self._demand, "std": errors.cells, "seen": errors.seen}
        ends = {"class": np.repeat(cores, len(zones)), "zone": np.tile(zones, len(cores))}
        for name, axis, std in (
            ("production", 2, errors.productions),
            ("attraction", 1, errors.attractions),
        ):
            ends |= {name: np.sum(self._after, axis).ravel(), f"{name}_std": std.ravel()}
        flow = self._assigned[1].flows.sum(axis=0)
        links = pd.DataFrame(
            {
                "link_id": network.link_id,
                "direction": network.direction,
                "flow": flow,
                "std": errors.arcs,
            }
        )
        sites = (
            links.iloc[errors.next_sites.arcs]
            .assign(percent_variance_cut=100 * errors.next_sites.variance_cut)
            .reset_index(drop=True)
        )
        unseen = 1 - self._demand @ errors.seen / (self._demand.sum() or 1)
        links = links.sort_values(["link_id", "direction"], ignore_index=True)
        return Uncertainty(pd.DataFrame(of_cells), pd.DataFrame(ends), links, sites, float(unseen))

    @property
    def summary(self) -> dict[str, Any]:
        s, outcome, fitted = (
            self._inputs.settings,
            self._outcome,
            self.counts.query("~held_out and bound == ''"),
        )
        fitted = fitted[fitted["kind"] == "link"] if (fitted["kind"] == "link").any() else fitted
        known = self.__dict__.get("uncertainty")
        summary = {
            "method": s.method,
            "objective": outcome.objective,
            **outcome.details,
            **super().summary,
            "rmse_in_solver": np.sqrt(((fitted["in_solver"] - fitted["count"]) ** 2).mean()),
            "percent_rmse_without_suspects": percent_rmse(
                *fitted.query("~suspect")[["after", "count"]].to_numpy().T
            ),
            "cross_validated": self._cross_validated(),
            "suspects": len(self.suspects),
            "weights": self._error_sizes(),
            "count_error": (fitted["std_used"] / fitted["count"]).median(),
            "route_sensitivity": route_sensitivity(outcome.weights),
            "unseen_share": known.unseen_share if known else None,
            "seconds": {name: round(spent, 4) for name, spent in self._seconds.items()},
        }
        return plain(summary)

    def _error_sizes(self) -> dict[str, float]:
        """Those of the prior as they were used, and those of the counts and network as found."""
        weights = self._outcome.weights
        sizes = weights.verdict.sizes | weights.shared_sizes
        if EACH_CELL in sizes:
            trips = self._inputs.cells.size
            sizes[EACH_CELL] = weights.cell_error
            # As the relative error of the cell of a typical trip.
            sizes[EACH_TRIP] = np.sqrt(np.sum(weights.trip_variance * trips) / (trips @ trips))
        return sizes | dict.fromkeys(UNUSED if sizes else (), 0.0)

    def _cross_validated(self) -> dict[str, float] | None:
        """The error on a count that was not used: each station, predicted from all the others."""
        fit, observed = self._outcome.fit, self._outcome.task.observed
        judged = observed.headline
        if fit is None or not judged.any():
            return None
        count = observed["count"][judged]
        errors = fit.cross_validated[judged]
        return {
            "counts": len(count),
            "rmse": np.sqrt(np.mean(errors**2)),
            "percent_rmse": percent_rmse(count - errors, count),
        }

    def save(self, project: Any, name: str, *, overwrite: bool = False) -> None:
        """Write the matrix NAME and its tables into a project, an open one or its folder: all of
        them or none. `overwrite` replaces an earlier estimate of that name, and nothing else."""
        save_bundle(self._bundle(), project, name, overwrite)

    def _record(self) -> dict[str, Any]:
        model = self._inputs.model
        libraries = "aeq_odpfe", "aequilibrae", "numpy", "scipy", "numba", "pandas"
        versions = {name: version(name) for name in libraries} | {
            "python": platform.python_version()
        }
        settings = absolute(as_values(self._inputs.settings), Path())
        return {"settings": settings | model.source.settings, "versions": versions}

    def _bundle(self) -> Bundle:
        model, cells = self._inputs.model, self._inputs.cells
        matrices, tables = {"": self.matrices}, {"_links": self.links, "_counts": self.counts}
        if self._inputs.settings.uncertainty or "uncertainty" in self.__dict__:
            known, layers = self.uncertainty, dict[str, Array]()
            for column, suffix in ("std", ""), ("seen", "_seen"):
                placed = cells.place(known.cells[column], [np.zeros_like(m) for m in self._before])
                layers |= {
                    c.core + suffix: in_prior_order(model, m)
                    for c, m in zip(model.classes, placed, strict=True)
                }
            std = known.links.set_index(["link_id", "direction"])["std"]
            std = std.loc[
                list(zip(model.network.link_id, model.network.direction, strict=True))
            ].to_numpy()
            links = self.links.join(
                by_link(model, std)[["ab", "ba"]].add_prefix("std_"), on="link_id"
            )
            matrices["_std"] = layers
            tables |= {"_links": links, "_zones": known.trip_ends, "_sites": known.next_sites}
        record = {**self._record(), "summary": self.summary}
        record[RECORD_KEY] = record_entry(model.network, self._assigned[0])
        return Bundle(
            matrices, self.zones, model.source.mapping, tables, record, model.source.files
        )
