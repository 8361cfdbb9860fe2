"""Limits that no matrix can meet together. The prior meets every control total, so only --lower and
--upper can clash with those, by forcing cells away from it."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..core.cells import Cells
from ..core.control_totals import END, Bound, held
from ..core.errors import Finding, first_few
from ..core.network import Model
from ..core.option_types import as_flag
from ..core.options import Settings


def clashing_limits(
    model: Model, cells: Cells, bounds: list[Bound], settings: Settings
) -> Iterator[Finding]:
    """A message for the fewest control totals that cannot be met."""
    options = list(dict.fromkeys(bound.option for bound in bounds))
    if not _broken(model, cells, bounds):
        return
    of_cells = [key for key in ("lower", "upper", "max_factor") if getattr(settings, key)]
    of_cells += ["frozen"] * (settings.frozen is not None)
    for size in range(1, len(options) + 1):
        for chosen in combinations(options, size):
            if broken := _broken(model, cells, [each for each in bounds if each.option in chosen]):
                limits = " and ".join(
                    f"{as_flag(key)} {getattr(settings, key):g}" for key in chosen
                )
                yield Finding(
                    "clashing_limits",
                    f"{limits} cannot hold together with {' and '.join(map(as_flag, of_cells))}, "
                    f"which force a larger change in {first_few(broken, 5)}. Widen one of them.",
                    ids=chosen,
                )
                return


def _broken(model: Model, cells: Cells, bounds: list[Bound]) -> list[str]:
    """The sums that stay beyond their limits, however near the prior the cells are."""
    demand = held(cells.prior, cells, bounds)
    names = []
    for bound in bounds:
        per_class = cells.zones if bound.option == END else 1
        for group in np.flatnonzero(bound.is_broken(demand)):
            number, zone = divmod(group, per_class)
            name = bound.name.format(model.network.zones[zone])
            if len(bound.limit) > per_class:
                users = model.classes[number]
                period = f" in {model.periods[users.period].name}" if model.periods else ""
                name += f" ({users.core}{period})"
            names.append(name)
    return list(dict.fromkeys(names))
