"""The table NAME_inputs: an estimate's inputs as they were read, and its base year's traffic.

A forecast goes by these, so it needs no file of the base year. Of the user's tables, only the
observations that were used are in it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.expansion import expanded
from ..core.junctions import Junctions
from ..core.network import Model, Network, Sectors
from ..core.option_types import IN_MEMORY
from ..core.options import Settings
from ..core.turns import NO_ARC
from ..estimator.approach import Approach
from ..estimator.error_kinds import KINDS, LINK_TIMES, NETWORK
from ..estimator.expected_flows import expected_on_counted_turns
from ..estimator.gravity import GravityModel, ZoneData
from ..read.archive import Archive, as_entry, as_record
from ..read.cells import find_cells
from ..read.inputs import Inputs, assembled, nodes_named
from ..read.zone_data import gravity_model
from .flow_tables import counted_turns, turning_counts

BASE_YEAR_PREFIX = "base_year_"
CELL_FIELDS = "lower", "upper", "size"


@dataclass(frozen=True)
class BaseYear:
    """The best estimate of the base year's traffic and how sure it is, from which a forecast
    starts.

    Arcs are the directions of links. The movements are those at the junctions that the estimate
    named, and at those where it had turning counts.
    """

    arcs: Array  # x 2: the link id and direction of each
    volumes: Array  # classes x arcs
    link_std: Array  # the whole day's row, then each period's
    movements: Array  # x 2: the arc in and the arc out
    turn_volumes: Array  # classes x movements, and NaN where the estimate has none
    turn_counts: Array  # in rows like those of `link_std`, and NaN where there is none
    wrong_routes: float  # from 0, where the counts show drivers to keep to the equilibrium, to 1
    time_error: float  # the size of the routes' errors that wrong link times cause

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        approach: Approach,
        at_named: Array | None,
        arc_std: Array,
    ) -> "BaseYear":
        """Return the base year of a finished estimate. `at_named` has the expected volumes at the
        junctions of --junctions, as classes x movements. `arc_std` has the standard errors of the
        flows, in rows like those of `link_std`."""
        model, best = inputs.model, approach.true_trips
        links = model.network.of_links
        arcs = _names_of_arcs(links)
        named = nodes_named(model, inputs.settings.junctions)
        counted = links.ends[turning_counts(model, inputs.observations)["arc_in"], 1]
        junctions = Junctions.at(model, np.union1d(named, counted))
        turn_volumes = np.full(junctions.is_open.shape, np.nan)
        turn_volumes[:, junctions.is_turn] = expected_on_counted_turns(
            approach.task, approach.expected, junctions.runs
        )
        if at_named is not None:
            turn_volumes[:, np.isin(junctions.node_id, named)] = at_named

        sizes = best.weights.error_sizes.sizes
        is_judged = approach.task.weigher.has_enough_stations  # else they are as wrong as usual
        usual = sizes.get(NETWORK, 0.0) if is_judged else KINDS[LINK_TIMES].typical
        return cls(
            arcs=arcs.to_frame().to_numpy(),
            volumes=approach.expected.on_arcs[:, model.network.link_arcs],
            link_std=arc_std[:, model.network.link_arcs],
            movements=junctions.movements,
            turn_volumes=turn_volumes,
            turn_counts=np.array(list(counted_turns(junctions, inputs.observations).values())),
            wrong_routes=best.weights.wrong_routes if is_judged else 1.0,
            time_error=sizes.get(LINK_TIMES, usual),
        )

    def on(self, junctions: Junctions) -> "BaseYear":
        """Return the base year for the movements of `junctions`, in the order of their network's
        arcs.

        That order depends on how the network was read, and so does whether it has other modes'
        links.
        """
        arcs = _names_of_arcs(junctions.model.network.of_links)
        saved_arc = pd.MultiIndex.from_arrays(self.arcs.T).get_indexer(arcs)
        wanted = np.where(junctions.movements == NO_ARC, NO_ARC, saved_arc[junctions.movements])
        known = pd.MultiIndex.from_arrays(self.movements.T)
        saved_movement = known.get_indexer(pd.MultiIndex.from_arrays(wanted.T))
        saved_movement[(wanted == NO_ARC).sum(1) > (junctions.movements == NO_ARC).sum(1)] = -1

        def taken(values: Array, places: Array, missing: Any) -> Array:
            return np.pad(values, ((0, 0), (0, 1)), constant_values=missing)[:, places]

        return replace(
            self,
            arcs=arcs.to_frame().to_numpy(),
            volumes=taken(self.volumes, saved_arc, missing=0.0),
            link_std=taken(self.link_std, saved_arc, missing=0.0),
            movements=junctions.movements,
            turn_volumes=taken(self.turn_volumes, saved_movement, missing=np.nan),
            turn_counts=taken(self.turn_counts, saved_movement, missing=np.nan),
        )


def _names_of_arcs(links: Network) -> pd.MultiIndex:
    """Return each arc's link id and direction, which name it however the network was read."""
    return pd.MultiIndex.from_arrays([links.link_id, links.direction])


