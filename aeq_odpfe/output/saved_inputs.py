"""The table NAME_inputs: an estimate's inputs as they were read, and its base year's traffic.

A forecast goes by these, so it needs no file of the base year. The table holds one NumPy archive in
pieces. Of the user's tables, only the observations that were used are in it.
"""

import io
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.expansion import expanded
from ..core.junctions import Junctions
from ..core.network import Model, Network, Sectors, ZoneOrder
from ..core.option_types import IN_MEMORY
from ..core.options import Settings
from ..core.turns import NO_ARC
from ..estimator.approach import Approach
from ..estimator.error_kinds import KINDS, LINK_TIMES, NETWORK
from ..estimator.expected_flows import expected_on_counted_turns
from ..project.matrix import Matrix
from ..read.cells import find_cells
from ..read.entries import Entry, Sum
from ..read.inputs import Inputs, assembled, nodes_named
from .flow_tables import counted_turns, turning_counts
from .standard_errors import standard_errors
from .uncertainty import Uncertainty

DRAWS = 48  # for the links' standard errors, each of which is then exact to a tenth

PIECE = 2**26  # bytes; SQLite takes no value of over a gigabyte
BASE_YEAR_PREFIX = "base_year_"
CELL_FIELDS = "lower", "upper", "size"
# The fields of an `Entry` that are stored, under two keys. Every release has to find them so.
STORED_FIELDS = {
    "entry": "kind site default_station link_id direction table",
    "measured": "row count std sign station screenline classes periods all_day in_period weights "
    "in_pce held_out record guess_error",
}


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
        uncertainty: Uncertainty | None,
    ) -> "BaseYear":
        """Return the base year of a finished estimate. `at_named` has the expected volumes at the
        junctions of --junctions, as classes x movements. Any `uncertainty` saves working out the
        standard errors again."""
        model, best = inputs.model, approach.true_trips
        links = model.network.of_links
        arcs = _names_of_arcs(links)
        if uncertainty:
            by_arc = uncertainty.links.set_index(["link_id", "direction"]).loc[arcs]
            by_period = [f"std_{period.name}" for period in model.periods] or ["std"]
            link_std = by_arc[["std", *by_period]].to_numpy().T
        else:
            errors = standard_errors(best.linear, best.weights, DRAWS)
            link_std = errors.arcs[:, model.network.link_arcs]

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
            link_std=link_std,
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
    if not _has_its_priors(model):
        arrays["priors"] = model.priors
    if base_year:
        arrays |= {BASE_YEAR_PREFIX + name: values for name, values in vars(base_year).items()}
    text = {
        "entries": [_as_record(entry, model.network.of_links) for entry in inputs.entries],
        "sectors": inputs.sectors and vars(inputs.sectors),
        "cores": [users.core.removeprefix(f"{users.name}_") for users in model.classes],
        "zones": model.network.zones,
    }
    encoded = json.dumps(text, default=lambda value: value.tolist()).encode()
    np.savez_compressed(archive := io.BytesIO(), text=np.frombuffer(encoded, np.uint8), **arrays)
    data = archive.getvalue()
    return pd.DataFrame({"piece": [data[at : at + PIECE] for at in range(0, len(data), PIECE)]})


def _has_its_priors(model: Model) -> bool:
    """Return whether all priors are matrices of the project, which move with it and need no
    saving."""
    source = model.source
    if not (source.folder and source.files) or IN_MEMORY in str(source.settings):
        return False
    return all(file.parent == source.folder / "matrices" for file in source.files)


def _as_record(entry: Entry, links: Network) -> dict[str, Any]:
    """Return an entry as it is stored in JSON. Arcs are named by link and direction, since their
    order depends on how they were read."""

    def named(arc: int) -> tuple[int, int] | int:
        # A negative one is a mark, such as that for any way between the two sites of a match.
        return arc if arc < 0 else (links.link_id[arc], links.direction[arc])

    terms = entry.terms
    if entry.sums in (Sum.ARCS, Sum.TURNS):
        terms = [list(map(named, np.atleast_1d(term))) for term in terms]
    record = {
        key: {name: getattr(entry, name) for name in names.split()}
        for key, names in STORED_FIELDS.items()
    }
    return {**record, "sums": entry.sums.name, "terms": terms}


@dataclass(frozen=True)
class SavedInputs:
    """The contents of a table NAME_inputs. `text` is its JSON, with the entries, sectors, cores and
    zones."""

    text: dict[str, Any]
    matrices: dict[str, Array]  # each is classes x zones x zones
    base_year: BaseYear | None

    @classmethod
    def of(cls, table: pd.DataFrame) -> "SavedInputs":
        """Return the contents of a table that `inputs_table` made."""
        arrays = dict(np.load(io.BytesIO(b"".join(table["piece"]))))
        text = json.loads(arrays.pop("text").tobytes())
        names = [name for name in arrays if name.startswith(BASE_YEAR_PREFIX)]
        parts = {name.removeprefix(BASE_YEAR_PREFIX): arrays.pop(name)[()] for name in names}
        return cls(text=text, matrices=arrays, base_year=BaseYear(**parts) if parts else None)

    @property
    def priors(self) -> list[Matrix]:
        """Return the saved prior of each class, or an empty list if the project has the priors."""
        zones = np.array(self.text["zones"])
        order = ZoneOrder(zones, "taz", other_lookups={}, row_of_centroid=np.arange(len(zones)))
        saved = zip(self.text["cores"], self.matrices.get("priors", ()), strict=False)
        return [Matrix("prior", None, order, {core: trips}) for core, trips in saved]

    def inputs(self, model: Model, settings: Settings) -> Inputs:
        """Return the saved observations and limits as inputs on the model, with no observation held
        out."""
        entries = [_as_entry(record, model.network) for record in self.text["entries"]]
        model = expanded(model)
        sectors = None
        if saved := self.text["sectors"]:
            sectors = Sectors(saved["names"], np.array(saved["of_zone"]))
        plain = replace(settings, frozen=None, lower=None, upper=None)
        if "size" in self.matrices:
            plain = replace(plain, grow_zeros=None)
        cells = find_cells(model, plain, None, Findings(), also=self.matrices.get("size", 0) > 0)
        by_cell = {name: cells.pick(list(values)) for name, values in self.matrices.items()}
        limits: dict[str, Any] = {name: by_cell[name] for name in CELL_FIELDS if name in by_cell}
        cells = replace(cells, **limits)
        if cells.day:
            of_day = np.array([users.of_day for users in model.classes])
            cells = cells.with_day(of_day, model.period_of_class)
        return assembled(model, settings, cells, entries, sectors, by_cell.get("prior_std"))


def _as_entry(record: dict[str, Any], links: Network) -> Entry:
    """Return the entry that `_as_record` stored, with its arcs numbered as in `links`."""
    sums = Sum[record["sums"]]
    terms = [tuple(term) if isinstance(term, list) else term for term in record["terms"]]
    if sums in (Sum.ARCS, Sum.TURNS):
        runs = [
            tuple(arc if isinstance(arc, int) else links.arc_of[arc[0], arc[1]] for arc in term)
            for term in terms
        ]
        terms = runs if sums is Sum.TURNS else [arc for (arc,) in runs]
    values: dict[str, Any] = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in (record["entry"] | record["measured"]).items()
    }
    return Entry(**values, sums=sums, terms=terms)
