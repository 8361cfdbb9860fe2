"""Carrying an adjustment to a forecast. The expected cells are worked out by hand."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from findings import options_in, refused, warned
from networks import command, yang_demand

import aeq_odpfe

NAMES = "--prior=base", "--adjusted=fitted", "--forecast=future", "--name=new"


@pytest.mark.parametrize(
    "by, cells", [("ratio", [240, 25, 15, 0]), ("difference", [220, 0, 15, 0])]
)
def test_carrying_over_to_a_forecast(yang, by, cells):
    for name, values in {
        "base": [100, 100, 0, 5],
        "fitted": [120, 50, 8, 0],
        "future": [200, 50, 7, 2],
    }.items():
        yang.add_matrix(name, [4, 3, 2, 1], trips=yang_demand(values)[::-1, ::-1])
    yang.add_matrix("future", trips=yang_demand([200, 50, 7, 2]))
    flags = "--prior", "base", "--adjusted", "fitted", "--forecast", "future", "--by", by
    status, out, _ = command("carry-over", yang.folder, *flags, "--name", "new")
    assert status == 0 and ("added 3.0" in out) == (by == "difference")
    assert np.array_equal(yang.matrix(), yang_demand(cells))
    flags += "--name", "future", "--overwrite", "--json"
    assert refused(*command("carry-over", yang.folder, *flags)).codes == ["replaces_input"]


def carry(case, *flags, base, fitted, future, zones=None):
    for name, values in {"base": base, "fitted": fitted}.items():
        case.add_matrix(name, zones=case.zones[: len(values)], trips=np.array(values, float))
    case.add_matrix("future", zones=zones, trips=np.array(future, float))
    status, out, err = command("carry-over", case.folder, *NAMES, "--overwrite", "--json", *flags)
    return json.loads(out) if status == 0 else refused(status, out, err)


@pytest.mark.parametrize(
    ("prior", "adjusted", "forecast", "pivoted"),
    [
        (0, 0, 0, 0),
        (0, 0, 30, 30),
        (10, 0, 0, 0),
        (10, 0, 30, 0),
        (10, 0, 80, 30),
        (0, 20, 0, 20),
        (0, 20, 30, 50),
        (10, 20, 0, 0),
        (10, 20, 30, 60),
        (10, 20, 80, 130),
    ],
)
def test_the_pivot_on_zero_and_other_cells(yang, prior, adjusted, forecast, pivoted):
    """The eight cases, and for two of them growth beyond the cap."""
    base, fitted, future = (yang_demand([cell, 1, 1, 1]) for cell in (prior, adjusted, forecast))
    growth = f"--growth={future.sum() / base.sum()}"
    carry(yang, growth, base=base, fitted=fitted, future=future)
    assert np.array_equal(yang.matrix(), yang_demand([pivoted, 1, 1, 1]))


def test_the_cap_and_the_ratios_warning(yang):
    cells = {"base": [1, 100, 100, 100], "fitted": [8, 100, 100, 90], "future": [50, 110, 110, 110]}
    matrices = {name: yang_demand(values) for name, values in cells.items()}
    (warning,) = warned(carry(yang, "--by=ratio", **matrices))
    assert warning.code == "ratio_differs"
    assert re.search(r"1 to 3\D+400\.0\D+85\.0", warning)
    assert not carry(yang, "--by=pivot", "--cap=2", **matrices)["warnings"]
    assert yang.matrix()[0, 2] == 8 * 2 + 48
    assert not carry(yang, "--by=ratio", **matrices | {"future": 2 * matrices["base"]})["warnings"]
    assert options_in(carry(yang, "--by=ratio", "--cap=2", **matrices)["clashing_options"]) == {
        "--cap",
        "--by",
    }
    assert "'0.5'" in carry(yang, "--by=pivot", "--cap=0.5", **matrices)["bad_value"]


def test_growth_and_the_largest_changes(village):
    base = np.zeros((5, 5))
    base[0, [2, 4]] = 100
    base[0, 1] = 50
    fitted = base * [1, 2, 1, 1, 1]
    future = base * [1, 3, 1, 1, 1]
    totals = carry(village, base=base, fitted=fitted, future=future)
    assert totals["trip_growth"] == pytest.approx({"unadjusted": 0.4, "adjusted": 500 / 300 - 1})
    near, far = 1400, 3025  # metres, from the village's plan

    def mean(long_trips):
        return (200 * near + long_trips * far) / (200 + long_trips)

    growth = {"unadjusted": mean(150) / mean(50) - 1, "adjusted": mean(300) / mean(100) - 1}
    assert totals["length_growth"] == pytest.approx(growth, rel=0.02)
    (cell,) = totals["largest_changes"]
    assert [cell[key] for key in ("origin", "destination", "before", "after")] == [1, 2, 150, 300]


def test_zones_that_the_base_year_lacks(village, tmp_path):
    """On a network that has the new zone, and on one that has not."""
    base = np.full((4, 4), 10.0)
    totals = carry(village, base=base, fitted=2 * base, future=np.full((5, 5), 15))
    expected = np.pad(np.full((4, 4), 30), (0, 1), constant_values=15)
    assert np.array_equal(village.matrix(), expected) and totals["new_zones"] == [5]
    assert warned(totals)["new_zones"].ids == [5]

    base = np.full((5, 5), 10.0)
    matrices = {"base": base, "fitted": 2 * base, "future": np.full((6, 6), 15)}
    assert carry(village, zones=[77, 5, 4, 3, 2, 1], **matrices)["new_zones"] == [77]
    assert np.array_equal(village.matrix(), np.pad(3 * base, (1, 0), constant_values=15))
    assert carry(village, zones=[77, 6, 4, 3, 2, 1], **matrices)["zones_differ"].ids == [5]

    listed = pd.DataFrame({"origin": [1, 77], "destination": [2, 1], "trips": 30})
    with pytest.warns(UserWarning) as caught:
        file = str(village.write("future.csv", listed))
        assert (
            aeq_odpfe.carry_over(village.folder, "base", "fitted", file, "b", growth=0.24)["after"]
            == 90
        )
    warning = caught.pop(UserWarning).message.args[0]
    assert (warning.code, warning.ids) == ("new_zones", [77])


@pytest.mark.parametrize("in_cores", [False, True])
def test_one_command_carries_all_periods(yang, in_cores):
    cores = {"am": yang.prior, "pm": 0.5 * yang.prior}
    yang.add_matrix("base", **cores)
    yang.add_matrix("future", **{name: 2 * trips for name, trips in cores.items()})
    for name, trips in cores.items():
        yang.add_matrix(f"base_{name}", **{name: trips})
        yang.add_matrix(f"{name}_2040", **{name: 2 * trips})
    periods = [
        {"name": name, "matrix": "base" if in_cores else f"base_{name}", "core": name}
        for name in cores
    ]
    config = yang.folder / "periods.yml"
    config.write_text(json.dumps({"periods": periods}))
    daily = yang.counts.assign(count=1.5 * yang.counts["count"])
    yang.estimate("--config", config, "--check=none", name="fitted", counts=daily, matrix="base")

    forecast = "--forecast=future" if in_cores else "--forecast={period}_2040"
    names = "--prior=base", "--adjusted=fitted", "--name=new"
    status, out, err = command("carry-over", yang.folder, *names, forecast, "--by=pivot")
    assert status == 0, err
    assert "Saved matrices 'new_am', 'new_pm'." in out and "  in pm: +100.0% with the" in out
    for name in cores:
        expected = 2 * yang.matrix(f"fitted_{name}", name)
        assert yang.matrix(f"new_{name}", name) == pytest.approx(expected)
        assert not np.allclose(expected, 2 * cores[name])


def test_an_estimate_s_rescaling_is_carried_however_its_matrix_is_named(yang):
    yang.add_matrix("sample", trips=yang.prior / 10)
    yang.estimate("--check=none", "--rescale-prior", matrix="sample")
    files = yang.folder / "matrices"
    later = {"file": files / "sample.omx", "factor": 1.5}
    totals = [
        aeq_odpfe.carry_over(yang.folder, "sample", name, later, by="difference")["after"]
        for name in ("new", "NEW", files / "new.omx", str(files / "new.omx"))
    ]
    assert totals == pytest.approx([1.5 * yang.matrix().sum()] * 4, rel=0.03)


def test_one_period_of_an_estimate_keeps_its_rescaling(yang):
    for period in "am", "pm":
        yang.add_matrix(f"sample_{period}", trips=yang.prior / 20)
    (config := yang.folder / "day.yml").write_text("periods: [{name: am}, {name: pm}]")
    yang.estimate("--config", config, "--check=none", "--rescale-prior", matrix="sample")
    later = 1.5 * yang.prior / 20
    found = aeq_odpfe.carry_over(yang.folder, "sample_am", "new_am", later, by="difference")
    assert found["after"] == pytest.approx(1.5 * yang.matrix("new_am").sum(), rel=0.03)
