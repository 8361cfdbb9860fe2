"""What only AequilibraE 1.7 has."""

import h5py
import numpy as np
import pandas as pd
import pytest
from aequilibrae import AequilibraeMatrix, Project, TrafficClass
from findings import refusing
from host_1_7 import configured, graph_of, matrix_of
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import Case, assigned, command, links_of, read

import aeq_odpfe
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.matrix_formats import read_aem
from aeq_odpfe.project.records import stored_record

TOLLED = [2, 4]


@pytest.mark.parametrize("how", ["Toll", "Toll_AM", "by hand"])
def test_fixed_costs_are_those_that_the_assignment_uses(shared_yang, how):
    case = shared_yang

    def tolled():
        graph = graph_of(case.links.assign(toll=0.0), case.zones)
        toll = np.where(graph.graph["link_id"].isin(TOLLED), 6.0, 0.0)
        cars = TrafficClass("car", graph, matrix_of(case.zones, trips=case.prior))
        if how == "by hand":
            cars.fixed_cost[graph.graph["__supernet_id__"]] = toll
        else:
            graph.graph[how] = toll
            cars.set_fixed_cost(how, 0.5)
        cars.set_vot(0.7)
        return configured([cars])

    theirs = assigned(tolled())["count"]
    assert abs(theirs - case.flows(case.prior)["count"]).max() > 50
    assert aeq_odpfe.estimate(tolled(), case.counts).links[
        "prior_flow_ab"
    ].tolist() == pytest.approx(theirs.tolist(), abs=0.5)


@pytest.mark.parametrize(
    "edit, part",
    [
        (None, None),
        ("order of zones", None),
        ("exclude", "open links"),
        ("capacity", "times and capacities"),
        ("toll", "fixed costs"),
        ("trips", "prior's trips"),
        ("project", "times and capacities"),
    ],
)
def test_settings_say_when_they_cannot_repeat_a_run(yang, edit, part):
    if edit == "order of zones":
        yang.add_matrix("prior", yang.zones[::-1], trips=yang.prior[::-1, ::-1])
    project = Project.from_path(yang.folder)
    project.network.build_graphs(modes=["c"])
    graph = project.network.graphs["c"]
    matrix = project.matrices.get_matrix("prior")
    matrix.computational_view()
    graph.prepare_graph(np.array(matrix.index))
    if edit == "exclude":
        graph.exclude_links([8])
    graph.graph["capacity"] *= 2 if edit == "capacity" else 1
    matrix.matrix_view *= 1.2 if edit == "trips" else 1
    graph.set_graph("free_flow_time")
    cars = TrafficClass("car", graph, matrix)
    cars.fixed_cost[0] = edit == "toll"
    counts = yang.write("counts.csv", yang.counts.query("link_id != 8"))
    aeq_odpfe.estimate(configured([cars], project), counts).save(project, "new")
    project.close()
    if edit == "project":
        yang.sql("UPDATE links SET capacity_ab = 999 WHERE link_id = 1")

    status, out, err = command("settings", yang.folder, "new")
    assert status == 0
    found = list(obstacles_to_repeating(yang.folder, stored_record(yang.folder, "new")))
    assert [(each.code, each.ids) for each in found] == [("model_changed", [part])] * bool(part)
    assert (found[0] in out and found[0] in err) if part else err == ""


def test_our_files_have_an_attribute_of_their_own(yang):
    yang.estimate()
    file = yang.folder / "matrices" / "new.omx"
    with h5py.File(file) as omx:
        assert not {"procedure", "procedure_id", "timestamp", "description"} & set(omx.attrs)

    # Without its record, a file is known by the attribute, or by the one that it once had.
    for attribute, is_ours in ("aeq_odpfe_written_by", True), ("procedure", True), ("by", False):
        yang.sql("DELETE FROM matrices WHERE name = 'new'")
        with h5py.File(file, "a") as omx:
            omx.attrs[attribute] = omx.attrs.pop("aeq_odpfe_written_by")
        assert yang.command("estimate", "--name", "new", "--overwrite")[0] == (0 if is_ours else 2)


def test_settings_that_come_after_set_algorithm(shared_yang):
    assignment = shared_yang.assignment()
    assert not aeq_odpfe.estimate(assignment, shared_yang.counts, check="none").warnings
    assignment.set_vdf_parameters({"alpha": 1.5, "beta": 2})
    with refusing("set_too_late") as found:
        aeq_odpfe.estimate(assignment, shared_yang.counts, check="none")
    assert found[0].ids == ["parameters"]


def test_flows_are_reused_from_classes_that_share_a_graph(shared_sioux):
    case = shared_sioux
    links = case.links.assign(toll=5.0 * case.links["link_id"].isin([28, 43]))
    graph = graph_of(links, case.zones, through=True)
    classes = []
    for name, vot in ("car", 1.0), ("truck", 5.0):
        classes.append(TrafficClass(name, graph, matrix_of(case.zones, **{name: case.prior / 2})))
        classes[-1].set_fixed_cost("toll")
        classes[-1].set_vot(vot)
    assignment = configured(classes, gap=0.01)
    assignment.execute()
    result = aeq_odpfe.estimate(assignment, case.counts, max_rounds=1)
    assert result.summary["assignment"]["before"]["reused_from"] == "the assignment that you ran"


