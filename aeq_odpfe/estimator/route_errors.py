"""R: the covariance of the routes' errors, which is added to T where the routes are wrong.

A route error is traffic that an assignment of even the true trips would put on the wrong roads.
Each kind is a set of ways in which the flows could be off, worked out once, from the prior.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array, random_signs
from ..core.cells import Cells
from ..core.linear_algebra import times_own_transpose
from ..core.network import Model
from ..core.observations import Observations, Sums
from ..core.runtime import stage, with_progress
from ..core.traffic import Traffic
from ..routes.bushes import Bushes
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.equilibrium import Equilibrium
from ..routes.incidence import Incidence
from ..routes.loading import loaded
from ..routes.stochastic import RandomLoadings, TimeErrors, road_keys
from .error_kinds import LINK_TIMES, NARROW_SPREAD, ROAD_SPEEDS, STRAY_TRIPS, WIDE_SPREAD
from .misfit_covariance import Block, ProjectedErrors

LOADINGS_OF_A_SET = 256
MUCH_CHOICE = 0.3  # the relative scatter of a link's loadings from which stray trips are likeliest
# Each set of loadings gives two kinds of error: its mean less the equilibrium, and its scatter.
LOADINGS = {
    (NARROW_SPREAD, LINK_TIMES): TimeErrors(each_road=0.25),
    (WIDE_SPREAD, ROAD_SPEEDS): TimeErrors(
        each_road=0.5, by_capacity=0.4, by_speed=0.3, of_delays=1.0
    ),
}


@dataclass(frozen=True)
class Causes:
    """The independent errors from which the routes' errors follow."""

    by_kind: dict[str, Array]  # a number for each of that kind's shifts
    stray_trips: Array  # by cell

    def __sub__(self, other: "Causes") -> "Causes":
        return Causes(
            by_kind={kind: values - other.by_kind[kind] for kind, values in self.by_kind.items()},
            stray_trips=self.stray_trips - other.stray_trips,
        )


