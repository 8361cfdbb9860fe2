"""The limits on single cells, and those that are frozen. Arrays are classes x zones x zones."""

import numpy as np

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import Model, Sectors
from ..core.options import Settings
from ..counts.columns import open_table
from ..observations.entries import measurements
from ..observations.trip_totals import sector_index, zone_index
from ..project.matrix import cells_named
from ..tables.table import Table
from .network_and_prior import read_matrices


def limits_of(
    model: Model, prior: Array, settings: Settings, findings: Findings
) -> tuple[Array, Array]:
    """The lower and the upper. A NaN in the user's matrix sets none."""
    lower = np.zeros(prior.shape)
    upper = np.full(prior.shape, np.inf)
    if settings.max_factor:
        lower = prior / settings.max_factor
        upper = np.where(prior > 0, prior, settings.grow_zeros or 0) * settings.max_factor
    if settings.lower:
        with findings.collecting():
            lower = np.fmax(lower, read_matrices(model, settings.lower, settings))
    if settings.upper:
        with findings.collecting():
            upper = np.fmin(upper, read_matrices(model, settings.upper, settings))
    if (is_wrong := (lower > upper) | np.isinf(lower)).any():
        findings.refuse(
            "limits_cross",
            f"The lower limit is above the upper in cells "
            f"{cells_named(is_wrong, model.network.zones)}. Check --lower, --upper and "
            "--max-factor.",
        )
    return lower, upper


def frozen_pairs(
    model: Model, settings: Settings, sectors: Sectors | None, findings: Findings
) -> Array:
    """classes x zones x zones: true for background classes, and for what --frozen names."""
    zones = len(model.network.zones)
    frozen = np.zeros((len(model.classes), zones, zones), bool)
    frozen[[users.background for users in model.classes]] = True
    if settings.frozen is not None:
        with (
            findings.collecting(),
            open_table(settings.frozen, model.source.folder, settings, findings) as table,
        ):
            _freeze(frozen, table, model, settings, sectors)
    return frozen


def _freeze(
    frozen: Array, table: Table, model: Model, settings: Settings, sectors: Sectors | None
) -> None:
    """A row names a zone, or both ends of some cells. An end left blank means every zone."""
    table.require(["zone"], ["origin"], ["destination"], ["from_sector"], ["to_sector"])
    ids = {name: table.numbers(name, whole=True) for name in ("zone", "origin", "destination")}
    words = {name: table.words(name) for name in ("from_sector", "to_sector")}
    everywhere = np.arange(frozen.shape[1])

    def zones_named(row: int, zone_column: str, sector_column: str | None = None) -> Array | None:
        zone_id = ids[zone_column][row]
        if not np.isnan(zone_id):
            return np.flatnonzero(everywhere == zone_index(table, model, row, zone_id))
        if not sector_column or not (sector := words[sector_column][row]):
            return None
        if sectors is None:
            table.error(
                row,
                "sectors_needed",
                "naming a sector needs --sectors, a table of zone and sector.",
            )
            return None
        return np.flatnonzero(sectors.of_zone == sector_index(table, sectors, row, sector))

    for measured in measurements(table, model, settings):
        classes = np.flatnonzero(measured.weights)
        zone = zones_named(measured.row, "zone")
        origins = zones_named(measured.row, "origin", "from_sector")
        destinations = zones_named(measured.row, "destination", "to_sector")
        if zone is not None:
            frozen[np.ix_(classes, zone, everywhere)] = True
            frozen[np.ix_(classes, everywhere, zone)] = True
        if origins is not None or destinations is not None:
            origins = everywhere if origins is None else origins
            destinations = everywhere if destinations is None else destinations
            frozen[np.ix_(classes, origins, destinations)] = True
