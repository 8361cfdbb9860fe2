"""From a project's links to the arcs of each mode, with just the fields that a run needs."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.database import query, quoted
from ..core.errors import Findings
from .engine import ModeArcs, arcs_of_links
from .folder import PROJECT_DB, read_centroids, require_modes
from .links import STRUCTURE, columns_of_field, link_columns
from .spatialite import require_spatialite
from .versions import store_of


def read_arcs(
    folder: Path, modes: list[str], wanted: list[str], findings: Findings
) -> dict[str, ModeArcs]:
    """By mode. Fields that are `wanted` and missing are left for `Arcs.field` to report."""
    require_spatialite()  # now, and not after the computing
    require_modes(folder, modes)
    store = store_of(folder)
    known = link_columns(folder, as_spelt=True)
    fields = {name: pair for name in wanted if (pair := columns_of_field(store, name, known))}
    plain = fields.keys() & known
    columns = list(dict.fromkeys([*STRUCTURE, *plain, *chain(*fields.values())]))
    links = query(folder / PROJECT_DB, f"SELECT {', '.join(map(quoted, columns))} FROM links")
    links.columns = pd.Index(columns)
    for name in fields:
        store.check_field(name, links, findings)
    zones = read_centroids(folder)

    by_mode = {}
    for mode in sorted(set(modes)):
        is_open = np.asarray(links["modes"].str.contains(mode, regex=False, na=False))
        arcs = arcs_of_links(links, is_open, zones, fields)
        by_mode[mode] = replace(
            arcs,
            routed_ends=store.routed_ends(arcs.link_id, arcs.ends, zones),
            turn_rules=store.turn_rules(mode),
        )
    return by_mode