@dataclass(frozen=True)
class RouteErrors:
    """The covariance R of the routes' errors on the traffic counts, and their effect on all roads.

        R = Σ size² x shifts shiftsᵀ + size² x P diag(stray variance) Pᵀ

    A shift is one way in which the flows could be off, from loadings at random link times. P says
    which counts each cell's trips pass.

    Stray trips take up what the loadings miss: each cell puts too much or too little traffic on
    its routes, by itself, wherever there is a choice of route. They look like errors of single
    cells, but do not change the matrix.
    """

    cells: Cells
    observed: Observations
    shifts: dict[str, Traffic]  # by kind, with a last axis for that kind's shifts
    on_counts: dict[str, Array]  # the same, as observations x shifts
    equilibrium: Equilibrium
    routes: list[list[Bushes]]
    incidence: Incidence  # P, times that, and zero for all but the traffic counts
    choice: Traffic  # how far each arc and turn is open to stray trips, from 0 to 1
    mean_volume: float  # of the traffic counts
    stray_variance: Array  # by cell, at size 1
    sizes: dict[str, float]
    _last_projected: dict[tuple[bytes, bool], ProjectedErrors] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Model,
        cells: Cells,
        observed: Observations,
        equilibrium: Equilibrium,
        traffic: Traffic,
    ) -> "RouteErrors":
        """Load the prior at random link times, about its `equilibrium` and its `traffic`. Return
        the errors with all sizes at 1."""
        shifts = {}
        sets = _sets_of_loadings(model, cells, equilibrium, observed.turns)
        for (spread, scatter), loadings in zip(LOADINGS, sets, strict=True):
            on_arcs = _mean_and_scatter(loadings.on_arcs, traffic.on_arcs)
            on_turns = _mean_and_scatter(loadings.on_turns, traffic.on_turns)
            shifts[spread], shifts[scatter] = map(Traffic, on_arcs, on_turns)

        routes = cost_identical_routes(cells, equilibrium)
        choice = Traffic(
            on_arcs=_route_choice(shifts[ROAD_SPEEDS].on_arcs, traffic.on_arcs),
            on_turns=_route_choice(shifts[ROAD_SPEEDS].on_turns, traffic.on_turns),
        )
        on_roads = Sums(
            on_arcs=list(map(_scaled, observed.on_arcs, choice.on_arcs)),
            on_turns=list(map(_scaled, observed.on_turns, choice.on_turns)),
            turns=observed.turns,
            on_cells=csr_array(observed.on_cells.shape),
        )
        volume = (observed["count"] + observed.of_traffic(traffic)) / 2
        # At size 1, stray trips give a count of the mean volume an error of that volume.
        mean_volume = float(np.mean(volume[observed.at_sites]))
        return cls(
            cells=cells,
            observed=observed,
            shifts=shifts,
            on_counts={kind: observed.of_traffic(shift) for kind, shift in shifts.items()},
            equilibrium=replace(equilibrium, bushes=[]),  # which take much room
            routes=routes,
            choice=choice,
            incidence=Incidence(cells, equilibrium, routes, on_roads, equilibrium.demand),
            mean_volume=mean_volume,
            stray_variance=mean_volume * cells.size,
            sizes=dict.fromkeys([*shifts, STRAY_TRIPS], 1.0),
        )

    def with_sizes(self, sizes: dict[str, float]) -> "RouteErrors":
        return replace(self, sizes={kind: sizes[kind] for kind in self.sizes})

    def projected_on(self, block: Block, is_small: bool) -> ProjectedErrors:
        """Return R's terms on the rows of a block, each at size 1. Most rounds have the same rows,
        so the last answer is kept."""
        if (rows := (block.distinct.tobytes(), is_small)) not in self._last_projected:
            self._last_projected.clear()
            squares = {STRAY_TRIPS: self.incidence.gram(self.stray_variance, block.distinct)}
            factors = {kind: shifts[block.distinct] for kind, shifts in self.on_counts.items()}
            if is_small:  # squares are added up faster
                squares |= {kind: times_own_transpose(factors.pop(kind)) for _, kind in LOADINGS}
            self._last_projected[rows] = ProjectedErrors(squares=squares, factors=factors)
        return self._last_projected[rows]

    def scatter(self) -> Array:
        """Return the variance of each count's route error, but for the two spreads. Each of those
        is one number, which the counts can never show to be small."""
        total = self.sizes[STRAY_TRIPS] ** 2 * self.incidence.times(self.stray_variance)
        for _, kind in LOADINGS:
            total += self.sizes[kind] ** 2 * np.sum(self.on_counts[kind] ** 2, axis=1)
        return total

    def crossing(self) -> Array:
        """Return about how many more cells pass each count in the loadings than in the
        equilibrium."""
        return self.on_counts[WIDE_SPREAD][:, 0].clip(0) / self.cells.size.mean()

    def times(self, multipliers: Array) -> Array:
        """Return R multipliers, which is the route error at each observation."""
        return self.at_counts(self.likeliest(multipliers))

    def likeliest(self, multipliers: Array) -> Causes:
        """Return the causes that best explain a misfit, given its multipliers T⁻¹ misfit."""
        gradient = self.incidence.transposed_times(multipliers)
        return Causes(
            by_kind={
                kind: self.sizes[kind] ** 2 * (multipliers @ shifts)
                for kind, shifts in self.on_counts.items()
            },
            stray_trips=self.sizes[STRAY_TRIPS] ** 2 * self.stray_variance * gradient,
        )

    def drawn(self, rng: np.random.Generator) -> Causes:
        """Draw causes at random, each with the size of its kind."""
        stray_std = self.sizes[STRAY_TRIPS] * np.sqrt(self.stray_variance)
        return Causes(
            by_kind={
                kind: self.sizes[kind] * rng.standard_normal(shifts.shape[1:])
                for kind, shifts in self.on_counts.items()
            },
            stray_trips=stray_std * random_signs(rng, len(stray_std)),
        )

    def at_counts(self, causes: Causes) -> Array:
        """Return the error that these causes give each observation."""
        errors = self.incidence.times(causes.stray_trips)
        for kind, shifts in self.on_counts.items():
            errors += shifts @ causes.by_kind[kind]
        return errors

    def traffic(self, causes: Causes) -> Traffic:
        """Return the error that these causes give every arc and counted turn."""
        turns = self.observed.turns
        stray = loaded(self.cells, self.equilibrium, self.routes, causes.stray_trips, turns)
        on_arcs = stray.on_arcs * self.choice.on_arcs
        on_turns = stray.on_turns * self.choice.on_turns
        for kind, shifts in self.shifts.items():
            amounts = causes.by_kind[kind].astype(np.float32)
            on_arcs += shifts.on_arcs @ amounts
            on_turns += shifts.on_turns @ amounts
        return Traffic(on_arcs=on_arcs, on_turns=on_turns)

    def on_other_turns(self, model: Model, turns: Array, causes: Causes) -> Array:
        """Return the error that these causes give turns that are not counted, by making the same
        loadings again."""
        state = self.equilibrium
        sets = _sets_of_loadings(model, self.cells, state, turns)
        usual = loaded(self.cells, state, self.routes, state.demand, turns).on_turns
        errors = np.zeros(usual.shape)
        for kinds, loadings in zip(LOADINGS, sets, strict=True):
            for kind, shifts in zip(
                kinds, _mean_and_scatter(loadings.on_turns, usual), strict=True
            ):
                errors += shifts @ causes.by_kind[kind].astype(np.float32)
        return errors


@stage("routes")
def _sets_of_loadings(
    model: Model, cells: Cells, equilibrium: Equilibrium, turns: Array
) -> list[Traffic]:
    """Return for each of LOADINGS the equilibrium's demand, loaded LOADINGS_OF_A_SET times."""
    draws = LOADINGS_OF_A_SET
    loadings = RandomLoadings(model, cells, equilibrium.demand, road_keys(model.network.of_links))
    return [
        loadings.at(equilibrium.times, errors, range(number * draws, (number + 1) * draws), turns)
        for number, errors in enumerate(with_progress(LOADINGS.values()))
    ]


def _route_choice(scatter: Array, flows: Array) -> Array:
    """Return how far traffic has a choice of route at each site, up to 1. It is 0 where every
    loading gives the same flow, as on the only bridge."""
    std = np.linalg.norm(scatter, axis=-1)
    return std / np.maximum(np.hypot(std, MUCH_CHOICE * flows), 1e-30)


def _scaled(rows: csr_array, by_column: Array) -> csr_array:
    return csr_array(rows * by_column)


def _mean_and_scatter(loadings: Array, at_equilibrium: Array) -> tuple[Array, Array]:
    """Return the loadings' mean less the equilibrium, and their scatter about that mean. `loadings`
    is overwritten."""
    mean = loadings.mean(axis=-1, keepdims=True, dtype=float)
    loadings -= mean
    loadings /= np.sqrt(loadings.shape[-1])
    return mean - at_equilibrium[..., None], loadings
