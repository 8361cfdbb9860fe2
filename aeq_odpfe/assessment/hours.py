"""How long the observations last, which decides whether GEH means anything for them."""

from dataclasses import dataclass

import numpy as np

from ..model.geh_and_rmse import geh
from ..model.network import Model
from ..support.arrays import Array
from .criteria import has_geh, has_hourly_test


@dataclass(frozen=True)
class Hours:
    by_period: dict[str, float | None]  # with a blank for the whole
    is_strict: bool = False  # with `periods:`, GEH is left out where it does not suit

    @classmethod
    def of(cls, model: Model, hours: float | None) -> "Hours":
        """`hours` are those of a model without periods."""
        if not model.periods:
            return cls({"": hours})
        by_period = {period.name: period.hours for period in model.periods}
        return cls(by_period | {"": _total(list(by_period.values()))}, is_strict=True)

    def __getitem__(self, periods: str) -> float | None:
        """Of a label such as am+pm."""
        return _total([self.by_period[name] for name in periods.split("+")])

    def has_geh(self, periods: str = "") -> bool:
        """Several periods of unknown length are hardly one hour."""
        is_of_several = "+" in periods or (not periods and len(self.by_period) > 2)
        return (has_hourly_test if is_of_several else has_geh)(self[periods])

    def geh(self, modelled: Array, count: Array, periods: str = "") -> Array:
        is_left_out = self.is_strict and not self.has_geh(periods)
        return geh(modelled, count, np.nan if is_left_out else self[periods])


def _total(hours: list[float | None]) -> float | None:
    return None if None in hours else sum(filter(None, hours))
