"""Fingerprints a run, to reuse its prior's flows and to tell whether its settings repeat it.

A fingerprint is a hash of inputs. Flows are reused only under the same fingerprint of everything
that AequilibraE was given, so no changed input can get stale ones. Settings do not repeat a run if
the graph or the matrix was changed in memory, or if the project has changed since.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from difflib import SequenceMatcher
from importlib.metadata import version
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError
from ..core.network import Model, Network
from ..core.observations import IN_UNITS_OF_COUNT
from ..core.option_types import DATA_FRAME, IN_MEMORY, OWN_FUNCTION, build
from ..core.options import Settings
from ..core.runtime import running
from ..core.traffic import AEQUILIBRAE, Assigned, Traffic
from ..core.validation import own_priors
from ..project.assignment import on_arcs
from ..project.matrices import has_matrix, matrix_files
from ..project.records import stored_links, stored_records
from ..read.inputs import Inputs, read_inputs
from ..read.network_and_prior import model_of_record
from ..read.update import Earlier

# The keys in an estimate's record for its prior's assignment, and for its inputs' fingerprints.
RECORD_KEY = "prior_flows"
MODEL_KEY = "model"
TURNS = "turn restrictions"
PRIOR_TRIPS = "prior's trips"
RECORDED = "fingerprint", "algorithm", "target_gap", "iterations", "seconds"  # of an assignment
MOST_TRIALS = 50  # of matrices in the place of lost priors
MOST_REMEMBERED = 24  # two for each period of a few runs
# The assignments of this process, by project folder and fingerprint, as they may never be saved.
_remembered: dict[tuple[Path | None, str | None], Assigned] = {}


def fingerprint_of(model: Model, trips: list[Array], gap: float, max_iterations: int) -> str:
    """Return a hash of all that decides AequilibraE's assignment of `trips`, which has a matrix for
    each class."""
    model = model.on_links
    network = model.network
    order = _by_link(network)
    by_arc = [network.link_id, network.direction, network.routed_ends]
    by_arc += [network.delay, network.preload, *(users.fixed_cost for users in model.classes)]
    if network.own_delay:
        by_arc += [network.own_delay(share * network.delay[:, 1]) for share in np.arange(0, 3, 0.1)]
    arrays = [network.zones, *trips, *(values[order] for values in by_arc)]
    classes = [(users.core, float(users.pce), users.through_centroids) for users in model.classes]
    shapes = [values.shape for values in arrays]
    rest = version("aequilibrae"), network.vdf, float(gap), max_iterations, classes, shapes
    return hash_of(arrays, repr(rest) + _turn_rules_of(model))


def earlier_assignment(model: Model, fingerprint: str) -> Assigned | None:
    """Return the flows of an assignment with this fingerprint, from an estimate that is saved in
    the project or else from one of this process. Return None if there is none."""
    folder = model.source.folder
    for name, record in (stored_records(folder) if folder else {}).items():
        entry = record.get(RECORD_KEY) or {}
        if folder and entry.get("fingerprint") == fingerprint:
            with suppress(InputError, LookupError, TypeError, ValueError):  # the user edited it
                return _from_table(model, folder, name, entry)
    if (assigned := _remembered.get((folder, fingerprint))) is None:
        return None
    flows = np.zeros(model.is_open.shape)
    flows[:, _by_link(model.network)] = assigned.flows
    return replace(assigned, traffic=Traffic.without_turns(flows))


def remember(model: Model, assigned: Assigned) -> None:
    """Keep an assignment's flows in memory, for a later estimate in this process to reuse."""
    in_link_order = Traffic.without_turns(assigned.flows[:, _by_link(model.network)])
    reusable = replace(assigned, traffic=in_link_order, reused_from="an earlier estimate")
    _remembered[model.source.folder, assigned.fingerprint] = reusable
    for oldest in list(_remembered)[:-MOST_REMEMBERED]:
        _remembered.pop(oldest, None)


def record_entry(network: Network, assigned: Assigned) -> dict[str, Any] | None:
    """Return what a saved estimate has to keep, besides its table of links, for its prior's flows
    to be reused. Return None if the assignment has no fingerprint."""
    if assigned.fingerprint is None:
        return None
    return {key: getattr(assigned, key) for key in RECORDED} | {
        "checksum": _checksum(network, assigned.flows),
        "gap": repr(assigned.gap),  # it can be infinite, which JSON cannot hold
    }


