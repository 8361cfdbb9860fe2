"""Calibrated times in the project, where AequilibraE's own assignment can name them."""

import json

import numpy as np
import pytest
from city import busy_city, some_counts
from findings import options_in, refused, refusing
from host import IS_2, host
from networks import Users, assigned, command, rmse

import aeq_odpfe


def field(case, name):
    return np.array(case.sql(f"SELECT {name} FROM links ORDER BY link_id"), float).ravel()


def test_the_users_assignment_on_the_new_field_gives_the_saved_flows(tmp_path):
    city = busy_city().built(tmp_path / "project")
    with host.opened(city.folder) as project:
        given = host.project_assignment(project)
        result = aeq_odpfe.estimate(given, some_counts(city), calibrate_times="Time_Base")
        result.save(project, "new")
        flows = assigned(host.project_assignment(project, "new", time="time_base"))["count"]
    saved = city.table("new_links")
    ours = saved[["adjusted_flow_ba", "adjusted_flow_ab"]].to_numpy().ravel()
    assert rmse(flows - ours) < 0.02 * ours.mean() and saved["time_factor_ab"].std() > 0.05
    coded = field(city, "free_flow_time")
    assert coded.tolist() == city.links["free_flow_time"].tolist()
    assert field(city, "time_base_ba") == pytest.approx(coded * saved["time_factor_ba"])
    with host.opened(city.folder) as project:  # it tidies the descriptions of the fields
        assert (project.tables.links if IS_2 else project.network.links).fields.all_fields()
    result.save(city.folder, "new", overwrite=True)


def test_only_our_own_field_is_replaced_and_only_when_asked(either):
    either.sql("UPDATE links SET modes = 'w' WHERE link_id = 8")
    counts = either.counts.query("link_id != 8")
    before = either.sql("SELECT * FROM links")

    def refused_for(*flags, name="new"):
        return either.refused(*flags, name=name, counts=counts)

    for name in "capacity", "Distance", "name":
        assert (
            name.lower() in refused_for("--calibrate-times", name, "--overwrite")["field_of_user"]
        )
    assert "free_flow_time" in refused_for("--calibrate-times=free_flow_time")["field_of_user"]
    for name in "x; DROP TABLE links", 'a"b', "time_ab", "id", "1st":
        assert refused_for("--calibrate-times", name)["bad_value"].ids == ["calibrate_times"]

    either.estimate("--calibrate-times=tuned", counts=counts)
    assert [row[:-2] for row in either.sql("SELECT * FROM links")] == before
    assert field(either, "tuned_ab")[7] == 5  # of another mode
    flags = "--calibrate-times=tuned", "--overwrite"
    assert "tuned" in refused_for(*flags, "--time-field=tuned")["replaces_input"]
    either.estimate(*flags, counts=counts)
    assert "'new'" in refused_for(*flags, name="b")["replaces_input"]


def test_periods_with_their_own_times_get_a_field_each(yang):
    yang.sql("ALTER TABLE links ADD COLUMN slow NUMERIC")
    yang.sql("UPDATE links SET slow = 1.5 * free_flow_time")
    periods = [{"name": "AM", "time_field": "slow"}, {"name": "rest"}]
    (config := yang.folder / "job.yml").write_text(json.dumps({"periods": periods}))
    counts = yang.counts.eval("count = 2 * count")
    found = yang.estimate("--config", config, "--calibrate-times=t", counts=counts)
    assert found["calibration"]["fields"] == ["t_am", "t_rest"]
    assert field(yang, "t_am_ab") == pytest.approx(1.5 * field(yang, "t_rest_ab"))


def test_what_cannot_be_calibrated_is_refused_by_name(yang):
    flag = "--calibrate-times=tuned"
    assert "--method decoupled" in yang.refused(flag, "--method=decoupled")["clashing_options"]
    assert "--gamma" in yang.refused(flag, "--gamma=1")["clashing_options"]
    assert (
        "'distance'" in yang.refused(flag, "--cost-field=distance")["calibration_with_cost_field"]
    )
    idle = yang.refused("--max-time-change=0.1")["idle_option"]
    assert options_in(idle) == {"--max-time-change", "--calibrate-times"}
    job = {"project": str(yang.folder), "matrix": "prior", "counts": "counts.csv"}
    jobs = {**job, "calibrate_times": "t", "jobs": [{"name": "a"}, {"name": "b"}]}
    (file := yang.folder.parent / "jobs.yml").write_text(json.dumps(jobs))
    assert "'t'" in refused(*command("batch", file, "--json"))["same_output"]


@pytest.mark.skipif(not IS_2, reason="only AequilibraE 2 gives a class a cost of its own")
def test_an_assignment_whose_class_goes_by_another_cost_is_refused(shared_yang):
    assignment = shared_yang.assignment(
        classes=[Users("car", {"trips": shared_yang.prior}, cost="capacity")]
    )
    with refusing("calibration_with_cost_field") as found:
        aeq_odpfe.estimate(assignment, shared_yang.counts, calibrate_times="tuned")
    assert "'capacity'" in found[0]
