"""Samples with an unknown factor, plate matches, and tables that are out of scale."""

from collections import Counter
from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest
from city import busy_city, city_case, some_counts
from findings import options_in, refused, refusing, warned
from networks import rmse
from reading import as_read, inputs_of, table, warnings_in
from scipy.optimize import minimize

import aeq_odpfe
from aeq_odpfe.output.summary_text import summary_text

OF_ZONE = np.arange(24) // 4
MEMBERS = np.eye(6)[OF_ZONE]
NAMES = list("ABCDEF")
SECTORS = pd.DataFrame({"zone": range(1, 25), "sector": np.take(NAMES, OF_ZONE)})


def by_sectors(trips):
    return MEMBERS.T @ trips @ MEMBERS


def phones(case, rate=0.1):
    seen = np.random.default_rng(0).poisson(rate * by_sectors(case.truth))
    return {"sectors": SECTORS, "sector_totals": pd.DataFrame(seen, NAMES, NAMES)}


def estimate(case, counts, **options):
    return aeq_odpfe.estimate(case.assignment(), counts, **{"check": "none"} | options)


@pytest.mark.parametrize("options", [{}, {"aim": "trips"}, {"method": "decoupled"}])
def test_a_phone_matrix_gives_its_factor_and_mends_the_sectors(shared_sioux, options):
    case, counts = shared_sioux, shared_sioux.counts[::4]
    alone = estimate(case, counts, sectors=SECTORS, **options)
    given = phones(case)
    result = estimate(case, counts, expand="sector_totals", **given, **options)
    errors = [rmse(by_sectors(of.matrices["trips"] - case.truth)) for of in (result, alone)]
    assert errors[0] < 0.6 * errors[1]
    factor, std = (result.summary[key]["sector_totals"] for key in ("expansion", "expansion_std"))
    assert abs(factor - 10) < 3 * std < 0.8
    seen = given["sector_totals"].to_numpy()
    assert factor == pytest.approx(result.matrices["trips"].sum() / seen.sum())
    rows = result.counts.query("kind == 'sector total'")
    assert rows["count"].to_numpy() == pytest.approx(factor * seen.ravel())
    assert rows["after"].to_numpy() == pytest.approx(by_sectors(result.matrices["trips"]).ravel())
    assert not result.warnings and "expanded by" in str(result)


def test_a_sample_alone_leaves_the_level_to_the_prior(shared_sioux):
    """Whatever its own scale, and however noisy it is."""
    for rate in 0.002, 0.1, 30:
        result = estimate(shared_sioux, None, expand="sector_totals", **phones(shared_sioux, rate))
        assert result.matrices["trips"].sum() == pytest.approx(shared_sioux.prior.sum(), rel=0.03)
        assert result.summary["expansion_std"]["sector_totals"] * rate > 0.03


def test_the_optimum_is_that_of_gls_with_the_factor_as_one_more_unknown(shared_yang):
    case = shared_yang
    seen, std, production = np.array([26.0, 11, 17, 15]), 1.5, 380
    pairs = pd.DataFrame({"origin": [1, 1, 2, 2], "destination": [3, 4, 3, 4], "count": seen})
    result = estimate(
        case,
        None,
        sector_totals=pairs.assign(std=std),
        trip_ends=pd.DataFrame({"zone": [1], "production": production, "std": 5}),
        expand="sector_totals",
        prior_error=0.2,
    )
    prior = case.prior[:2, 2:].ravel()
    first_guess = prior.sum() / seen.sum()

    def misses(x):
        of_sample = (x[:4] * (1 + x[4]) - first_guess * seen) / (first_guess * std)
        return np.r_[of_sample, (x[:4] / prior - 1) / 0.2, (x[0] + x[1] - production) / 5]

    best = minimize(lambda x: misses(x) @ misses(x), np.r_[prior, 0], method="Powell").x
    assert result.matrices["trips"][:2, 2:].ravel() == pytest.approx(best[:4], rel=0.02)


def test_a_smaller_sample_gets_less_weight(shared_sioux):
    def error_used(rate):
        given = phones(shared_sioux, rate)
        result = estimate(shared_sioux, shared_sioux.counts[::4], expand="sector_totals", **given)
        return result.counts.query("kind == 'sector total'").eval("std_used / after").median()

    of_poisson = np.median(0.002 * by_sectors(shared_sioux.truth)) ** -0.5
    assert error_used(0.1) < 0.5 * error_used(0.002)
    assert error_used(0.002) == pytest.approx(of_poisson, rel=0.25)