def _from_table(model: Model, folder: Path, name: str, entry: dict[str, Any]) -> Assigned:
    """Return the prior's flows from the table of links of the estimate `name`. Raise ValueError if
    they no longer match the checksum in its record's `entry`."""
    network = model.network
    links = stored_links(folder, name).set_index("link_id")
    by_class = [f"prior_flow_{users.core}" for users in model.classes]
    columns = by_class if len(by_class) > 1 else ["prior_flow"]
    flows = np.array([on_arcs(network, links, column) for column in columns])
    if _checksum(network, flows) != entry["checksum"]:
        raise ValueError("The flows are not those that were saved.")
    return Assigned(
        traffic=Traffic.without_turns(flows),
        by=AEQUILIBRAE,
        gap=float(entry["gap"]),
        reused_from=f"the estimate '{name}'",
        **{key: entry[key] for key in RECORDED},
    )


def _checksum(network: Network, flows: Array) -> str:
    return hash_of([flows[:, _by_link(network)] + 0.0])  # SQLite keeps no -0.0


def obstacles_to_repeating(folder: Path, record: dict[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each reason why the settings in a saved estimate's record would not give
    that estimate again."""
    values = record["settings"]
    if frames := [key for key, value in values.items() if DATA_FRAME in str(value)]:
        yield Finding(
            "had_data_frame",
            f"It had a data frame for {', '.join(frames)}. Put a file or a field in its place.",
            ids=frames,
        )
    if values.get("vdf") == OWN_FUNCTION:
        yield Finding(
            "had_own_delay", "It had a delay function of your own, which only Python can hand over."
        )
        return
    if MODEL_KEY not in record or {"preload", "periods"} & set(frames):
        return
    settings = replace(build(Settings, values), rescale_prior=False)
    try:
        model = model_of_record(folder, settings, record, findings := Findings())
        findings.stop_on_errors()
    except InputError as error:
        yield Finding(
            "model_unreadable", f"Its model cannot be read from the project. {error.problems[0]}"
        )
        return
    parts = changed_parts(record, model)
    if settings.zone_data is not None:  # whose prior is made anew
        parts = [part for part in parts if part != PRIOR_TRIPS]
    if settings.update and settings.update not in stored_records(folder).keys() - {record["name"]}:
        yield Finding("parent_lost", f"It went on from '{settings.update}', which is gone.")
    elif parts:
        yield Finding(
            "model_changed",
            f"Its {' and '.join(parts)} were not those that the project gives now. They were "
            "changed in memory, as by exclude_links, or the project has changed since.",
            ids=parts,
        )
    elif not frames and "observations" in record[MODEL_KEY]:
        yield from _changed_inputs(record[MODEL_KEY], model, settings)


def _changed_inputs(then: dict[str, str], model: Model, settings: Settings) -> Iterator[Finding]:
    """Read an estimate's inputs again, and yield a finding unless they have the fingerprints that
    they had `then`."""
    try:
        with running():
            folder, parent = model.source.folder, settings.update
            earlier = Earlier.read(folder, parent) if folder and parent else None
            now = fingerprints_of_inputs(read_inputs(model, settings, Findings(), earlier=earlier))
    except InputError as error:
        yield Finding("inputs_unreadable", f"Its inputs cannot be read. {error.problems[0]}")
        return
    if parts := _changed(then, now):
        message = f"Its {' and '.join(parts)} were not those that the files give now."
        yield Finding("inputs_changed", message, ids=parts)


def changed_parts(record: dict[str, Any], model: Model) -> list[str]:
    """Return the names of the model's parts that differ from those of a saved estimate's record."""
    then = {TURNS: hash_of([])} | record.get(MODEL_KEY, {})  # earlier releases took no turns
    parts = _changed(then, fingerprints_of(model))
    if "open links" in parts:  # the other parts go by those
        return [part for part in parts if part not in ("times and capacities", "fixed costs")]
    return parts


def has_same_limits(record: dict[str, Any], inputs: Inputs) -> bool:
    """Return whether all inputs but the observations are as a saved estimate's record has them."""
    changed = _changed(record.get(MODEL_KEY, {}), fingerprints_of_inputs(inputs))
    return changed in ([], ["observations"])


def _changed(then: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return the parts whose fingerprints differ. A part that was not recorded counts as the
    same."""
    return [part for part, fingerprint in now.items() if then.get(part, fingerprint) != fingerprint]


def fingerprints_of(model: Model) -> dict[str, str]:
    """Return a hash of each part of a model, under the name that messages give the part. The hashes
    do not depend on the order of zones or links, or on the links that are closed."""
    model = model.on_links
    network = model.network
    order = _by_link(network)
    arcs = order[model.is_open[:, order].any(axis=0)]
    zones = np.argsort(network.zones)
    in_order = slice(None) if np.array_equal(zones, np.arange(len(zones))) else np.ix_(zones, zones)
    networks = [period.network for period in model.by_period]
    delays = [values[arcs] for each in networks for values in (each.delay, each.preload)]
    links = [network.link_id[arcs], network.direction[arcs], network.ends[arcs]]
    return {
        "zones": hash_of([network.zones[zones]]),
        "open links": hash_of([*links, model.is_open[:, arcs]]),
        "times and capacities": hash_of(delays),
        "fixed costs": hash_of([users.fixed_cost[arcs] for users in model.classes]),
        TURNS: hash_of([], _turn_rules_of(model)),
        PRIOR_TRIPS: hash_of([prior[in_order] for prior in model.priors]),
    }


def fingerprints_of_inputs(inputs: Inputs) -> dict[str, str]:
    """Return the fingerprints of the model, and of the observations and limits read with it."""
    settings = inputs.settings
    observed = inputs.observations.table.drop(columns=["source", "sum"])
    if inputs.update:  # whose older counts are in no file
        observed = observed[inputs.update.ages == 0]
    observed[IN_UNITS_OF_COUNT] = observed[IN_UNITS_OF_COUNT].div(observed["factor"], axis=0)
    fingerprints = fingerprints_of(inputs.model) | {"observations": _hash_of_rows(observed)}
    if times := inputs.travel_times:
        fingerprints["travel times"] = _hash_of_rows(times.table.drop(columns="source"))
    if inputs.sectors:
        by_zone = inputs.sectors.of_zone[np.argsort(inputs.model.network.zones)]
        fingerprints["sectors"] = hash_of([], repr(np.take(inputs.sectors.names, by_zone).tolist()))
    if settings.frozen is not None or settings.lower or settings.upper:
        limits = [np.sort(inputs.cells.lower), np.sort(inputs.cells.upper)]
        fingerprints["limits on cells"] = hash_of(limits)
    if settings.prior_std and inputs.prior_std is not None:
        fingerprints["prior's errors"] = hash_of([np.sort(inputs.prior_std)])
    return fingerprints


def with_present_names(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """Return a record's settings with its priors under the names that they have now.

    AequilibraE's upgrade renames each matrix after its file. A prior that is gone is taken to be
    the matrix of the most similar name that gives the same total of trips.
    """
    values = dict(record["settings"])
    if own_priors(build(Settings, values | {"vdf": None})):
        values.pop("matrix", None)  # the run did not use this one
    lost = sorted({name for name in _priors(values) if not has_matrix(folder, name)} - {IN_MEMORY})
    if not lost:
        return values
    files = matrix_files(folder).items()
    present = [name if has_matrix(folder, name) else file.name for name, file in files]
    candidates = [
        sorted(present, key=lambda other: -SequenceMatcher(a=name, b=other).ratio())
        for name in lost
    ]
    for names in islice(product(*candidates), MOST_TRIALS):
        renamed = _renamed(values, dict(zip(lost, names, strict=True)))
        with suppress(InputError):
            model = model_of_record(folder, build(Settings, renamed), record, Findings())
            if np.isclose(np.sum(model.priors), record["summary"]["trips"]["before"], rtol=1e-12):
                return renamed
    return values


def _priors(values: dict[str, Any]) -> list[str]:
    """Return the names of all priors in the settings, those of classes and periods included."""
    parts = [*values.get("classes", ()), *values.get("periods", ())]
    prior = [values["matrix"]] if isinstance(values.get("matrix"), str) else []
    return prior + [name for part in parts for name in _priors(part)]


def _renamed(values: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    """Return the settings with each prior that is a key of `names` called by its new name."""
    values = dict(values)
    if isinstance(values.get("matrix"), str) and values["matrix"] in names:
        values["matrix"] = names[values["matrix"]]
    for key in values.keys() & {"classes", "periods"}:
        values[key] = [_renamed(part, names) for part in values[key]]
    return values


def hash_of(arrays: list[Array], text: str = "") -> str:
    """Return the SHA-256 hash of the arrays, taken as floats, and of the text."""
    digest = hashlib.sha256(text.encode())
    for values in arrays:
        digest.update(np.ascontiguousarray(values, float).data)
    return digest.hexdigest()


def _hash_of_rows(table: pd.DataFrame) -> str:
    """Return a hash of a table that does not depend on the order of its rows."""
    return hash_of([], "\n".join(sorted(table.round(6).to_csv(index=False).splitlines())))


def _by_link(network: Network) -> Array:
    """Return the arcs of links in an order that does not depend on how the nodes are numbered."""
    return network.link_arcs[np.lexsort((network.of_links.direction, network.of_links.link_id))]


def _turn_rules_of(model: Model) -> str:
    """Return all classes' turn rules as text to be hashed, which is empty if there are none."""
    rules = enumerate(users.turn_rules for users in model.classes)
    return "".join(
        repr((number, each.allows_u_turns, each.rows.drop(columns="id").to_numpy(float).tolist()))
        for number, each in rules
        if len(each)
    )
