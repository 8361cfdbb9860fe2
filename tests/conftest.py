import os
import shutil

from aeq_odpfe.project.importing import use_capable_sqlite

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
os.environ["OMP_NUM_THREADS"] = "1"  # each worker has a core; tests of threads ask for more
use_capable_sqlite()

import pyogrio  # noqa: E402, F401  (the tests write layers, and GDAL has to precede SpatiaLite)
import pytest  # noqa: E402
from host import IS_2  # noqa: E402
from hypothesis import settings  # noqa: E402
from networks import grid_case, sioux_falls_case, yang_case  # noqa: E402
from other_version import built_by_other  # noqa: E402
from village import village_case  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
collect_ignore = ["project/v1_7" if IS_2 else "project/v2_0"]


def pytest_collection_modifyitems(items):
    """The longest files go first, or one worker would be left alone with one at the end."""
    longest = "test_docs.py", "test_pairs.py", "test_saving.py"
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture
def eight_cores(monkeypatch):
    """A run takes no more threads than there are cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)


@pytest.fixture
def few_draws(monkeypatch):
    """For tests that do not judge the standard errors, whose draws take most of a small run."""
    monkeypatch.setattr("aeq_odpfe.output.standard_errors.DRAWS", (96, 96))


@pytest.fixture(autouse=True)
def rough_base_year(request, monkeypatch):
    """Every saved estimate draws the errors of its base year, which only forecasts judge."""
    if request.path.parent.name != "forecasting" and request.path.name != "test_docs.py":
        monkeypatch.setattr("aeq_odpfe.output.standard_errors.FEW_DRAWS", 8)


def _fixtures(build, within=""):
    """A case that is built once, and a copy of it for each test that writes."""

    @pytest.fixture(scope="session")
    def original(tmp_path_factory):
        return build(tmp_path_factory.mktemp("case") / "project")

    @pytest.fixture
    def copy(request, tmp_path):
        case = request.getfixturevalue(f"shared_{request.fixturename}")
        return case.at(shutil.copytree(case.folder, tmp_path / within / "project"))

    return original, copy


shared_yang, yang = _fixtures(yang_case)
shared_grid, grid = _fixtures(grid_case)
shared_sioux, sioux = _fixtures(sioux_falls_case)
shared_village, village = _fixtures(village_case)
shared_other, other = _fixtures(lambda folder: built_by_other(yang_case, folder), "other")


@pytest.fixture(params=["yang", "other"], ids=["own format", "other format"])
def either(request):
    """The paper's network, in a project of each version of AequilibraE."""
    return request.getfixturevalue(request.param)
