"""Reading the zones' land use, and making a prior of it with a gravity model fitted to the
counts."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from ..core.arrays import Array
from ..core.errors import Findings, first_few, plural, refusal
from ..core.network import Model, Sectors
from ..core.options import Settings
from ..core.runtime import announce, stage
from ..estimator.gravity import GravityModel, ZoneData, at_level_of_counts, step_towards_counts
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.equilibrium import equilibrate
from ..routes.incidence import Incidence
from ..routes.shortest_paths import skims_of
from .against_prior import ROUGH_GAP, can_be_assigned
from .assembly import as_observations
from .cells import find_cells
from .columns import open_sheet
from .entries import Entry
from .filters import with_rows_chosen
from .sheet import Column, Sheet
from .table import Table, places_of
from .values import is_figure, says_missing, tidied

OWN_COLUMNS = {
    "zone": Column("number", ("zone_id", "taz", "taz_id", "zone_no", "centroid", "node_id", "id")),
    "cordon": Column("quantity", ("external", "external_volume", "cordon_volume")),
}
# Numbers that make no trips: labels, places, sizes, and means or shares.
NO_LAND_USE = re.compile(
    r"(.*_)?(f?id|objectid|code|type|name|district|sector|county|tract|year|x|y|lon|lat|longitude"
    r"|latitude|easting|northing|acres|sqmi|km2|income|density|share|pct|percent|rate)"
    r"|(.*_)?(fips|cost|atype|areatype)|.*_per_.*"
    r"|(shape_)?(area|leng|length|perimeter)|(avg|average|mean|median|med|pct|is|unnamed)_.*"
)
ROUNDS = 3  # with the equilibrium, after one at free flow
STEPS = 3  # in each round


def read_zone_data(
    source: Any,
    folder: Path | None,
    zones: Array,
    settings: Settings,
    findings: Findings,
    columns: list[str] | None = None,
) -> ZoneData:
    """Return the land use of these zones. It is in the given `columns`, or in those that the
    table's own options name, or else in every column of numbers that may be land use. A blank is
    zero, as long as its zone has some value."""
    settings = settings.for_table(source, without=("where", "columns", "values"))
    renamed = settings.columns or {}
    in_header = [*OWN_COLUMNS["zone"].other_names, "cordon", *renamed.values()]
    sheet = open_sheet(source, folder, replace(settings, columns=None), in_header)
    sheet = with_rows_chosen(sheet, settings, findings)
    named = columns or [name for name in renamed if name not in OWN_COLUMNS]
    names = named or _columns_of_land_use(sheet, renamed)
    known = OWN_COLUMNS | dict.fromkeys(names, Column("quantity"))
    noted = Findings(warnings=findings.warnings)
    with Table(sheet, known, renamed, settings.decimal, noted, settings.values) as table:
        if missing := [name for name in ("zone", *names, *renamed) if name not in table]:
            fault = f"{sheet.name} has no column for {first_few(missing)}."
            raise refusal("columns_needed", fault + _how_to_name(missing[0]), ids=missing)
        table.refuse_merged_quantities()
        values = np.column_stack([table.numbers(name) for name in (*names, "cordon")])
        cordon = np.nan_to_num(values[:, -1])
        is_empty = np.all([table.is_blank(name) for name in (*names, "cordon")], axis=0)
        table.error(is_empty, "blank_value", "the zone has no value. Write 0 if it is empty.")
        for name in names:
            cells = [row.cell(table.places[name]) for row in table.rows]
            is_unknown = np.fromiter(map(says_missing, cells), bool) & (cordon <= 0)
            table.error(is_unknown, "blank_value", f"{name} is unknown. Give a number, or 0.")
        if set(cordon) == {0, 1}:
            fault = "cordon only marks this zone. Give the vehicles that enter there instead."
            table.error(cordon == 1, "cordon_without_volume", fault)
        by_zone = _by_zone(table, np.nan_to_num(values), zones)
    noted.stop_on_errors()

    land_use = pd.DataFrame(by_zone[:, :-1], columns=names)
    if not named:
        land_use = _without_stray_columns(land_use, by_zone[:, -1], sheet.name, findings)
    if not land_use.any(axis=None) or not (columns or land_use.any().all()):
        raise refusal(
            "no_land_use",
            f"{sheet.name} needs a column of land use beside `zone`, such as population, "
            "households or jobs. None that you name may be all zero.",
        )
    return ZoneData(list(land_use), land_use.to_numpy(), cordon=by_zone[:, -1])


def _how_to_name(ours: str, theirs: str = "YOURS") -> str:
    return f' Name it as in --zone-data "{{file: FILE, columns: {{{ours}: {theirs}}}}}".'


def _without_stray_columns(
    land_use: pd.DataFrame, cordon: Array, file: str, findings: Findings
) -> pd.DataFrame:
    """Return the columns that were taken for land use, without those that are the same everywhere
    or the total of others. One that may be the cordon's volumes is refused."""
    for name in land_use.sum().sort_values(ascending=False).index:
        own, others = land_use[name], land_use.drop(columns=name)
        is_total = others.shape[1] > 0 and np.allclose(others @ nnls(others, own)[0].round(), own)
        if is_total and own.any():
            message = f"{file}: '{name}' is the total of other columns, so it is left out."
            findings.warn("total_column", message, ids=[name])
        if is_total or not own.any() or (own.nunique() == 1 and others.shape[1] > 0):
            land_use = others
    for name, own in land_use.items():
        others = land_use.drop(columns=name)
        is_apart = others.any(axis=None) and not others[own > 0].any(axis=None)
        if is_apart and not cordon.any() and (own > 0).mean() < 0.5:
            raise refusal(
                "cordon_in_doubt",
                f"{file}: only zones without other land use have '{name}', so it may be the "
                f"traffic at external stations.{_how_to_name('cordon', name)} Otherwise name each "
                "column of land use in that way.",
                ids=[name],
            )
    return land_use