def test_an_old_project_is_refused_before_computing(yang):
    yang.sql("DROP TABLE results")
    yang.sql("CREATE TABLE results (table_name, procedure, procedure_id, procedure_report)")
    assert "project.upgrade()" in yang.refused()["upgrade_needed"]


def test_a_pre_release_of_2(yang):
    yang.sql("CREATE TABLE turn_restrictions (from_node, via_node, to_node, penalty, modes)")
    assert yang.command("check")[0] == 0
    yang.sql("INSERT INTO turn_restrictions VALUES (1, 5, 3, NULL, 'c')")
    assert "Project.upgrade" in yang.refused()["upgrade_needed"]


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int32])
def test_an_aem_file_is_read_as_aequilibrae_wrote_it(tmp_path, kind):
    theirs = AequilibraeMatrix()
    names = {"matrix_names": ["car", "van"], "index_names": ["taz", "other"]}
    theirs.create_empty(tmp_path / "a.aem", zones=3, data_type=kind, memory_only=False, **names)
    theirs.indices[:] = [[7, 1], [8, 2], [9, 3]]
    theirs.matrices[:] = values = np.arange(18).reshape(3, 3, 2)
    theirs.close()
    ours = read_aem(tmp_path / "a.aem", None)
    assert np.array_equal(np.stack([ours.cores["car"], ours.cores["van"]], axis=2), values)
    assert {name: ids.tolist() for name, ids in ours.lookups.items()} == {
        "taz": [7, 8, 9],
        "other": [1, 2, 3],
    }


def test_an_assignments_matrix_keeps_its_files_lookups_and_missing_value(village):
    village.add_matrix("gappy", trips=np.where(np.eye(5, k=3), 99999, village.prior))
    with h5py.File(file := village.folder / "matrices" / "gappy.omx", "a") as omx:
        omx["data/trips"].attrs["NA"] = 99999
        omx["lookup/zone_name"] = [b"West", b"East", b"North", b"Mill", b"South"]
    matrix = AequilibraeMatrix()
    matrix.load(file)
    matrix.computational_view(["trips"])
    assignment = configured([TrafficClass("car", graph_of(village.links, village.zones), matrix)])
    aeq_odpfe.estimate(assignment, village.counts, nan_as_zero=True).save(village.folder, "new")
    assert village.matrix()[0, 3] == 0
    with h5py.File(village.folder / "matrices" / "new.omx") as omx:
        assert list(omx["lookup"]) == ["taz", "zone_name"]


def test_links_that_meet_head_to_head():
    rows = [(1, 3, 1, 99), (3, 4, 20, 99), (4, 2, 1, 99), (3, 5, 1, 99), (4, 5, 1, 99)]
    assignment = Case(links_of(rows), [1, 2], None, np.array([[0, 50.0], [0, 0]])).assignment()
    counts = pd.DataFrame({"link_id": [1], "count": [50]})
    as_coded = aeq_odpfe.estimate(assignment, counts, method="decoupled")
    assert as_coded.path_flows["links"].item() == "1 2 3"
    assert as_coded.links["prior_flow_ab"].tolist() == [50, 0, 50, 50, 0]
    assert read(assignment).warnings[0].code == "links_merged"


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_links_are_merged_as_aequilibrae_merges_them(seed):
    """A two-way ring, with strings of links of any direction across it and hanging from it."""
    rng = np.random.default_rng(seed)
    pairs = [(node, node % 6 + 1) for node in range(1, 7)]
    for string in range(6):
        inner = 10 + 10 * string + np.arange(rng.integers(1, 4))
        starts = [node for pair in pairs for node in pair]
        nodes = [rng.choice(starts), *inner, *rng.choice(starts, rng.choice([0, 1, 1, 1]))]
        pairs += zip(nodes, nodes[1:], strict=False)
    rows = [(a, b, rng.uniform(1, 2) * (9 if max(a, b) < 7 else 1), 99) for a, b in pairs]
    links = links_of(rows, direction=np.r_[[0] * 6, rng.integers(-1, 2, len(rows) - 6)])
    is_closed = (links["link_id"] > 6) & (rng.random(len(links)) < 0.05)
    links["b_node"] = links["b_node"].mask(is_closed, links["a_node"])
    case = Case(links, [1, 3, 5], None, rng.uniform(1, 9, (3, 3)), through=True)
    assignment = case.assignment(parameters={"alpha": 0, "beta": 1})
    counts = pd.DataFrame({"link_id": [1], "direction": 1, "count": [5]})
    for check in "none", "both":
        ours = aeq_odpfe.estimate(
            assignment, counts, count_factor=1, check=check, max_rounds=1
        ).links
        theirs = case.flows(case.prior, parameters={"alpha": 0, "beta": 1})
        total = theirs.groupby("link_id")["count"].sum().reindex(ours["link_id"], fill_value=0)
        assert ours["prior_flow_tot"].tolist() == pytest.approx(total.tolist(), abs=0.01)


def test_cores_outside_the_view_are_copied(shared_yang):
    case = shared_yang
    assignment = case.assignment()
    assignment.classes[0].matrix = matrix_of(case.zones, am=case.prior, pm=case.truth)
    assignment.classes[0].matrix.computational_view(["am"])
    new = aeq_odpfe.estimate(assignment, case.counts).matrices
    assert np.array_equal(new["pm"], case.truth) and new["am"].sum() > 1.1 * case.prior.sum()
