"""Living inside AequilibraE: its scenarios, names, fields and next release."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from findings import Found, refusing, warned
from host import host
from networks import command
from reading import inputs_of

import aeq_odpfe
from aeq_odpfe.interface.commands import settings
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.records import stored_record
from aeq_odpfe.project.run_hook import odpfe


def prior_flows(result):
    return result.links["prior_flow_ab"].tolist()


def test_settings_name_what_was_only_in_memory(yang):
    aeq_odpfe.estimate(yang.assignment(), yang.counts).save(yang.folder, "new")
    err = command("settings", yang.folder, "new")[2]
    found = Found(obstacles_to_repeating(yang.folder, stored_record(yang.folder, "new")))
    assert found["had_data_frame"].ids == ["counts"] and "(in memory)" in found["model_unreadable"]
    assert all(obstacle in err for obstacle in found)


def test_scenarios_are_named_from_the_root(yang):
    def flow(where, **scenario):
        return prior_flows(aeq_odpfe.compare(where, "prior", "prior", yang.counts, **scenario))[0]

    with host.opened(yang.folder) as project:
        for name in "slow", "other":
            host.clone_scenario(project, name)
        project.use_scenario("slow")
        with project.db_connection as db:
            db.execute("UPDATE links SET free_flow_time = 99 WHERE link_id = 1")
        for where in project, yang.folder / "scenarios" / "slow":
            assert flow(where) == 0
            assert flow(where, scenario="root") == flow(where, scenario="other") > 99


@pytest.mark.parametrize("name", ["2024_am", "am-peak"])
def test_names_that_aequilibrae_does_not_quote(yang, name):
    assert name in warned(yang.estimate(name=name))["awkward_name"]
    with pytest.warns(UserWarning) as caught:
        aeq_odpfe.estimate(yang.assignment(), yang.counts).save(yang.folder, name, overwrite=True)
    assert caught.pop(UserWarning).message.args[0].code == "awkward_name"


def test_link_fields_with_awkward_names(yang):
    before = inputs_of(yang, counts=yang.counts).model.network.delay
    for name in "COUNT_AB", "Vol_AB", "vol_ba", "from", "group", "ID", "2019", "Länge m":
        yang.sql(f'ALTER TABLE links ADD "{name}" NUMERIC DEFAULT 7')
    assert np.array_equal(inputs_of(yang, counts=yang.counts).model.network.delay, before)
    for name in "VOL", "group", "Länge m":
        assert set(
            inputs_of(yang, counts=yang.counts, capacity_field=name).model.network.delay[:, 1]
        ) == {7}
    unknown = yang.refused("--capacity-field", "grup")["unknown_field"]
    assert unknown.ids == ["grup"] and "'group'" in unknown


def test_a_project_of_a_later_release(yang):
    yang.sql("PRAGMA user_version = 2")
    assert yang.refused().codes == ["newer_project"]
    with refusing("newer_project"):
        settings(str(yang.folder), "new")


def test_a_centroid_without_a_link_and_with_the_highest_id(sioux):
    sioux.sql(
        "INSERT INTO nodes (node_id, is_centroid, geometry) VALUES (25, 1, MakePoint(1, 1, 4326))"
    )
    sioux.add_matrix("prior", [*sioux.zones, 25], trips=np.pad(sioux.prior, (0, 1), "edge"))
    summary = sioux.estimate("--gap=0.01", "--max-rounds=1", "--max-unreachable=0.05")
    assert warned(summary)["unreachable_trips"].ids == [25]


def test_conical_parameters_that_give_negative_times(shared_yang):
    options = {"counts": shared_yang.counts, "vdf": "conical", "alpha": 4}
    inputs_of(shared_yang, beta=7 / 6, **options)
    with refusing("bad_link_values") as found:
        inputs_of(shared_yang, beta=4, **options)
    assert found["bad_link_values"].ids[:2] == [1, 2]


def test_what_a_project_offers(yang):
    shutil.copy(yang.folder / "matrices" / "prior.omx", yang.folder / "matrices" / "loose.omx")
    yang.add_matrix("two", car=yang.prior, van=yang.prior)
    yang.add_matrix("gone", trips=yang.prior)
    (yang.folder / "matrices" / "gone.omx").unlink()
    status, out, _ = command("contents", yang.folder)
    assert status == 0 and out.splitlines() == [
        "Matrix loose, with the cores trips",
        "Matrix prior, with the cores trips",
        "Matrix two, with the cores car, van",
        "Estimates: none",
        "Modes: b, c, t, w",
        "Scenarios: root",
        "Numeric link fields: distance, capacity, free_flow_time",
    ]


def test_the_hook_takes_the_project_as_aequilibrae_2_hands_it_over(yang, monkeypatch):
    commands = []

    def run(command, **_):
        commands.append(command)
        return SimpleNamespace(returncode=0, stdout="", stderr="")

    monkeypatch.setattr("subprocess.run", run)
    scenario = SimpleNamespace(base_path=yang.folder, name="root")
    project = SimpleNamespace(root_scenario=scenario, scenario=scenario)
    odpfe(project, config="a.yml", python="py")
    odpfe(project=project, config="a.yml", python="py")
    odpfe("a.yml", "py", project=project)
    assert commands[0] == commands[1] == commands[2]
    assert commands[0][0] == "py" and f"--config={yang.folder / 'a.yml'}" in commands[0]