def _columns_of_land_use(sheet: Sheet, renamed: dict[str, str]) -> list[str]:
    """Return the names of the columns that hold mostly numbers and are not known to be something
    else, such as a second id of the zone or a column of the filter."""
    taken = {*places_of(sheet, OWN_COLUMNS, renamed).values(), *sheet.chosen}
    for ours, column in OWN_COLUMNS.items():
        taken.update(*map(sheet.places_like, (ours, *column.other_names)))
    names = []
    for place, name in enumerate(sheet.header):
        cells = [cell for cell in sheet.column(place) if cell != ""]
        plain = re.sub(r"\W+", "_", str(tidied(name)).casefold()).strip("_")
        is_other = place in taken or not plain or NO_LAND_USE.fullmatch(plain)
        if not is_other and 2 * sum(map(is_figure, cells)) >= len(cells) > 0:
            names.append(str(name))
    return names


def _by_zone(table: Table, values: Array, zones: Array) -> Array:
    """Return the rows' values in the order of the zones, each of which must have just one row."""
    ids = pd.Series(table.numbers("zone", whole=True))
    table.error(table.is_blank("zone"), "zone_needed", "the zone is blank. Give its id.")
    is_twice = ids.duplicated(keep=False) & ids.notna()
    table.error(is_twice.to_numpy(), "zone_twice", "the zone has several rows. Keep one.")
    place = pd.Index(zones).get_indexer(ids)
    is_lost = (place < 0) & ids.notna().to_numpy() & values.any(axis=1)
    table.error(is_lost, "unknown_zone", "the zone is no centroid of the network. Check its id.")
    if len(missing := np.setdiff1d(zones, ids)):
        table.findings.refuse(
            "zones_missing",
            f"{table.name} lacks the {plural('zone', len(missing))} {first_few(missing)}. Give "
            "each centroid a row, with its land use, or as `cordon` the vehicles that enter there.",
            ids=missing,
        )
    by_zone = np.zeros((len(zones), values.shape[1]))
    by_zone[place[place >= 0]] = values[place >= 0]
    return by_zone


def gravity_model(model: Model, zones: ZoneData, vector: Array | None = None) -> GravityModel:
    """Return the gravity model on the free-flow costs of the model's only class."""
    if len(model.classes) > 1 or model.periods:
        raise refusal(
            "zone_data_with_classes",
            "--zone-data gives one matrix of all vehicles, so it takes no classes or periods. "
            "Leave those out, or estimate each by itself from its own counts.",
        )
    (users,) = model.classes
    skim = skims_of(model.network, users.fixed_cost, users.through_centroids).cost
    return GravityModel.of(zones, skim, vector)


@stage("gravity")
def fitted_gravity_model(
    model: Model,
    settings: Settings,
    sectors: Sectors | None,
    entries: list[Entry],
    findings: Findings,
    earlier: tuple[list[str], list[float]] | None,
) -> GravityModel:
    """Return the gravity model with its parameters fitted to the counts that are not held out. Its
    trips change the congestion, and so the routes, which is why it takes a few rounds.

    An update keeps the `earlier` columns and parameters. The counts hardly settle the number of
    short trips, so a new fit could change the total by far more than the traffic has.
    """
    announce(0.02, "Fitting the gravity model")
    network, folder = model.network, model.source.folder
    columns, vector = earlier or (None, None)
    zones = read_zone_data(settings.zone_data, folder, network.zones, settings, findings, columns)
    if earlier:
        return gravity_model(model, zones, np.array(vector))
    gravity = gravity_model(model, zones)
    model = model.with_priors([gravity.trips])
    trial = Findings(errors=list(findings.errors))
    cells = find_cells(model, replace(settings, lower=None, upper=None), sectors, trial)
    if not can_be_assigned(cells, entries, trial):
        return gravity
    observed = as_observations(entries, model, cells, sectors)
    is_exact = observed.fitted & (observed["sign"] == 0) & (observed["record"] == 0)
    observed = observed.where(is_exact & observed.at_sites)
    if not observed["count"].any():
        raise refusal(
            "no_level",
            "--zone-data needs traffic counts that are not held out, and are no sample or bounds.",
        )

    equilibrium = usual = None
    for _ in range(1 + ROUNDS):
        trips = cells.pick([gravity.trips])
        trips *= 1 if usual else 1 / trips.sum()  # too few trips for any congestion
        equilibrium = equilibrate(model, cells, trips, start=equilibrium, gap=ROUGH_GAP / 10)
        routes = cost_identical_routes(cells, equilibrium)
        incidence = Incidence(cells, equilibrium, routes, observed, trips)
        if not usual:
            gravity = usual = at_level_of_counts(gravity, cells, observed, incidence)
        for _ in range(STEPS):
            gravity = step_towards_counts(gravity, usual, cells, observed, incidence)
    return gravity
