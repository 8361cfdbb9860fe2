"""Synthetic estimation cases on the public TNTP networks.

    python benchmarks/tntp.py TNTP/Austin OUT --cover 0.1

writes OUT/project with the matrix `prior`, OUT/counts.csv, OUT/truth.csv (the flows on the roads
that are not counted) and OUT/odpfe.yml. The truth is the network's published demand and flows,
or else a gravity matrix and its assignment. It needs AequilibraE 2.
"""

import argparse
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")

import numpy as np
import pandas as pd
import yaml
from aequilibrae import Project
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network as RoutingNetwork
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

# Minutes for a unit of toll and of length, where a network's notes give them.
FIXED_COSTS = {"Chicago-Sketch": (0.02, 0.04), "chicago-regional": (0.1, 0.25)}
PRIORS = "zonal", "cell", "bands", "sectors", "survey", "scaled"


def numbers(file, columns):
    rows = re.findall(
        r"^\s*(\d[^\n;]*)", file.read_text().split("END OF METADATA")[-1], re.MULTILINE
    )
    return np.array([row.split()[:columns] for row in rows], float)


@dataclass(frozen=True)
class Network:
    links: pd.DataFrame
    flows: np.ndarray
    truth: np.ndarray
    through: bool

    @classmethod
    def read(cls, folder):
        (net,), (flows,) = folder.glob("*_net.tntp"), folder.glob("*_flow.tntp")
        zones, first = (
            int(re.search(rf"<{key}>\s*(\d+)", net.read_text())[1])
            for key in ("NUMBER OF ZONES", "FIRST THRU NODE")
        )
        names = "a_node b_node capacity length free_flow_time alpha beta speed toll"
        links = pd.DataFrame(numbers(net, 9), columns=names.split()).astype(
            {"a_node": int, "b_node": int}
        )
        links["fixed_cost"] = links[["toll", "length"]] @ np.array(
            FIXED_COSTS.get(folder.name, (0.0, 0.0))
        )
        links = links.drop(columns=["length", "speed", "toll"]).assign(
            link_id=links.index + 1, direction=1
        )
        links = links.assign(
            free_flow_time=links["free_flow_time"].clip(1e-6), beta=links["beta"].clip(1)
        )
        truth = np.zeros((zones, zones))
        for trips in folder.glob("*_trips.tntp"):
            for origin, cells in re.findall(r"Origin\s+(\d+)([^O]*)", trips.read_text()):
                to, values = (
                    np.array(re.findall(r"(\d+)\s*:\s*([^;\s]+)", cells), float).reshape(-1, 2).T
                )
                truth[int(origin) - 1, to.astype(int) - 1] = values
        network = cls(links, numbers(flows, 3)[:, 2], truth, first == 1)
        return network if truth.any() else network.with_demand(network.gravity_demand())

    def apart(self):
        """The free-flow time between zones."""
        size = self.links[["a_node", "b_node"]].max().max() + 1
        times = self.links.groupby(["a_node", "b_node"])["free_flow_time"].min()
        graph = csr_array((times, np.array(times.index.tolist()).T), (size, size))
        return dijkstra(graph, directed=False, indices=self.zones)[:, self.zones].clip(max=1e4)

    def gravity_demand(self):
        """A dense synthetic matrix, for a network that comes without one."""
        ends = np.random.default_rng(0).lognormal(0, 0.5, len(self.zones))
        demand = np.outer(ends, ends) * np.exp(-self.apart() / 8)
        np.fill_diagonal(demand, 0)
        return demand * 700 * len(ends) / demand.sum()

    def with_demand(self, demand):
        """With this as the truth, and AequilibraE's assignment of it as the flows."""
        return replace(self, truth=demand, flows=self.assigned(demand, gap=1e-4).to_numpy())

    def split(self, parts):
        """Each zone as several, which have its connectors and share its trips. The flows on the
        roads stay as they are."""
        if self.through:
            raise SystemExit("Zones that carry through traffic cannot be split.")
        zones = len(self.truth)
        ends = self.links[["a_node", "b_node"]]
        is_connector = (ends <= zones).any(axis=1)
        copies = []
        for part in range(parts):
            renumbered = (ends + part * zones).where(ends <= zones, ends + (parts - 1) * zones)
            copy = self.links.assign(**renumbered, flow=self.flows)
            copy.loc[is_connector, ["capacity", "flow"]] /= parts
            copies.append(copy[is_connector] if part else copy)
        links = pd.concat(copies, ignore_index=True)
        links["link_id"] = links.index + 1
        flows = links.pop("flow").to_numpy()
        truth = np.tile(self.truth, (parts, parts)) / parts**2
        return replace(self, links=links, flows=flows, truth=truth)

    @property
    def zones(self):
        return np.arange(1, len(self.truth) + 1)

    def prior(self, kind, rng):
        n, truth = len(self.truth), self.truth

        def noise(std, *shape):
            return rng.lognormal(0, std, shape)

        if kind == "scaled":
            return 0.75 * truth
        if kind == "zonal":
            return 0.85 * truth * noise(0.2, n, 1) * noise(0.2, n) * noise(0.25, n, n)
        if kind == "cell":
            return 0.92 * truth * noise(0.4, n, n)
        if kind == "survey":  # an expanded sample, with about two trips in a typical cell
            weight = np.median(truth[truth > 0]) / 2
            return rng.poisson(truth / weight) * weight
        apart = self.apart()
        if kind == "bands":  # too many short trips, and too few long ones
            return (
                truth
                * np.exp(0.5 * (1 - apart / np.average(apart, weights=truth)))
                * noise(0.15, n, n)
            )
        sector = apart[rng.choice(n, 6, replace=False)].argmin(axis=0)
        return truth * noise(0.35, 6, 6)[np.ix_(sector, sector)] * noise(0.15, n, n)

    def with_wrong_times(self, rng, std=0.15):
        times = self.links["free_flow_time"] * rng.lognormal(0, std, len(self.links))
        return replace(self, links=self.links.assign(free_flow_time=times))

    def roads(self):
        """The true flows on the used links other than connectors."""
        inner = self.links[["a_node", "b_node"]].min(axis=1) > len(self.truth)
        table = self.links[["link_id", "direction"]].assign(count=self.flows)
        return table[(inner | ~inner.any()) & (self.flows > 0)]

    def counts(self, cover, rng, noise=0.05):
        """Noisy counts, and the true flows on the other roads."""
        counted = self.roads().sample(frac=cover, random_state=rng).sort_index()
        noisy = counted.assign(
            count=counted["count"] * rng.normal(1, noise, len(counted)).clip(0.05)
        )
        return noisy, self.roads().drop(counted.index)

    def matrix(self, demand):
        matrix = AequilibraeMatrix(index=self.zones)
        matrix["trips"] = np.array(demand, float)
        return matrix

    def assignment(self, demand, gap=1e-5):
        cars = TrafficClass(
            mode="c",
            cost="free_flow_time",
            demand=self.matrix(demand),
            fixed_cost_field="fixed_cost",
            graph_options={"block_centroid_flows": not self.through},
        )
        assignment = TrafficAssignment(
            network=RoutingNetwork(self.links, centroids=self.zones),
            classes=[cars],
            time_field="free_flow_time",
            capacity_field="capacity",
            vdf=bpr,
            name_mapping={"alpha": "alpha", "beta": "beta"},
            algorithm="bfw",
        )
        assignment.max_iter, assignment.rgap_target = 1000, gap
        return assignment

    def assigned(self, demand, gap):
        """AequilibraE's flows, by link id."""
        flows = self.assignment(demand).execute(max_iterations=1000, rgap=gap)["trips_ab"]
        return flows[self.links["link_id"]]

    def write(self, out, prior, counts, others):
        out.mkdir(parents=True)
        links = self.links.assign(
            capacity_ba=self.links["capacity"], fixed_cost_ba=self.links["fixed_cost"]
        ).rename(columns={"capacity": "capacity_ab", "fixed_cost": "fixed_cost_ab"})
        place = "MakePoint({0} % 100 / 500.0, {0} / 100 / 500.0, 4326)"  # invented
        with Project.create(out / "project") as project:
            project.matrices.save_matrix("prior.omx", self.matrix(prior))
            with project.db_connection as db:
                nodes = np.unique([*self.zones, *links["a_node"], *links["b_node"]]).tolist()
                sql = (
                    "INSERT INTO nodes (node_id, is_centroid, geometry) VALUES (:id, :id <= "
                    f"{len(prior)}, {place.format(':id')})"
                )
                db.executemany(sql, [{"id": node} for node in nodes])
                for column in "free_flow_time", "alpha", "beta":
                    db.execute(f"ALTER TABLE links ADD COLUMN {column} NUMERIC")
                db.executemany(
                    f"INSERT INTO links ({', '.join(links)}, modes, link_type, geometry) "
                    f"VALUES (:{', :'.join(links)}, 'c', 'default', "
                    f"MakeLine({place.format(':a_node')}, {place.format(':b_node')}))",
                    links.to_dict("records"),
                )
        counts.to_csv(out / "counts.csv", index=False)
        others.to_csv(out / "truth.csv", index=False)
        settings = {
            "project": "project",
            "matrix": "prior",
            "counts": "counts.csv",
            "through_centroids": self.through,
        }
        (out / "odpfe.yml").write_text(
            yaml.safe_dump(settings | {key: key for key in ("alpha", "beta", "fixed_cost")})
        )


def rmse(error):
    return float(np.sqrt(np.mean(np.square(error))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("network", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--prior", choices=PRIORS, default="zonal")
    parser.add_argument(
        "--cover", type=float, default=0.3, help="share of the roads that is counted"
    )
    parser.add_argument("--split", type=int, default=1, help="make each zone this many")
    parser.add_argument("--noise", type=float, default=0.05, help="relative error of the counts")
    args, rng = parser.parse_args(), np.random.default_rng(1)
    network = Network.read(args.network)
    if args.split > 1:
        network = network.split(args.split)
    prior = network.prior(args.prior, rng)
    network.write(args.out, prior, *network.counts(args.cover, rng, args.noise))
