"""The format of the table NAME_inputs, from which forecasts and updates read an estimate's inputs
back. It holds one NumPy archive in pieces."""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.database import table_names, whole_table
from ..core.network import Network
from ..project.folder import RESULTS_DB
from ..project.matrix import Matrix
from .entries import Entry, Sum
from .network_and_prior import prior_in_memory

PIECE = 2**26  # bytes; SQLite takes no value of over a gigabyte
# Earlier releases saved no archive, so their counts come from these columns of NAME_counts.
COUNT_COLUMNS = "link_id direction count std class units station bound period"
# The fields of an `Entry` that are stored, under two keys. Every release has to find them so.
STORED_FIELDS = {
    "entry": "kind site default_station link_id direction table",
    "measured": "row count std sign station screenline classes periods all_day in_period weights "
    "in_pce held_out record guess_error",
}


@dataclass(frozen=True)
class Archive:
    """The contents of a table NAME_inputs. `text` is its JSON, with the entries, sectors, cores and
    zones."""

    text: dict[str, Any]
    arrays: dict[str, Array]  # its matrices are classes x zones x zones

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """Return the contents of a table that `as_table` made."""
        arrays = dict(np.load(io.BytesIO(b"".join(table["piece"]))))
        return cls(text=json.loads(arrays.pop("text").tobytes()), arrays=arrays)

    @classmethod
    def saved_with(cls, folder: Path, name: str) -> Self | None:
        """Return the archive of a saved estimate, or None if its release saved none."""
        if f"{name}_inputs" not in table_names(folder / RESULTS_DB):
            return None
        return cls.of(whole_table(folder / RESULTS_DB, f"{name}_inputs"))

    def as_table(self) -> pd.DataFrame:
        """Return the table to save."""
        text = json.dumps(self.text, default=lambda value: value.tolist()).encode()
        arrays: dict[str, Any] = {"text": np.frombuffer(text, np.uint8), **self.arrays}
        np.savez_compressed(archive := io.BytesIO(), **arrays)
        data = archive.getvalue()
        return pd.DataFrame({"piece": [data[at : at + PIECE] for at in range(0, len(data), PIECE)]})

    @property
    def priors(self) -> list[Matrix]:
        """Return the saved prior of each class, or an empty list if the project has the priors."""
        zones = np.array(self.text["zones"])
        saved = zip(self.text["cores"], self.arrays.get("priors", ()), strict=False)
        return [prior_in_memory(zones, core, trips) for core, trips in saved]


def as_record(entry: Entry, links: Network) -> dict[str, Any]:
    """Return an entry as it is stored in JSON. Arcs are named by link and direction, since their
    order depends on how they were read."""

    def named(arc: int) -> tuple[int, int] | int:
        # A negative one is a mark, such as that for any way between the two sites of a match.
        return arc if arc < 0 else (links.link_id[arc], links.direction[arc])

    terms = entry.terms
    if entry.sums in (Sum.ARCS, Sum.TURNS):
        terms = [list(map(named, np.atleast_1d(term))) for term in terms]
    record = {
        key: {name: getattr(entry, name) for name in names.split()}
        for key, names in STORED_FIELDS.items()
    }
    return {**record, "sums": entry.sums.name, "terms": terms}


def as_entry(record: dict[str, Any], links: Network) -> Entry:
    """Return the entry that `as_record` stored, with its arcs numbered as in `links`."""
    sums = Sum[record["sums"]]
    terms = [tuple(term) if isinstance(term, list) else term for term in record["terms"]]
    if sums in (Sum.ARCS, Sum.TURNS):
        runs = [
            tuple(arc if isinstance(arc, int) else links.arc_of[arc[0], arc[1]] for arc in term)
            for term in terms
        ]
        terms = runs if sums is Sum.TURNS else [arc for (arc,) in runs]
    values: dict[str, Any] = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in (record["entry"] | record["measured"]).items()
    }
    return Entry(**values, sums=sums, terms=terms)
