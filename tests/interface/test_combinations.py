"""Options and inputs that are each sound, and go wrong only together."""

import json

import pandas as pd
import pytest
from findings import refused, refusing, warned
from networks import command
from reading import table

import aeq_odpfe
from aeq_odpfe.core.option_types import as_flag
from aeq_odpfe.interface.cli import main
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.records import stored_record


def job(case, *flags, verb="estimate", **settings):
    """Exit status, standard output and standard error, with these settings in a file."""
    usual = {"project": str(case.folder), "name": "new", "check": "none"}
    usual |= {"counts": str(case.write("counts.csv", case.counts))}
    (file := case.folder.parent / "job.yml").write_text(json.dumps(usual | settings))
    through = ["--through-centroids"] * case.through
    return command(verb, "--config", file, "--json", "--quiet", *through, *flags)


def summary_of(case, *flags, **settings):
    status, out, err = job(case, *flags, **settings)
    assert status == 0, err
    return json.loads(out)


@pytest.mark.parametrize("second", [{"name": "Car", "core": "b"}, {"name": "van", "core": "CAR"}])
def test_classes_that_differ_only_by_case(yang, second):
    yang.add_matrix("two", a=yang.prior, b=yang.prior, CAR=yang.prior)
    found = refused(*job(yang, matrix="two", classes=[{"name": "car", "core": "a"}, second]))
    assert found.codes == ["classes_alike"] and "'car'" in found[0]


def test_an_empty_period_or_class_is_named(yang):
    yang.add_matrix("full", car=yang.prior, van=0 * yang.prior)
    yang.add_matrix("empty", car=0 * yang.prior, van=0 * yang.prior)
    periods = [{"name": "am", "matrix": "full"}, {"name": "pm", "matrix": "empty"}]
    found = refused(*job(yang, periods=periods, classes=[{"name": "car"}, {"name": "van"}]))
    assert found.codes == ["empty_class"]
    assert found[0].ids == ["van in am", "car in pm", "van in pm"]


def test_a_refusal_does_not_wait_for_a_large_table(yang, tmp_path):
    (taken := tmp_path / "read.csv").write_text("earlier")
    faulty = yang.counts.assign(link_id=999)
    for repeats, is_read in (1, True), (5000, False):
        counts = pd.concat([faulty] * repeats)
        status, out, err = yang.command("check", "--reading", taken, "--json", counts=counts)
        found = refused(status, out, err)
        assert "read.csv" in found["file_exists"]
        assert ("unknown_link" in found.codes) == is_read
        assert ("not_read_yet" in warned(out).codes) != is_read


def test_the_saved_flows_of_each_class_balance_at_every_node(sioux):
    sioux.add_matrix("two", car=0.6 * sioux.prior, truck=0.1 * sioux.truth.T)
    summary_of(sioux, matrix="two", classes=[{"name": "car"}, {"name": "truck", "pce": 2}])
    links = sioux.table("new_links").merge(sioux.links[["link_id", "a_node", "b_node"]])
    for core in "car", "truck":
        flow = links[f"adjusted_flow_{core}_ab"]
        net = flow.groupby(links["a_node"]).sum() - flow.groupby(links["b_node"]).sum()
        trips = sioux.matrix(core=core)
        assert net.to_numpy() == pytest.approx(trips.sum(axis=1) - trips.sum(axis=0), abs=0.01)


@pytest.mark.parametrize(
    ("option", "others"),
    [
        ({"tau": 8}, {}),
        ({"beta": 3}, {"vdf": "inrets", "alpha": 0.9}),
        ({"vot": 20}, {}),
        ({"max_paths": 5}, {}),
        ({"max_rounds": 5}, {"method": "decoupled"}),
        ({"pce": 2}, {"classes": [{"name": "car", "pce": 1}]}),
        ({"period_hours": 2}, {"periods": [{"name": "am", "period_hours": 1}]}),
    ],
)
def test_an_option_without_effect(yang, option, others):
    ((key, value),) = option.items()
    found = refused(*job(yang, as_flag(key), value, matrix="prior", **others))
    assert found["idle_option"].ids == [key]
    assert warned(summary_of(yang, matrix="prior", **option, **others))["idle_option"].ids == [key]


def test_compare_takes_no_option_of_an_estimate(shared_yang):
    with refusing("misplaced_option") as found:
        aeq_odpfe.compare(shared_yang.folder, "prior", "prior", shared_yang.counts, max_change=0.1)
    assert found[0].ids == ["max_change"]


@pytest.mark.parametrize("names_its_own", [True, False])
def test_matrix_stands_for_one_of_each_period(yang, tmp_path, names_its_own):
    for name, factor in {"old_am": 1, "old_pm": 2, "other_am": 3, "other_pm": 4}.items():
        yang.add_matrix(name, trips=factor * yang.prior / 600)
    periods = [{"name": p, "matrix": f"old_{p}" if names_its_own else None} for p in ("am", "pm")]
    usual = {"periods": periods, "count_factor": 1}
    summary = summary_of(yang, "--matrix=other", f"--report={tmp_path}/r.html", **usual)
    assert summary["trips"]["before"] == pytest.approx(7)
    assert "prior “other_am”, “other_pm”" in (tmp_path / "r.html").read_text()
    both = aeq_odpfe.compare(yang.folder, "other", "old", yang.counts, **usual).summary
    assert (both["trips"]["before"], both["trips"]["after"]) == pytest.approx((7, 3))
    if names_its_own:
        same = summary_of(yang, matrix="old", name="same", **usual)
        assert "idle_option" not in warned(same).codes


