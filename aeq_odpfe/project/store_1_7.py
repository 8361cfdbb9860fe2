"""The store for projects of AequilibraE 1.7, and the way in which that version joins their links.

The project's database has a record of each matrix and each result. One transaction over both
databases makes a result, with its files under pending names. So at every moment the records point
at a whole result, the old or the new.
"""

import os
import re
import shutil
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.database import connected, insert, query, table_names
from ..core.errors import refusal
from ..core.files import flush
from .arcs import ModeArcs, between_zones
from .folder import PROJECT_DB, RESULTS_DB
from .store import PENDING, MatrixRecord, Store

Step = tuple[int, int]  # a link, and the node from which a series enters it


class Store17(Store):
    """A project of AequilibraE 1.7. `Store` says what each method has to do."""

    tables_schema = "data"
    pending_suffix = ".pending.omx"
    record_in_file = ()  # the upgrade to 2.0 writes them, and stops at any that differ

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._file = folder / PROJECT_DB
        tables = table_names(self._file)
        any_turn = "SELECT 1 FROM turn_restrictions LIMIT 1"
        has_turns = "turn_restrictions" in tables and len(query(self._file, any_turn))
        if has_turns or ("links" in tables and "results" not in tables):
            raise refusal(
                "upgrade_needed",
                f"{folder} is from a pre-release of AequilibraE 2. Run Project.upgrade on it "
                "first.",
            )

    def matrix_files(self) -> dict[str, Path]:
        records = query(self._file, "SELECT name, file_name FROM matrices")
        return {name: self.matrices / file for name, file in records.itertuples(index=False)}

    @staticmethod
    def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
        pair = f"{field}_ab", f"{field}_ba"
        if field in columns:
            return field, field
        return pair if set(pair) <= set(columns) else None

    def described_as(self, field: str) -> str:
        return re.sub("_ab|_ba", "", field)  # wherever they stand

    def as_routed(self, arcs: ModeArcs, mode: str) -> ModeArcs:
        return replace(arcs, routed_ends=merged_ends(arcs.link_id, arcs.ends, arcs.zones))

    @contextmanager
    def connected(self, to_write: bool = False) -> Iterator[sqlite3.Connection]:
        with connected(self._file) as db:
            columns = [row[1] for row in db.execute("PRAGMA table_info(results)")]
            if "reference_table" not in columns:
                raise refusal(
                    "upgrade_needed",
                    f"{self.folder} is from an older AequilibraE. Run project.upgrade() first.",
                )
            results = self.folder / RESULTS_DB
            is_there = to_write or results.is_file()
            db.execute("ATTACH DATABASE ? AS data", [str(results) if is_there else ":memory:"])
            yield db

    def links_schema(self, db: sqlite3.Connection) -> str:
        return "main"

    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        rows = db.execute("SELECT name, file_name, procedure, procedure_id FROM matrices")
        return [MatrixRecord(*row) for row in rows]

    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None:
        db.execute("DELETE FROM matrices WHERE name = ?", [name])

    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        insert(db, "matrices", **record._asdict())

    def tidy(self, db: sqlite3.Connection, old_files: Collection[Path] = ()) -> None:
        """Rename the recorded pending files, and delete the spare ones. Every save holds the write
        lock while it has pending files without a record, so any found here are abandoned."""
        db.execute("BEGIN IMMEDIATE")
        recorded = _recorded_files(db)
        has_changed = False
        for file in recorded:
            pending = PENDING.fullmatch(file)
            if not pending or not (self.matrices / file).is_file():
                continue
            final = f"{pending['name']}.omx"
            if final not in recorded:
                _duplicate(self.matrices / file, self.matrices / final)
                db.execute("UPDATE matrices SET file_name = ? WHERE file_name = ?", [final, file])
                has_changed = True
        db.execute("COMMIT" if has_changed else "ROLLBACK")  # an empty commit waits for readers too

        db.execute("BEGIN IMMEDIATE")
        recorded = _recorded_files(db)
        for path in self.matrices.glob("*"):
            is_spare = path in old_files or PENDING.fullmatch(path.name)
            if is_spare and path.name not in recorded:
                path.unlink()
        db.execute("ROLLBACK")


