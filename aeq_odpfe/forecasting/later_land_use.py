"""Applies an estimate's fitted gravity model to the land use of a later year."""

import pandas as pd

from ..core.errors import Findings, refusal
from ..core.expansion import expanded
from ..core.forecast_options import ForecastSettings
from ..core.network import Model
from ..core.options import Settings
from ..read.zone_data import gravity_model, read_zone_data
from .saved_estimate import SavedEstimate

OF_LAND_USE = "gravity model"  # the name of such a matrix in messages and reports


def trips_of_land_use(
    saved: SavedEstimate, asked: ForecastSettings, later: Model, findings: Findings
) -> pd.DataFrame:
    """Return the gravity model's trips as a frame of zones by zones. The `later` network gives the
    zones and the costs."""
    fitted = saved.stored.inputs and saved.stored.inputs.gravity(saved.model)
    if not fitted:
        raise refusal(
            "no_gravity_model",
            f"'{saved.name}' was not estimated from --zone-data, so it has no trip rates. Give "
            "--forecast your demand model's matrix of the later year.",
        )
    zones, folder, then = later.network.zones, later.source.folder, fitted.zones
    settings = Settings(decimal=asked.decimal)
    land_use = read_zone_data(asked.zone_data, folder, zones, settings, findings, then.columns)
    if then.cordon.any() and not land_use.cordon.any():
        raise refusal(
            "columns_needed",
            "--zone-data needs the column cordon, with the vehicles that enter at each external "
            "station, as in the base year.",
            ids=["cordon"],
        )
    trips = gravity_model(expanded(later), land_use, fitted.vector).trips
    return pd.DataFrame(trips, index=zones, columns=zones)