OWN = [{"name": "a", "matrix": "prior"}, {"name": "b", "matrix": "second"}]


@pytest.mark.parametrize(
    "parts",
    [
        {"periods": OWN},
        {"classes": OWN},
        {"periods": [{"name": "am", "classes": OWN}]},
        {"periods": [{"name": "am"}], "classes": OWN},
    ],
)
def test_a_settings_files_matrix_yields_to_those_of_its_parts(yang, tmp_path, parts):
    """Such files ran in earlier releases, so they get a warning and no refusal."""
    yang.add_matrix("second", trips=yang.prior)
    yang.add_matrix("unused", trips=3 * yang.prior)
    summary = summary_of(yang, f"--report={tmp_path}/r.html", matrix="unused", **parts)
    assert summary["trips"]["before"] == 2 * yang.prior.sum()
    assert warned(summary)["idle_option"].ids == ["matrix"]
    assert "“unused”" not in (tmp_path / "r.html").read_text()

    compared = summary_of(yang, "--with=new", verb="compare", matrix="unused", **parts)
    assert compared["trips"]["before"] == summary["trips"]["before"]
    assert "unused" not in str(compared["candidates"])

    status, settings, _ = command("settings", yang.folder, "new")
    assert status == 0 and "unused" not in settings
    (again := tmp_path / "again.yml").write_text(settings)
    assert command("estimate", "--config", again, "--overwrite")[0] == 0


def test_matrix_takes_the_place_of_the_classes_own(yang):
    yang.add_matrix("both", car=2 * yang.prior, van=yang.prior)
    classes = [{"name": name, "matrix": "prior"} for name in ("car", "van")]
    summary = summary_of(yang, "--matrix=both", "--count-factor=3", classes=classes)
    assert summary["trips"]["before"] == 1800


@pytest.mark.parametrize(
    "arguments",
    [
        "compare --with a --matrix a --matrix b",
        "estimate --max-change 0.1 --max-change=0.2",
        "check --config a.yml --config b.yml",
        "estimate --hold-out --hold-out 0.2",
        "carry-over model --by ratio --by pivot",
        "batch jobs.yml --workers 1 --workers 2",
    ],
)
def test_a_flag_that_is_given_twice(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert "is given twice" in capsys.readouterr().err


def test_a_column_or_a_value_that_is_given_twice(yang):
    assert "'count'" in yang.refused("--columns=count=a", "--columns=count=b")["bad_value"]
    assert "'heading:1'" in yang.refused("--values=heading:1=N,1=S")["bad_value"]


TURNS = table("from_link to_link count \n 1 5 200 \n 2 9 125 \n 4 9 140 \n 12 13 112 \n 12 14 106")


def test_turns_do_not_redraw_the_links_that_are_held_out(shared_yang):
    def held_out(**turns):
        options = {"hold_out": 0.3, "check": "none", **turns}
        counts = aeq_odpfe.estimate(shared_yang.assignment(), shared_yang.counts, **options).counts
        return counts[counts["held_out"]].groupby("kind")["site"].agg(list)

    alone, with_turns = held_out(), held_out(turns=TURNS)
    assert alone["link"] == with_turns["link"]
    assert len(alone["link"]) >= 4 and len(with_turns["turn"]) == 2


def test_a_periods_line_calls_turns_turns(shared_yang):
    periods = {name: shared_yang.assignment(shared_yang.prior / 2) for name in ("am", "pm")}
    turns = TURNS.assign(count=TURNS["count"].astype(float) / 2, period="am")
    text = str(aeq_odpfe.estimate(periods, shared_yang.counts, turns=turns, check="none"))
    assert "Fitted counts (14)" in text and "Fitted turns (5): %RMSE" in text


def test_settings_warns_of_a_file_that_has_changed(yang):
    def obstacles():
        found = list(obstacles_to_repeating(yang.folder, stored_record(yang.folder, "new")))
        err = command("settings", yang.folder, "new")[2]
        assert len(err.splitlines()) == len(found) and all(each in err for each in found)
        return {each.code: each.ids for each in found}

    frozen = yang.write("frozen.csv", table("origin \n 1"))
    yang.estimate(f"--frozen={frozen}", "--check=none")
    yang.write("counts.csv", yang.counts[::-1])
    assert obstacles() == {}
    yang.write("frozen.csv", table("origin \n 2"))
    assert obstacles() == {"inputs_changed": ["limits on cells"]}
    file = yang.write("counts.csv", yang.counts.assign(count=yang.counts["count"] + 1))
    assert obstacles() == {"inputs_changed": ["observations", "limits on cells"]}
    file.unlink()
    assert obstacles() == {"inputs_unreadable": []}
