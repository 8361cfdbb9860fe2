"""S and T, as one round uses them."""

from dataclasses import dataclass

from ..core.arrays import Array
from ..core.cells import Cells
from .likelihood import ErrorSizes
from .route_errors import RouteErrors
from .timing import Timing

SENSITIVITY = 500.0  # θ times the mean trip cost, where the routes are right
# The first round has far to go, and rerouting saturates on the way. With more, gross counts hide.
FIRST_SENSITIVITY = SENSITIVITY / 4


@dataclass(frozen=True)
class Weights:
    """S = diag(specific variance) + Q U diag(shared sizes²) Uᵀ Q, and T = diag(count_variance) + R.

    Q holds the cells. Unless it is stated, the specific variance of a cell of q trips is
    (cell_error x q)². With periods that holds for the pair: see `timing.py`.
    """

    stated_variance: Array | None  # by cell
    cell_error: float
    shared_sizes: dict[str, float]
    count_variance: Array
    network_variance: Array  # the part of that which is the network's error, and not the count's
    route_errors: RouteErrors | None  # R, where the routes are wrong
    error_sizes: ErrorSizes
    wrong_routes: float = 0.0  # from 0, where the counts show the routes to be right, to 1
    trust: float = 1.0  # in the counts; where the routes are very wrong, it has scaled S down

    def cell_variance(self, trips: Array, cells: Cells) -> Array:
        if self.stated_variance is not None:
            return self.stated_variance * cells.movable
        of_pair = cells.over_the_day(trips)
        return trips * self.cell_error**2 * of_pair * cells.movable

    def timing(self, trips: Array, cells: Cells) -> Timing:
        return Timing(cells, trips, is_stated=self.stated_variance is not None)

    def route_error(self, multipliers: Array) -> Array | float:
        """R multipliers."""
        return self.route_errors.times(multipliers) if self.route_errors else 0.0

    @property
    def route_sensitivity(self) -> float:
        """θ times the mean trip cost. A wrong network says little of rerouting."""
        return SENSITIVITY * (1 - self.wrong_routes) ** 2
