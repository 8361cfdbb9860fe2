"""Living inside AequilibraE: its costs, scenarios, names, fields and next release."""

import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from aequilibrae import Project, TrafficClass
from networks import assigned, assignment_of, command, graph_of, matrix_of
from reading import inputs_of

import aeq_odpfe
from aeq_odpfe import InputError
from aeq_odpfe.project.run_hook import odpfe

TOLLED = [2, 4]


def prior_flows(result):
    return result.links["prior_flow_ab"].tolist()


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
        return assignment_of([cars])

    theirs = assigned(tolled())["count"]
    assert abs(theirs - case.flows(case.prior)["count"]).max() > 50
    assert prior_flows(aeq_odpfe.estimate(tolled(), case.counts)) == pytest.approx(
        theirs.tolist(), abs=0.5
    )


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
    aeq_odpfe.estimate(assignment_of([cars], project), counts).save(project, "new")
    project.close()
    if edit == "project":
        yang.sql("UPDATE links SET capacity_ab = 999 WHERE link_id = 1")

    status, out, err = command("settings", yang.folder, "new")
    assert status == 0
    for text in out, err:
        assert (
            f"cannot repeat that run. Its {part} were not" in text if part else "Warn" not in text
        )


def test_settings_name_what_was_only_in_memory(yang):
    aeq_odpfe.estimate(yang.assignment(), yang.counts).save(yang.folder, "new")
    err = command("settings", yang.folder, "new")[2]
    assert "a data frame for counts" in err and "no matrix '(in memory)'" in err


def test_all_or_nothing_is_not_taken_for_an_equilibrium_in_silence(shared_yang):
    assignment = shared_yang.assignment(algorithm="all-or-nothing")
    assert "all-or-nothing" in aeq_odpfe.estimate(assignment, shared_yang.counts).warnings[0]


def test_scenarios_are_named_from_the_root(yang):
    project = Project.from_path(yang.folder)
    for name in "slow", "other":
        project.clone_scenario(name)
    project.use_scenario("slow")
    with project.db_connection as db:
        db.execute("UPDATE links SET free_flow_time = 99 WHERE link_id = 1")

    def flow(where, **scenario):
        return prior_flows(aeq_odpfe.compare(where, "prior", "prior", yang.counts, **scenario))[0]

    for where in project, yang.folder / "scenarios" / "slow":
        assert flow(where) == 0
        assert (
            flow(where, scenario="root") == flow(where, scenario="other") == flow(yang.folder) > 99
        )
    project.close()


@pytest.mark.parametrize("name", ["2024_am", "am-peak"])
def test_names_that_aequilibrae_does_not_quote(yang, name):
    assert "may fail to load its tables" in yang.estimate(name=name)["warnings"][0]
    with pytest.warns(UserWarning, match="may fail to load its tables"):
        aeq_odpfe.estimate(yang.assignment(), yang.counts).save(yang.folder, name, overwrite=True)


def test_link_fields_with_awkward_names(yang):
    before = inputs_of(yang, counts=yang.counts).model.network.delay
    for name in "COUNT_AB", "Vol_AB", "vol_ba", "from", "group", "ID", "2019", "Länge m":
        yang.sql(f'ALTER TABLE links ADD "{name}" NUMERIC DEFAULT 7')
    assert np.array_equal(inputs_of(yang, counts=yang.counts).model.network.delay, before)
    for name in "VOL", "group", "Länge m":
        assert set(
            inputs_of(yang, counts=yang.counts, capacity_field=name).model.network.delay[:, 1]
        ) == {7}
    assert "no field 'grup'. Did you mean 'group'?" in yang.refusal("--capacity-field", "grup")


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


def test_a_project_of_a_later_release(yang):
    yang.sql("PRAGMA user_version = 2")
    for err in yang.refusal(), command("settings", yang.folder, "new")[2]:
        assert "newer AequilibraE" in err


def test_a_centroid_without_a_link_and_with_the_highest_id(sioux):
    sioux.sql(
        "INSERT INTO nodes (node_id, is_centroid, geometry) VALUES (25, 1, MakePoint(1, 1, 4326))"
    )
    sioux.add_matrix("prior", [*sioux.zones, 25], trips=np.pad(sioux.prior, (0, 1), "edge"))
    summary = sioux.estimate("--gap=0.01", "--max-rounds=1")
    assert "to or from zone 25 have no path" in summary["warnings"][0]


def test_conical_parameters_that_give_negative_times(shared_yang):
    options = {"counts": shared_yang.counts, "vdf": "conical", "alpha": 4}
    inputs_of(shared_yang, beta=7 / 6, **options)
    with pytest.raises(InputError, match="times below zero at low flows on links 1, 2"):
        inputs_of(shared_yang, beta=4, **options)


def test_what_a_project_offers(yang):
    shutil.copy(yang.folder / "matrices" / "prior.omx", yang.folder / "matrices" / "loose.omx")
    yang.add_matrix("two", car=yang.prior, van=yang.prior)
    yang.sql("INSERT INTO matrices (name, file_name) VALUES ('gone', 'gone.omx')")
    status, out, _ = command("contents", yang.folder)
    assert status == 0 and out.splitlines() == [
        "Matrix loose, with the cores trips",
        "Matrix prior, with the cores trips",
        "Matrix two, with the cores car, van",
        "Modes: b, c, t, w",
        "Scenarios: root",
        "Numeric link fields: distance, capacity, free_flow_time",
    ]


def test_settings_that_come_after_set_algorithm(shared_yang):
    assignment = shared_yang.assignment()
    assert not aeq_odpfe.estimate(assignment, shared_yang.counts, check="none").warnings
    assignment.set_vdf_parameters({"alpha": 1.5, "beta": 2})
    (warning, *_) = aeq_odpfe.estimate(assignment, shared_yang.counts, check="none").warnings
    assert "parameters changed after set_algorithm" in warning


def test_flows_are_reused_from_classes_that_share_a_graph(shared_sioux):
    case = shared_sioux
    links = case.links.assign(toll=5.0 * case.links["link_id"].isin([28, 43]))
    graph = graph_of(links, case.zones, through=True)
    classes = []
    for name, vot in ("car", 1.0), ("truck", 5.0):
        classes.append(TrafficClass(name, graph, matrix_of(case.zones, **{name: case.prior / 2})))
        classes[-1].set_fixed_cost("toll")
        classes[-1].set_vot(vot)
    assignment = assignment_of(classes, gap=0.01)
    assignment.execute()
    result = aeq_odpfe.estimate(assignment, case.counts, max_rounds=1)
    assert result.summary["assignment"]["before"]["reused_from"] == "the assignment that you ran"


def test_the_hook_takes_the_project_as_aequilibrae_2_hands_it_over(yang, monkeypatch):
    commands = []

    def run(command, **_):
        commands.append(command)
        return SimpleNamespace(returncode=0, stdout="", stderr="")

    monkeypatch.setattr("subprocess.run", run)
    project = SimpleNamespace(project_base_path=yang.folder)
    odpfe(project, config="a.yml", python="py")
    odpfe(project=project, config="a.yml", python="py")
    odpfe("a.yml", "py", project=project)
    assert commands[0] == commands[1] == commands[2]
    assert commands[0][0] == "py" and f"--config={yang.folder / 'a.yml'}" in commands[0]