SQUARE = pd.DataFrame([["<5", 12], [30, 7]], ["West", "East"], ["West", "East"])
LISTED = SQUARE.stack().rename_axis(["From", "To"]).rename("Trips").reset_index()
TWO_SECTORS = table("zone sector \n 1 west \n 2 east \n 3 east \n 4 west")
WRITERS = {
    "square.csv": SQUARE.to_csv,
    "turned.csv": lambda file: SQUARE.T.to_csv(file, index_label="to\\from", sep=";"),
    "totals.xlsx": lambda file: SQUARE.assign(Total=[15, 37]).to_excel(file, startrow=2),
    "remarks.csv": SQUARE.assign(Remarks="checked").to_csv,
    "last.csv": lambda file: SQUARE.assign(sector=SQUARE.index).to_csv(file, index=False),
    "list.csv": lambda file: LISTED.to_csv(file, index=False),
    "bare.txt": lambda file: LISTED.to_csv(file, index=False, header=False, sep="\t"),
}


def with_totals(case, file):
    """They are any numbers that tell the cells apart, so their scale is stated."""
    return inputs_of(case, sector_totals={"file": file, "factor": 1}, sectors=TWO_SECTORS)


@pytest.mark.parametrize("name", WRITERS)
def test_sector_totals_in_each_shape(shared_yang, tmp_path, name):
    WRITERS[name](tmp_path / name)
    read = with_totals(shared_yang, tmp_path / name)
    found = read.observations.table.set_index("site")[["count", "sign"]].T.to_dict("list")
    assert found == {
        "west to west": [5, 1],
        "west to east": [12, 0],
        "east to west": [30, 0],
        "east to east": [7, 0],
    }


@pytest.mark.parametrize("west", ["1.200;500,5;1.700,5", "1.200;500;1.700"])
def test_totals_of_a_square_table_have_its_decimal_mark(shared_yang, tmp_path, west):
    (file := tmp_path / "a.csv").write_text(f";West;East;Total\nWest;{west}\nEast;1,5;2;3,5\n")
    assert with_totals(shared_yang, file).observations["count"].max() == 1200


