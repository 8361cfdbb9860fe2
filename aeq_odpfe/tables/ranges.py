"""What a range such as 07:00..08:00 or Sun..Thu holds, of single values and of intervals."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from .clock import DAY, HOUR, MINUTE


class Value(NamedTuple):
    start: float
    length: float = 0  # of an interval, in seconds


@dataclass(frozen=True)
class Range:
    """It includes both ends. If it falls, it wraps round, as a night does round midnight."""

    low: float
    high: float

    @property
    def wraps(self) -> bool:
        return self.low > self.high

    @property
    def pieces(self) -> list[tuple[float, float]]:
        if self.wraps:
            return [(self.low, math.inf), (-math.inf, self.high)]
        return [(self.low, self.high)]

    def holds(self, value: Value) -> bool:
        """An interval has to lie within it. A single time names the intervals that start then."""
        if not value.length or self.low == self.high:
            return any(low <= value.start <= high for low, high in self.pieces)
        start = self._seconds(self.low, value.start)
        end = start + value.length
        reach = self._seconds(self.low, self.high)
        # The minute is for those who end an hour at 07:59.
        is_within = start < reach and end <= reach + MINUTE
        # 07:00..07:45 names an hour by the starts of its quarters.
        whole_hours = math.ceil(reach / HOUR) * HOUR
        completes_an_hour = start <= reach < whole_hours and abs(end - whole_hours) <= MINUTE
        return start >= 0 and (is_within or completes_an_hour)

    def cuts(self, value: Value) -> bool:
        """Whether an interval lies across an end. A longer one, such as a day's total, does not."""
        reach = self._seconds(self.low, self.high)
        if not value.length or not reach:
            return False
        start = self._seconds(self.low, value.start)
        if self.holds(value):
            return start + value.length > reach + MINUTE
        is_across_low = 0 < self._seconds(value.start, self.low) < value.length
        return value.length <= reach and (is_across_low or 0 <= start < reach)

    def _seconds(self, since: float, until: float) -> float:
        return (until - since) % DAY if self.wraps else until - since


def overlap(ranges: list[Range]) -> bool:
    """Ranges that only touch, as 7..8 and 8..9, are not taken to."""
    has_one_value = any(each.low == each.high for each in ranges)
    for pieces in product(*(each.pieces for each in ranges)):
        lows, highs = zip(*pieces, strict=True)
        if max(lows) < min(highs) or (has_one_value and max(lows) == min(highs)):
            return True
    return False
