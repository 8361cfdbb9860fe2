"""Zones and sectors, as tables name them."""

import numpy as np

from ..model.network import Model
from ..model.zones import Sectors
from ..support.errors import InputError, did_you_mean, first_few
from ..tables.table import Table


def sector_index(table: Table, sectors: Sectors, row: int, name: str) -> int | None:
    """None if the row is at fault."""
    folded = [known.casefold() for known in sectors.names]
    if name.casefold() in folded:
        return folded.index(name.casefold())
    table.error(row, f"there is no sector '{name}'. {did_you_mean(name, sectors.names)}")
    return None


def zone_index(table: Table, model: Model, row: int, zone_id: float) -> int | None:
    """None if the row is at fault."""
    matches = np.flatnonzero(model.network.zones == zone_id)
    if len(matches):
        return int(matches[0])
    if not np.isnan(zone_id):
        table.error(row, f"zone {zone_id:.0f} is not a centroid of the network. Check the id.")
    elif not table.is_faulty(row):
        table.error(row, "the zone is blank. Give its id.")
    return None


def sectors_of(table: Table, model: Model) -> Sectors:
    table.require(["zone", "sector"])
    zones = model.network.zones
    zone_ids = table.numbers("zone", whole=True)
    spelling: dict[str, str] = {}  # the first of each sector's name
    of_zone = np.full(len(zones), -1)
    for row, name in enumerate(table.words("sector")):
        zone = zone_index(table, model, row, zone_ids[row])
        if zone is None or not name:
            continue
        spelling.setdefault(name.casefold(), name)
        sector = list(spelling).index(name.casefold())
        if of_zone[zone] not in (-1, sector):
            table.error(row, f"zone {zones[zone]} is in two sectors. Keep one of its rows.")
        of_zone[zone] = sector
    if (of_zone < 0).any():
        raise InputError(
            f"{table.name} gives no sector for zones {first_few(zones[of_zone < 0])}. Add them."
        )
    return Sectors(names=list(spelling.values()), of_zone=of_zone)