def _recorded_files(db: sqlite3.Connection) -> list[str]:
    return [row[0] for row in db.execute("SELECT file_name FROM matrices")]


def _duplicate(pending: Path, final: Path) -> None:
    """Give a pending file its final name as well. The pending name stays, since the record points
    at it until the next commit."""
    twin = pending.with_suffix("")
    twin.unlink(missing_ok=True)
    try:
        os.link(pending, twin)
    except OSError:  # not every file system has links
        shutil.copyfile(pending, twin)
        flush(twin)
    twin.replace(final)


def merged_ends(link_id: Array, ends: Array, zones: Array) -> Array:
    """Return the nodes that AequilibraE 1.7 really joins by each arc, as arcs x 2 like `ends`.

    That version drops dead ends, and merges the links that then lie in series. A series that can be
    driven in neither direction, because one-way links meet head to head in it, wrongly becomes a
    two-way road, and a matrix has to be fitted to such routes all the same. The arcs of each such
    road are strung together here through new nodes with negative ids. A closed arc is a loop.
    """
    is_open = ends[:, 0] != ends[:, 1]
    if between_zones(ends, is_open, zones)[is_open].all():
        return ends
    kept = {*zones.tolist(), *ends[~is_open, 0].tolist()}  # a loop is no dead end, nor in series
    arcs = {arc: (tail, head) for arc, (tail, head) in enumerate(ends.tolist()) if tail != head}
    _drop_dead_ends(arcs, kept)
    arcs_of = defaultdict(list)
    for arc in arcs:
        arcs_of[int(link_id[arc])].append(arc)

    routed = ends.copy()
    nodes_of = {link: arcs[its_arcs[0]] for link, its_arcs in arcs_of.items()}
    for steps, last in _series(nodes_of, kept):
        along = [arc for link, node in steps for arc in arcs_of[link] if arcs[arc][0] == node]
        against = [arc for link, node in steps for arc in arcs_of[link] if arcs[arc][1] == node]
        if max(len(along), len(against)) < len(steps):
            first = steps[0][1]
            for members, start, end in (along, first, last), (against, last, first):
                members = sorted(members)
                nodes = [start, *(-1 - arc for arc in members[1:]), end]
                routed[members] = np.c_[nodes[:-1], nodes[1:]]
    return routed


def _drop_dead_ends(arcs: dict[int, tuple[int, int]], kept: set[int]) -> None:
    """Remove from `arcs` those at nodes that nothing enters or that only lead back, unless the node
    is to be `kept`."""
    arcs_at = defaultdict(set)
    for arc, nodes in arcs.items():
        for node in nodes:
            arcs_at[node].add(arc)
    waiting = list(arcs_at)
    while waiting:
        if (node := waiting.pop()) in kept:
            continue
        touching = [arcs[arc] for arc in arcs_at[node]]
        entered_from = {tail for tail, head in touching if head == node}
        leads_to = {head for tail, head in touching if tail == node}
        if not entered_from or (len(leads_to) == 1 and entered_from == leads_to):
            for arc in list(arcs_at[node]):
                for end in arcs.pop(arc):
                    arcs_at[end].discard(arc)
            waiting += leads_to


def _series(
    nodes_of: dict[int, tuple[int, int]], kept: set[int]
) -> Iterator[tuple[list[Step], int]]:
    """Yield each chain of links through nodes that have just two links, with the chain's last
    node."""
    degree = Counter(node for nodes in nodes_of.values() for node in nodes)
    links_at = defaultdict(list)  # of the nodes within a series
    for link, nodes in nodes_of.items():
        for node in nodes:
            if degree[node] == 2 and node not in kept:
                links_at[node].append(link)
    done = set()
    for link, nodes in nodes_of.items():
        outer = [node for node in nodes if node not in links_at]
        if len(outer) != 1 or link in done:
            continue
        steps = [(link, outer[0])]
        while (node := sum(nodes_of[steps[-1][0]]) - steps[-1][1]) in links_at:
            steps.append((sum(links_at[node]) - steps[-1][0], node))
        done.add(steps[-1][0])
        yield steps, node
