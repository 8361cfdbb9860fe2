"""The measures of fit and change, on figures that can be checked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

from aeq_odpfe.core.network import Sectors
from aeq_odpfe.core.traffic import geh, meets_tag
from aeq_odpfe.output.before_after import Hours
from aeq_odpfe.output.charts import trade_off
from aeq_odpfe.output.count_fit import fit_table, percent_rmse_interval, screenlines, volume_groups
from aeq_odpfe.output.matrix_change import TAG_GROUPS, largest_movers, matrix_change, sector_change

MARKUP = '</script><img src=x onerror="document.title=1"><b>Elm</b> & %{x}'


def counts_of(count, after, **more):
    columns = {
        "kind": "link",
        "class": "all",
        "held_out": False,
        "bound": "",
        "screenline": "",
        "site": "",
    }
    return pd.DataFrame({"count": count, "before": count, "after": after, **columns, **more})


def test_geh_and_tag_are_hourly():
    assert geh(np.array([1200, 0]), np.array([800, 0]), 2).tolist() == pytest.approx(
        [200 / 500**0.5, 0]
    )
    count, model = np.array(
        [
            [100, 200],
            [100, 201],
            [2000, 2300],
            [2000, 2301],
            [3000, 3400],
            [3000, 3401],
            [9000, 9450],
        ]
    ).T
    assert meets_tag(3 * model, 3 * count, 3).tolist() == [True, False] * 3 + [True]


def test_fit_and_floridas_groups():
    counts = counts_of(
        [100, 300, 500, 700, 1],
        [110, 280, 500, 760, 9],
        held_out=[False] * 3 + [True, False],
        bound=[""] * 4 + ["upper"],
    )
    fitted, held = fit_table(counts.assign(geh_before=0, geh_after=0), Hours({"": 2})).to_dict(
        "records"
    )
    assert (fitted["counts"], held["counts"], held["rmse_after"]) == (3, 1, 60)
    assert fitted["rmse_after"] == pytest.approx((500 / 3) ** 0.5)
    assert fitted["percent_rmse_after"] == pytest.approx(100 * (500 / 2) ** 0.5 / 300)
    groups = volume_groups(counts, 2).query("set == 'fitted'")
    assert groups[["volume", "counts", "acceptable"]].to_numpy().tolist() == [
        ["0 to 5,000", 2, 100],
        ["5,000 to 10,000", 1, 45],
        ["all", 3, 45],
    ]
    assert groups["percent_rmse_after"].iloc[0] == pytest.approx(100 * 500**0.5 / 200)


def test_screenlines():
    lines = screenlines(
        counts_of([100, 300, 50, 7], [90, 330, 53, 1], screenline=["a", "a", "b", ""])
    )
    assert lines[["screenline", "percent_after", "meets_tag"]].to_numpy().tolist() == [
        ["a", 5, True],
        ["b", 6, False],
    ]


def test_change_to_the_matrix():
    rng = np.random.default_rng(0)
    before, length = rng.integers(1, 30, (5, 5)), rng.uniform(1, 9, (5, 5))
    after, off = before + rng.integers(0, 6, (5, 5)), ~np.eye(5, dtype=bool)
    found = matrix_change(1.0 * before, 1.0 * after, np.where(off, length, np.nan)).set_index(
        "measure"
    )
    for name, x, y in (
        ("cells", before[off], after[off]),
        ("attractions", before.sum(axis=0), after.sum(axis=0)),
    ):
        line = linregress(x, y)
        assert found.loc[name, ["slope", "intercept", "r2"]].tolist() == pytest.approx(
            [line.slope, line.intercept, line.rvalue**2]
        )
    trips = np.repeat(length[off], after[off])
    assert found.loc[
        ["mean trip length", "spread of trip length"], "after"
    ].tolist() == pytest.approx([trips.mean(), trips.std()])
    sectors = sector_change(before, after, Sectors(["A", "B"], np.array([0, 0, 1, 1, 1])))
    assert sectors.iloc[1][["from_sector", "to_sector", "after"]].tolist() == [
        "A",
        "B",
        after[:2, 2:].sum(),
    ]
    assert largest_movers(before, after, np.arange(5))["change"][0] == (after - before).max()


def test_geh_is_blank_until_the_hours_are_known(yang):
    printed = yang.command("estimate", "--name=new")[1]
    summary = yang.estimate("--period-hours=3", name="peak")
    assert "GEH" not in printed and summary["fit"]["fitted"]["percent_geh_below_5_after"] == 100
    for table in "links", "counts":
        assert yang.table(f"new_{table}").filter(like="geh").isna().all(axis=None)
    saved = yang.table("peak_counts")
    hourly = (saved["before"] - saved["count"]) ** 2 * 2 / (saved["before"] + saved["count"]) / 3
    assert saved["geh_before"].tolist() == pytest.approx(
        np.sqrt(hourly.fillna(0)).tolist(), abs=1e-6
    )


def test_a_held_out_error_has_an_interval_that_covers_the_true_one():
    """Each station has two counts that err alike, by more on busier roads."""
    rng = np.random.default_rng(4)
    count = rng.lognormal(7, 0.6, 20_000)
    errors = rng.normal(0, 6, len(count)) * np.sqrt(count)
    true = 100 * np.sqrt(np.mean(errors**2)) / count.mean()
    covered = []
    for stations in np.repeat(rng.permutation(len(count))[:4000].reshape(80, 50), 2, axis=1):
        low, high = percent_rmse_interval(errors[stations], count[stations], stations).values()
        covered.append(low < true < high)
    assert 0.8 <= np.mean(covered) < 0.98


@pytest.mark.parametrize("errors", [[30, 31, 25, 27, 20, 12], [30, 28, 25, 26, 20, 21]])
def test_the_line_of_fit_against_change_never_doubles_back(errors):
    curve = pd.DataFrame({"moved": np.arange(6) / 20, "percent_rmse": errors})
    curve = curve.assign(percent_rmse_cross_validated=30, this_run=curve.index == 2)
    line, points, *_ = trade_off(curve.assign(**dict.fromkeys(TAG_GROUPS, 0.5))).data
    assert 25 in line.y and (np.diff(line.y) < 0).all() and len(line.y) == 4
    assert list(points.y) == errors