def test_a_square_table_in_a_workbook_may_hide_a_column_but_not_merge_trips(shared_yang, tmp_path):
    SQUARE.to_excel(file := tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(file)
    book.active.column_dimensions["C"].hidden = True
    book.save(file)
    assert sorted(with_totals(shared_yang, file).observations["count"]) == [5, 7, 12, 30]
    book.active.merge_cells("B2:B3")
    book.save(file)
    with refusing("merged_cells") as found:
        with_totals(shared_yang, file)
    assert found[0].rows == [3]


def test_marks_and_blanks_are_below_the_least_that_is_shown(shared_yang, tmp_path):
    (file := tmp_path / "a.csv").write_text(",West,East\nWest,*,12\nEast,,NA\n")
    found = with_totals(shared_yang, file).observations
    assert (found["count"].tolist(), found["sign"].tolist()) == ([12, 12, 12], [1, 0, 1])


@pytest.mark.parametrize(
    ("text", "code", "rows", "named"),
    [
        (",West,East,Total\nWest,8,12,90\nEast,1,2,3", "wrong_total", [2], "90"),
        (",West,East\nWest,8,12\nEast,1", "row_cut_short", [3], "a.csv"),
        (",West,East,Eest\nWest,8,12,1\nEast,1,2,3", "unknown_sector", [2, 3], "'Eest'"),
        ("origin,destination,count\n1,3,5\n1,99,5", "unknown_sector", [3], "'99'"),
    ],
)
def test_faults_of_a_table_of_pairs_are_named(shared_yang, tmp_path, text, code, rows, named):
    (file := tmp_path / "a.csv").write_text(text)
    with refusing(code) as found:
        with_totals(shared_yang, file)
    assert found[code].rows == rows and named in found[code]


@pytest.mark.parametrize(("least", "weight"), [(1, 1), (1, 12.5), (5, 1)])
def test_a_list_by_zones_adds_up_without_bias_though_its_small_cells_are_left_out(
    shared_sioux, least, weight
):
    seen = np.random.default_rng(0).poisson(0.005 * shared_sioux.truth)
    origin, destination = np.nonzero(seen >= least)
    trips = weight * seen[origin, destination]
    rows = pd.DataFrame({"o_zone_id": origin + 1, "d_zone_id": destination + 1, "trips": trips})
    found = as_read(shared_sioux, sector_totals=rows, sectors=SECTORS, expand="sector_totals")
    true = by_sectors(weight * seen)
    wanted = [true[NAMES.index(site[0]), NAMES.index(site[-1])] for site in found]
    if least == 1:
        assert list(found.values()) == pytest.approx(wanted) and len(found) == 36
    else:
        assert trips.sum() < 0.7 * seen.sum() and len(found) > 12
        assert sum(found.values()) == pytest.approx(sum(wanted), rel=0.06)


def test_pairs_of_zones_need_no_sectors(shared_yang):
    rows = table("origin destination count \n 1 3 200 \n 2 4 185")
    assert as_read(shared_yang, sector_totals=rows) == {"1 to 3": 200, "2 to 4": 185}


@pytest.mark.parametrize(
    ("options", "code", "named"),
    [
        ({"expand": "phones"}, "bad_value", "'phones'"),
        ({"expand": "turns"}, "option_needed", "--turns"),
        (
            {"expand": "trip_ends", "trip_ends": table("zone production \n 1 9")},
            "sample_too_small",
            "trip_ends",
        ),
        (
            {
                "expand": "trip-lengths",
                "trip_lengths": table("from_length to_length share \n 0 _ 1"),
            },
            "idle_option",
            "--expand trip_lengths",
        ),
    ],
)
def test_what_cannot_be_expanded_is_refused(shared_yang, options, code, named):
    with refusing(code) as found:
        inputs_of(shared_yang, counts=shared_yang.counts, **options)
    assert named in found[code]


def matches_on(paths, sites):
    """Counted over listed paths, whose links are negative against their direction."""
    matches = Counter()
    for path in paths.itertuples():
        for pair in combinations([int(link) for link in path.links.split()], 2):
            matches[pair] += path.flow
    rows = [(one, other, matches[one, other]) for one in sites for other in sites if one != other]
    survey = pd.DataFrame(rows, columns=["from_link", "to_link", "count"])
    for side in "from", "to":
        survey[f"{side}_direction"] = np.sign(survey[f"{side}_link"])
        survey[f"{side}_link"] = survey[f"{side}_link"].abs()
    return survey


def matches_of(case, trips, sites):
    any_match = table("from_link from_direction to_link to_direction count \n 1 AB 2 AB 0")
    options = {"plate_matches": any_match, "max_change": 0, "check": "none"}
    unchanged = aeq_odpfe.estimate(case.assignment(trips), case.counts[:9], **options)
    return matches_on(unchanged.path_flows, sites)


@pytest.fixture(scope="module")
def city():
    return busy_city()


@pytest.fixture(scope="module")
def sites(city):
    return city.counts[:360].nlargest(36, "count")[::3].eval("link_id * direction").tolist()


@pytest.fixture(scope="module")
def survey(city, sites):
    return matches_of(city, city.truth, sites)


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_modelled_matches_are_those_of_the_listed_paths(city, sites, survey, method):
    result = estimate(city, city.flows(city.truth)[::7], plate_matches=survey, method=method)
    listed = matches_on(result.path_flows, sites)["count"].to_numpy()
    found = result.counts.query("kind == 'plate match'")["in_solver"].to_numpy()
    assert (listed > 5).sum() > 10 and rmse(found - listed) < 0.01 * rmse(listed)


@pytest.mark.parametrize("aim", ["counts", "balanced"])
def test_plates_find_their_match_rate_and_mend_the_trips_that_they_see(city, sites, survey, aim):
    counts = city.flows(city.truth)[::23]
    seen = survey.assign(count=np.random.default_rng(0).poisson(0.6 * survey["count"]))
    result = estimate(city, counts, plate_matches=seen, expand="plate_matches", aim=aim)
    factor, std = (result.summary[key]["plate_matches"] for key in ("expansion", "expansion_std"))
    assert abs(factor - 1 / 0.6) < 2.5 * std < 0.25
    errors = [
        rmse(matches_of(city, of.matrices["trips"], sites)["count"] - survey["count"])
        for of in (result, estimate(city, counts, aim=aim))
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("aim", ["counts", "balanced"])
def test_plates_of_drivers_on_other_routes_do_little_harm(city, survey, aim):
    city_case(real := np.zeros((440, 440)))
    one, other = (
        2 * survey[f"{side}_link"] - 2 + (survey[f"{side}_direction"] < 0)
        for side in ("from", "to")
    )
    seen = survey.assign(count=np.random.default_rng(0).poisson(0.6 * real[one, other]))
    alone, both = (
        estimate(city, some_counts(city), aim=aim, **options)
        for options in ({}, {"plate_matches": seen, "expand": "plate_matches"})
    )
    errors = [abs(of.matrices["trips"] - city.truth).sum() for of in (alone, both)]
    assert errors[1] < 1.15 * errors[0] and both.summary["suspects"] < 5
    assert both.summary["expansion_std"]["plate_matches"] > 0.1


def test_cameras_may_be_the_stations_of_the_counts_in_a_square_table(yang):
    counts = yang.counts.assign(station=[f"cam {link}" for link in yang.counts["link_id"]])
    names = ["Cam 2", "Cam 9", "Cam 13"]
    square = pd.DataFrame([[3, 120, 70], [0, 0, 110], [0, 0, 0]], names, names)
    square.to_csv(file := yang.folder / "plates.csv")
    report = yang.folder / "report.html"
    found = yang.estimate("--plate-matches", file, "--report", report, counts=counts)
    assert warned(found)["site_seen_twice"].rows == [2] and "Plate matches" in report.read_text()
    rows = yang.table("new_counts").query("kind == 'plate match'").set_index("site")
    assert len(rows) == 6 and rows["after"]["Cam 9 to Cam 2"] == 0
    assert rows["after"]["Cam 2 to Cam 9"] == pytest.approx(125, abs=5)
    empty = yang.write("empty.csv", table("from_link to_link count \n 2 9 _"))
    assert "empty.csv" in yang.refused("--plate-matches", empty, name="b")["empty_table"]
    wrong = yang.write("wrong.csv", table("from_site to_site matches \n A B 3"))
    assert "'A'" in yang.refused("--plate-matches", wrong, name="b")["unknown_station"]


def test_each_kind_that_is_out_of_scale_is_named_with_its_own_remedy(sioux):
    def problem(flag, rows, *flags):
        far = flag, sioux.write("far.csv", rows)
        return refused(*sioux.command("check", "--json", *far, *flags))["off_scale"]

    ends = pd.DataFrame({"zone": sioux.zones, "production": 12.5 * sioux.prior.sum(axis=1)})
    found = problem("--trip-ends", ends)
    assert found.ids == ["trip_ends"] and options_in(found) == {"--trip-ends", "--rescale-prior"}
    assert "12" in found.split() and "{file: far.csv, factor: 0.08" in found
    sample = phones(sioux, rate=0.18)["sector_totals"].reset_index()
    sectors = "--sectors", sioux.write("sectors.csv", SECTORS)
    found = problem("--sector-totals", sample, *sectors)
    assert found.ids == ["sector_totals"] and "--expand sector_totals" in found
    expanded = "--sector-totals", sioux.write("far.csv", sample), "--expand=sector_totals"
    assert not warnings_in(sioux, *expanded, *sectors)
    turns = table("from_link to_link count \n 2 6 200 \n 2 7 300")
    for rows in turns, turns.assign(count=[0.13, 0.87]):
        found = problem("--turns", rows)
        assert found.ids == ["turns"] and "--turns" in options_in(found)

    as_it_is = f"{{file: {sioux.write('far.csv', ends)}, factor: 1}}"
    for aim in "counts", "trips":
        summary = sioux.estimate("--trip-ends", as_it_is, "--check=none", "--aim", aim, name=aim)
        found, out = warned(summary), summary_text(summary)
        assert "12" in found["off_scale"].split() and found["off_scale"] in out
        assert "uncrossed_counts" not in found.codes
        assert "Check the network" not in out
