"""Real AequilibraE projects for the tests, and AequilibraE's own assignment to judge by."""

import io
import json
import re
import sqlite3
from contextlib import closing, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import openmatrix
import pandas as pd
from findings import refused
from host import host

from aeq_odpfe.interface.cli import main
from aeq_odpfe.project.assignment import read_assignments
from aeq_odpfe.project.importing import connect_spatial


def command(*arguments):
    """Exit status, standard output and standard error of aeq-odpfe."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(argument) for argument in arguments])
    return status, out.getvalue(), err.getvalue()


def estimate_job(file, *flags):
    return command("estimate", "--config", file, *flags)[0]


def rmse(error):
    return float(np.sqrt(np.mean(np.square(error))))


@dataclass(frozen=True)
class Users:
    """A class of an assignment, in terms that hold for either version."""

    name: str
    cores: dict
    pce: float = 1.0
    vot: float = 1.0
    toll: str | None = None
    multiplier: float = 1.0
    closed: tuple = ()  # link ids
    cost: str = "free_flow_time"  # in AequilibraE 2 alone


def assigned(assignment, core="trips"):
    """Flows as a table of counts, on every arc that is open to the first class."""
    arcs = host.open_arcs(assignment)
    arcs = arcs.sort_values(["link_id", "direction"], ignore_index=True)
    rows = host.results_of(assignment).loc[arcs["link_id"]]
    return arcs.assign(
        count=np.where(arcs["direction"] > 0, rows[f"{core}_ab"], rows[f"{core}_ba"])
    )


@dataclass(frozen=True)
class Case:
    links: pd.DataFrame
    zones: list
    truth: np.ndarray
    prior: np.ndarray
    through: bool = False
    folder: Path | None = None
    counts: pd.DataFrame | None = field(default=None, repr=False)

    def _repr_pretty_(self, printer, cycle):
        """Hypothesis would print every array."""
        printer.text(f"Case of {len(self.zones)} zones")

    def at(self, folder):
        return replace(self, folder=Path(folder))

    def assignment(self, demand=None, classes=None, **options):
        classes = classes or [Users("car", {"trips": self.prior if demand is None else demand})]
        return host.assignment_of(self.links, self.zones, classes, self.through, **options)

    def flows(self, demand, **options):
        return assigned(self.assignment(demand, **options))

    def write(self, name, table):
        table.to_csv(self.folder.parent / name, index=False)
        return self.folder.parent / name

    def command(self, verb, *flags, counts=None, matrix="prior"):
        counts = self.counts if counts is None else counts
        file = self.write("counts.csv", counts) if isinstance(counts, pd.DataFrame) else counts
        through = ["--through-centroids"] * self.through
        return command(verb, self.folder, "--matrix", matrix, "--counts", file, *through, *flags)

    def estimate(self, *flags, name="new", **inputs):
        status, out, err = self.command("estimate", "--name", name, "--json", *flags, **inputs)
        assert status == 0, err
        return json.loads(out)

    def refused(self, *flags, name="new", **inputs):
        return refused(*self.command("estimate", "--name", name, "--json", *flags, **inputs))

    def matrix(self, name="new", core="trips"):
        with openmatrix.open_file(str(self.folder / "matrices" / f"{name}.omx")) as file:
            return np.array(file[core])

    def add_matrix(self, name, zones=None, **cores):
        with openmatrix.open_file(str(self.folder / "matrices" / f"{name}.omx"), "w") as file:
            for core, values in cores.items():
                file.create_matrix(core, obj=values)
            file.create_mapping("taz", self.zones if zones is None else zones)
        if self.has_matrix_records:
            sql = "INSERT OR REPLACE INTO matrices (name, file_name) VALUES (?, ?)"
            self.sql(sql, name, f"{name}.omx")

    @property
    def has_matrix_records(self):
        """As a project of AequilibraE 1.7 has."""
        return self.sql("PRAGMA user_version") == [(0,)]

    def matrix_files(self):
        """By name, as the project's own AequilibraE would list them."""
        if self.has_matrix_records:
            return dict(self.sql("SELECT name, file_name FROM matrices"))
        return {file.stem: file.name for file in self.folder.glob("matrices/*.omx")}

    def records(self, columns="table_name"):
        sql = f"SELECT {columns} FROM results ORDER BY table_name"
        if self.has_matrix_records:
            return self.sql(sql)
        if not (file := self.folder / "results_database.sqlite").exists():
            return []
        with closing(sqlite3.connect(file)) as db:
            return db.execute(sql).fetchall()

    def sql(self, statement, *values):
        is_plain = re.match(r"PRAGMA|SELECT [\w, ]+ FROM", statement)  # SpatiaLite is slow to load
        connect = sqlite3.connect if is_plain else connect_spatial
        with closing(connect(self.folder / "project_database.sqlite")) as db, db:
            return db.execute(statement, values).fetchall()

    def table(self, name):
        with closing(sqlite3.connect(self.folder / "results_database.sqlite")) as db:
            rows = db.execute(f'SELECT * FROM "{name}"')
            return pd.DataFrame(rows.fetchall(), columns=[c[0] for c in rows.description])

    def built(self, folder, places=None):
        """As a real project, with the prior as its matrix `prior`."""
        host.create_project(folder)
        (folder / "matrices").mkdir(exist_ok=True)
        ids = np.unique(np.r_[self.zones, self.links["a_node"], self.links["b_node"]]).tolist()
        places = places or {node: (i % 10 * 0.01, i // 10 * 0.01) for i, node in enumerate(ids)}
        links = self.links.assign(
            capacity_ab=self.links["capacity"], capacity_ba=self.links["capacity"]
        )
        links = links.drop(columns="capacity").assign(
            modes=links.get("modes", "c"), link_type="default"
        )
        with closing(connect_spatial(folder / "project_database.sqlite")) as db, db:
            for node in ids:
                sql = (
                    "INSERT INTO nodes (node_id, is_centroid, geometry) VALUES (?, ?, "
                    "MakePoint(?, ?, 4326))"
                )
                db.execute(sql, [node, int(node in self.zones), *places[node]])
            present = {row[1] for row in db.execute("PRAGMA table_info(links)")}
            for column in sorted({*links} - present):
                db.execute(f"ALTER TABLE links ADD COLUMN {column} NUMERIC")
            line = "MakeLine(MakePoint(?, ?, 4326), MakePoint(?, ?, 4326))"
            sql = (
                f"INSERT INTO links ({', '.join(links)}, geometry) VALUES "
                f"({'?, ' * links.shape[1]}{line})"
            )
            for row in links.to_dict("records"):
                db.execute(sql, [*row.values(), *places[row["a_node"]], *places[row["b_node"]]])
        case = self.at(folder)
        case.add_matrix("prior", trips=self.prior)
        return case


def links_of(rows, **more):
    """From rows of (a_node, b_node, free-flow time, capacity): one-way, and numbered from 1."""
    links = pd.DataFrame(rows, columns=["a_node", "b_node", "free_flow_time", "capacity"])
    links = links.astype({"free_flow_time": float, "capacity": float})
    return links.assign(**{"link_id": np.arange(1, len(links) + 1), "direction": 1, **more})


# The paper's Table 1, with the free-flow times that give its travel times.
YANG = [(1, 5, 12, 250), (1, 7, 4, 150), (2, 6, 11, 250), (2, 7, 4, 150), (5, 3, 12, 250)]
YANG += [(5, 8, 3, 150), (6, 4, 11, 250), (6, 8, 5, 150), (7, 8, 10, 250), (8, 5, 4, 150)]
YANG += [(8, 6, 4, 150), (8, 9, 12, 250), (9, 3, 4, 150), (9, 4, 3, 150)]
YANG_COUNTS = [225.03, 124.97, 185, 140, 227.67, 25.03, 228.85, 0, 264.97, 27.67, 43.85, 218.48]
YANG_COUNTS += [112.33, 106.15]


def yang_demand(cells):
    demand = np.zeros((4, 4))
    demand[:2, 2:] = np.reshape(cells, (2, 2))
    return demand


def yang_case(folder):
    counts = pd.DataFrame({"link_id": range(1, 15), "direction": 1, "count": YANG_COUNTS})
    demand = yang_demand([200, 150, 140, 185]), yang_demand([180, 135, 125, 160])
    return Case(links_of(YANG), [1, 2, 3, 4], *demand, counts=counts).built(folder)


def zonal_prior(truth, rng):
    ends = rng.normal(0, 0.2, (len(truth), 1)) + rng.normal(0, 0.2, len(truth))
    return 0.85 * truth * np.exp(ends + rng.normal(0, 0.2, truth.shape))


def grid_case(folder):
    """The shape of the paper's section 5.2: 10 x 10 nodes, two-way links and 12 zones."""
    rng = np.random.default_rng(52)
    node = np.arange(1, 101).reshape(10, 10)
    pairs = [
        *zip(node[:, :-1].flat, node[:, 1:].flat, strict=True),
        *zip(node[:-1].flat, node[1:].flat, strict=True),
    ]
    rows = [(int(a), int(b), rng.uniform(2, 6), rng.uniform(1200, 2400)) for a, b in pairs]
    zones = sorted(rng.choice(node.ravel(), 12, replace=False).tolist())
    truth = rng.uniform(50, 550, (12, 12)) * (1 - np.eye(12))
    case = Case(links_of(rows, direction=0), zones, truth, zonal_prior(truth, rng), through=True)
    return replace(case, counts=case.flows(truth)).built(folder)


def sioux_falls_case(folder):
    """AequilibraE's own example, with a distorted prior."""
    host.create_sioux_falls(folder)
    example = Case(None, None, None, None, folder=folder)
    columns = "link_id, a_node, b_node, direction, free_flow_time, capacity_ab"
    names = columns.removesuffix("_ab").split(", ")
    links = pd.DataFrame(example.sql(f"SELECT {columns} FROM links"), columns=names)
    links = links.astype({"free_flow_time": float})
    truth = example.matrix("demand", "matrix")
    case = Case(
        links, list(range(1, 25)), truth, zonal_prior(truth, np.random.default_rng(1)), True, folder
    )
    case.add_matrix("prior", trips=case.prior)
    return replace(case, counts=case.flows(truth))


def read(assignment, counts=None, **options):
    """The product's own arrays, for tests of the numerical parts."""
    from aeq_odpfe.core.errors import Findings
    from aeq_odpfe.core.validation import make_settings
    from aeq_odpfe.read.inputs import read_inputs

    if counts is None:
        arc = host.open_arcs(assignment).iloc[:1]
        counts = arc.assign(count=1.0)
    s, found = make_settings({"counts": counts, **options}), Findings(is_answered=True)
    return read_inputs(read_assignments([assignment], s, found), s, found)


def assert_adding_up(turns, flows, links, column):
    """The turns from and to each arm have its flow. `flows` has the column as _ab and _ba."""
    flows = flows.merge(links[["link_id", "a_node"]]).set_index("link_id")
    assert turns[column].max() > 0 <= turns[column].min()
    for side, leaving in ("from_link", "from_node"), ("to_link", "via_node"):
        for (link, node), total in turns.groupby([side, leaving])[column].sum().items():
            way = "ab" if flows["a_node"][link] == node else "ba"
            assert abs(total - flows[f"{column}_{way}"][link]) < 0.05, (side, link, total)


def in_table_order(network, values):
    """From the product's arcs to the order of `assigned`."""
    return np.asarray(values)[..., np.lexsort((network.direction, network.link_id))]
