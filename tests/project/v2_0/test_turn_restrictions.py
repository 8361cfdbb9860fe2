"""Turn penalties and bans, against the assignment of AequilibraE 2."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from aequilibrae import Project
from findings import warned
from host import host
from networks import (
    Case,
    Users,
    assert_adding_up,
    assigned,
    command,
    estimate_job,
    links_of,
    read,
    rmse,
)
from other_version import built_by_other
from reading import table

import aeq_odpfe
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.records import stored_record

NODES = ["from_node", "via_node", "to_node"]
GAP = {"gap": 2e-5}


def random_turns(case, number, modes=("c",)):
    """A third of them are bans."""
    rng = np.random.default_rng(number)
    network = read(case.assignment()).model.network
    turns = pd.DataFrame(network.nodes_of(network.turns), columns=NODES).sample(
        number, random_state=1
    )
    penalty = np.where(rng.random(number) < 1 / 3, np.inf, rng.uniform(0, 6, number))
    return turns.assign(penalty=penalty, modes=rng.choice(modes, number)).reset_index(drop=True)


def restrict(case, turns):
    for row in turns.to_dict("records"):
        sql = f"INSERT INTO turn_restrictions ({', '.join(row)}) VALUES (?, ?, ?, ?, ?)"
        case.sql(sql, *(None if value == np.inf else value for value in row.values()))


def apart(links, column, theirs):
    rows = links.set_index("link_id").loc[theirs["link_id"]]
    ours = np.where(theirs["direction"] > 0, rows[f"{column}_ab"], rows[f"{column}_ba"])
    return rmse(ours - theirs["count"]) / theirs["count"].mean()


@pytest.mark.parametrize(
    ("number", "through", "allow_uturns"),
    [(14, False, False), (300, True, False), (300, False, True)],
)
def test_each_mode_has_its_own_turns(shared_grid, number, through, allow_uturns):
    case = replace(shared_grid, through=through)
    classes = [
        Users("car", {"car": 0.4 * case.prior}),
        Users("truck", {"truck": 0.1 * case.prior}, pce=2.5, vot=3),
    ]
    turns = {"turns": random_turns(case, number, ("c", "cd", "d")), "allow_uturns": allow_uturns}

    def in_pce(**options):
        run = case.assignment(classes=classes, **GAP, **options)
        cars, trucks = assigned(run, "car"), assigned(run, "truck")
        return cars.assign(count=cars["count"] + 2.5 * trucks["count"]), run

    (theirs, executed), (without, _) = in_pce(**turns), in_pce()
    assert rmse(theirs["count"] - without["count"]) > 0.03 * theirs["count"].mean()
    fresh = case.assignment(classes=classes, **GAP, **turns)
    for assignment, check in (fresh, "none"), (fresh, "both"), (executed, "both"):
        options = {"max_rounds": 1, "check": check, "count_factor": 0.5}
        result = aeq_odpfe.estimate(assignment, case.counts[::9], **options)
        links = result.links.eval(
            "\n".join(
                f"pce_{x} = prior_flow_car_{x} + 2.5 * prior_flow_truck_{x}" for x in ("ab", "ba")
            )
        )
        assert apart(links, "pce", theirs) < 0.008
    assert result.summary["assignment"]["before"]["reused_from"] == "the assignment that you ran"


@pytest.mark.parametrize("flags", [["--aim=trips"], ["--method=decoupled", "--costs=prior"]])
def test_a_project_with_its_paths_lengths_and_standard_errors(sioux, tmp_path, flags):
    turns = random_turns(sioux, 70)
    restrict(sioux, turns)
    counts = sioux.flows(sioux.truth, turns=turns, gap=1e-4)
    paths = tmp_path / "paths.csv"
    more = "--path-flows", paths, "--uncertainty", "--check=none", "--max-length-change=0.001"
    fit = sioux.estimate(*flags, *more, "--junctions=all", counts=counts[::2])["fit"]["fitted"]
    assert fit["rmse_after"] < 0.6 * fit["rmse_before"]
    links = sioux.table("new_links")
    assert len(links) == 76 and (links["std_ab"] > 0).all()
    with Project(sioux.folder) as project:
        theirs = assigned(host.project_assignment(project, "new", through=True, gap=1e-5))
    assert apart(links, "adjusted_flow", theirs) < 0.005
    volumes = sioux.table("new_turns")
    assert_adding_up(volumes, links, sioux.links, "adjusted_flow")
    assert volumes["banned"].sum() == np.isinf(turns["penalty"]).sum()
    assert not volumes.query("banned == 1").filter(like="flow").any(axis=None)

    ends = sioux.links.set_index("link_id")
    banned = set(turns.query("penalty == inf")[NODES].itertuples(index=False, name=None))
    listed = pd.read_csv(paths)
    assert listed["flow"].sum() == pytest.approx(sioux.matrix().sum())
    for origin, text in listed[["origin", "links"]].to_numpy():
        driven = ends.loc[list(map(int, text.strip("[]").split()))]
        nodes = [origin, *driven["b_node"]]
        assert nodes[:-1] == driven["a_node"].tolist()
        assert not banned & set(zip(nodes, nodes[1:], nodes[2:], strict=False))


def test_aequilibrae_1_7_heeds_them_too_in_each_period(sioux):
    restrict(sioux, random_turns(sioux, 70))
    sioux.add_matrix("off", trips=0.3 * sioux.prior)
    periods = [{"name": "am", "matrix": "prior"}, {"name": "pm", "matrix": "off"}]
    counts = sioux.write("counts.csv", sioux.counts[::4].assign(period="am"))
    job = {"project": str(sioux.folder), "periods": periods, "counts": str(counts)}
    (file := sioux.folder / "job.yml").write_text(json.dumps(job | {"through_centroids": True}))
    assert built_by_other(estimate_job, file, "--name=new", "--max-rounds=2", "--gap=1e-5") == 0
    with Project(sioux.folder) as project:
        for name in "am", "pm":
            run = host.project_assignment(project, f"new_{name}", through=True, gap=1e-5)
            theirs = assigned(run)
            assert apart(sioux.table(f"new_{name}_links"), "adjusted_flow", theirs) < 0.01


def test_a_u_turn_that_only_congestion_makes_tempting():
    """The lawful way round the ban, by nodes 5 and 7, is short but jams. Node 6 is a dead end."""
    rows = [(1, 3, 1, 999), (3, 4, 1, 999), (4, 2, 1, 999), (4, 5, 1, 20), (5, 7, 1, 999)]
    rows += [(4, 6, 3, 999), (6, 4, 3, 999), (7, 4, 1, 999), (4, 8, 9, 999), (8, 2, 9, 999)]
    rows += [(node, node + 1, 1, 999) for node in range(8, 70)]  # so that one ban is few
    case = Case(links_of(rows), [1, 2], None, np.array([[0, 100.0], [0, 0]]))
    turns = pd.DataFrame([(3, 4, 2, np.inf, "c")], columns=[*NODES, "penalty", "modes"])
    assert read(case.assignment(turns=turns)).model.network.expansion.open_u_turns
    counts = table("link_id count \n 1 100")
    links = aeq_odpfe.estimate(case.assignment(turns=turns), counts, check="none").links
    assert apart(links, "prior_flow", case.flows(case.prior, turns=turns)) < 0.001
    assert links["prior_flow_ab"][5] == 0


def test_messages_name_the_rows(village):
    restrict(village, table("from_node via_node to_node penalty modes \n 10 11 14 inf c"))
    turns = village.write("turns.csv", table("from_link to_link count \n 1 2 300 \n 1 16 80"))
    said = warned(village.estimate("--turns", turns, "--junctions=11"))["banned_turn"]
    banned = village.table("new_turns").query("banned == 1")
    assert banned[[*NODES, "prior_flow", "adjusted_flow"]].to_numpy().tolist() == [
        [10, 11, 14, 0, 0]
    ]
    assert said.rows == [3] and re.search(r"\b1\D+10-11-14", said)
    assert village.table("new_counts")["kind"].tolist().count("turn") == 1

    more = "from_node via_node to_node penalty modes \n 10 11 12 inf c \n 10 11 15 inf c"
    restrict(village, table(more))
    (obstacle,) = obstacles_to_repeating(village.folder, stored_record(village.folder, "new"))
    assert (obstacle.code, obstacle.ids) == ("model_changed", ["turn restrictions"])
    assert obstacle in command("settings", village.folder, "new")[2]
    said = village.refused(name="cut")["unreachable_trips"]
    assert said.ids == [1] and re.search(r"\b2\D+10-11-12", said)

    village.sql("DELETE FROM links WHERE link_id = 16")
    said = village.refused(name="stale", counts=village.counts[:3])["stale_restrictions"]
    assert re.search(r"\b1\D+10-11-14", said)
