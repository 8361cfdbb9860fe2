"""How long the observations last, which decides whether GEH means anything for them."""

from dataclasses import dataclass

from ..core.arrays import Array
from ..core.network import Model
from ..core.traffic import geh
from .criteria import has_hourly_test


@dataclass(frozen=True)
class Hours:
    by_period: dict[str, float | None]  # with a blank for the whole

    @classmethod
    def of(cls, model: Model, hours: float | None) -> "Hours":
        """`hours` are those of a model without periods."""
        if not model.periods:
            return cls({"": hours})
        by_period = {period.name: period.hours for period in model.periods}
        return cls(by_period | {"": _total(list(by_period.values()))})

    def __getitem__(self, periods: str) -> float | None:
        """Of a label such as am+pm."""
        return _total([self.by_period[name] for name in periods.split("+")])

    def has_geh(self, periods: str = "") -> bool:
        return has_hourly_test(self[periods])

    def geh(self, modelled: Array, count: Array, periods: str = "") -> Array:
        """It is blank unless the period is known, and no longer than a peak."""
        return geh(modelled, count, self[periods] if self.has_geh(periods) else None)


def _total(hours: list[float | None]) -> float | None:
    return None if None in hours else sum(filter(None, hours))