def inputs_table(inputs: Inputs, base_year: BaseYear | None) -> pd.DataFrame:
    """Return the table NAME_inputs to save. It has a matrix only where the project and the settings
    cannot give that matrix again."""
    model, cells, settings = inputs.model, inputs.cells, inputs.settings
    by_cell = {}
    if any(source is not None for source in (settings.frozen, settings.lower, settings.upper)):
        by_cell = {name: getattr(cells, name) for name in CELL_FIELDS}
    if settings.prior_std:
        by_cell["prior_std"] = inputs.prior_std
    classes = range(len(model.classes))
    arrays: dict[str, Any] = {
        name: [cells.as_matrix(values, number) for number in classes]
        for name, values in by_cell.items()
    }
    if inputs.gravity or not _has_its_priors(model):
        arrays["priors"] = model.priors
    if gravity := inputs.gravity:
        arrays |= {"land_use": gravity.zones.land_use, "cordon": gravity.zones.cordon}
    if base_year:
        arrays |= {BASE_YEAR_PREFIX + name: values for name, values in vars(base_year).items()}
    text = {
        "entries": [as_record(entry, model.network.of_links) for entry in inputs.entries],
        "sectors": inputs.sectors and vars(inputs.sectors),
        "cores": [users.core.removeprefix(f"{users.name}_") for users in model.classes],
        "zones": model.network.zones,
        "gravity": inputs.gravity and [inputs.gravity.zones.columns, inputs.gravity.vector],
        "ages": inputs.update and inputs.update.ages,
    }
    return Archive(text, arrays).as_table()


def _has_its_priors(model: Model) -> bool:
    """Return whether all priors are matrices of the project, which move with it and need no
    saving."""
    source = model.source
    if not (source.folder and source.files) or IN_MEMORY in str(source.settings):
        return False
    return all(file.parent == source.folder / "matrices" for file in source.files)


@dataclass(frozen=True)
class SavedInputs(Archive):
    """The contents of a table NAME_inputs, as a forecast uses them."""

    @cached_property
    def base_year(self) -> BaseYear | None:
        """Return the base year's traffic, if the estimate saved it."""
        names = [name for name in self.arrays if name.startswith(BASE_YEAR_PREFIX)]
        parts: dict[str, Any] = {
            name.removeprefix(BASE_YEAR_PREFIX): self.arrays[name][()] for name in names
        }
        return BaseYear(**parts) if parts else None

    def gravity(self, model: Model) -> GravityModel | None:
        """Return the fitted gravity model on the estimate's `model`, if its prior came from one."""
        if not self.text.get("gravity"):
            return None
        columns, vector = self.text["gravity"]
        rows = pd.Index(self.text["zones"]).get_indexer(model.network.zones)
        zones = ZoneData(columns, self.arrays["land_use"][rows], self.arrays["cordon"][rows])
        return gravity_model(expanded(model), zones, np.array(vector))

    def inputs(self, model: Model, settings: Settings) -> Inputs:
        """Return the saved observations and limits as inputs on the model, with no observation held
        out."""
        entries = [as_entry(record, model.network) for record in self.text["entries"]]
        gravity = self.gravity(model)
        model = expanded(model)
        sectors = None
        if saved := self.text["sectors"]:
            sectors = Sectors(saved["names"], np.array(saved["of_zone"]))
        plain = replace(settings, frozen=None, lower=None, upper=None)
        if "size" in self.arrays:
            plain = replace(plain, grow_zeros=None)
        cells = find_cells(model, plain, None, Findings(), also=self.arrays.get("size", 0) > 0)
        stored = self.arrays.keys() & {*CELL_FIELDS, "prior_std"}
        by_cell = {name: cells.pick(list(self.arrays[name])) for name in stored}
        limits: dict[str, Any] = {name: by_cell[name] for name in CELL_FIELDS if name in by_cell}
        cells = replace(cells, **limits)
        if cells.day:
            of_day = np.array([users.of_day for users in model.classes])
            cells = cells.with_day(of_day, model.period_of_class)
        inputs = assembled(model, settings, cells, entries, sectors, by_cell.get("prior_std"))
        return replace(inputs, gravity=gravity)
