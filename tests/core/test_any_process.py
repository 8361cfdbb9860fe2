"""Upgrades, read-only installations, forked workers, threads and containers."""

import ast
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import venv
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
from findings import warned
from numba.core.dispatcher import Dispatcher
from threadpoolctl import threadpool_info, threadpool_limits

import aeq_odpfe
from aeq_odpfe.core import limits
from aeq_odpfe.core.runtime import in_parallel, no_warnings, running

PACKAGE = Path(aeq_odpfe.__file__).parent
# A kernel that calls one of another file.
CALLER = """
from .callee import doubled
from .core.kernels import kernel

@kernel
def total(x):
    return doubled(x) + 1
"""
CALLEE = CALLER.replace("from .callee import doubled", "").replace("total", "doubled", 1)
SCRIPT = """
from aeq_odpfe.caller import total
from aeq_odpfe.core.runtime import running
with running(progress=lambda done, text: print(text)):
    print(total(10))
"""


def test_an_upgrade_and_nowhere_to_write(tmp_path):
    copy = tmp_path / "aeq_odpfe"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "caller.py").write_text(CALLER)
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def run(factor, first="", **more):
        (copy / "callee.py").write_text(CALLEE.replace("doubled(x) + 1", f"{factor} * x"))
        program = [sys.executable, "-B", "-c", first + SCRIPT]
        return subprocess.check_output(program, cwd=tmp_path, env=env | more, text=True)

    assert run(2) == "Compiling, which only a first run does\n21\n"
    assert run(2) == "21\n"
    assert run(3).endswith("\n31\n") and len(list(copy.glob("__pycache__/*"))) == 1

    deep = Path(tmp_path, *["d" * 100] * ((3900 - len(str(tmp_path))) // 101))
    deep /= "d" * (3960 - len(str(deep)))  # with room for a short name, and not for numba's
    assert run(3, NUMBA_CACHE_DIR=str(deep)) == "31\n"
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    assert run(5, first=full_disk).endswith("\n51\n")

    shutil.rmtree(copy / "__pycache__")
    for blocked in copy / "__pycache__", tmp_path / "home":
        blocked.touch()  # a file, so that even root cannot write there
    printed = run(4, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert "NUMBA_CACHE_DIR" in printed and printed.endswith("\n41\n")


def test_kernels_take_nothing_from_a_file_without_one():
    """A change there would not be noticed, unless it is in kernels.py."""
    for file in PACKAGE.rglob("*.py"):
        if "@kernel\n" not in (code := file.read_text("utf-8")):
            continue
        module = import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
        kernels = [each for each in vars(module).values() if isinstance(each, Dispatcher)]
        used = {name for each in kernels for name in each.py_func.__code__.co_names}
        for node in ast.parse(code).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                source = file.parents[node.level - 1] / f"{node.module.replace('.', '/')}.py"
                if used & {name.name for name in node.names} and source.name != "kernels.py":
                    assert "@kernel\n" in source.read_text("utf-8"), (file, source)


def batch_of(case, **jobs):
    shared = {"project": ".", "matrix": "prior", "counts": str(case.write("c.csv", case.counts))}
    listed = [{"name": name, **options} for name, options in jobs.items()]
    (case.folder / "jobs.yml").write_text(json.dumps(shared | {"jobs": listed}))
    return case.folder / "jobs.yml"


def test_a_forked_worker_after_an_assignment(yang):
    aeq_odpfe.estimate(yang.assignment(), yang.counts, threads=2)
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        watch = threading.Timer(90, lambda: [child.kill() for child in pool._processes.values()])
        watch.start()
        (job,) = aeq_odpfe.run_jobs(batch_of(yang, one={"threads": 2}), pool)
        watch.cancel()
    assert job["status"] == "saved" and "worker_lost" not in warned(job).codes


def test_a_job_that_is_killed_stops_no_other(yang):
    def kill_the_first():
        while not (
            children := [c for c in psutil.Process().children() if "_serve" in str(c.cmdline())]
        ):
            time.sleep(0.01)
        children[0].kill()

    threading.Thread(target=kill_the_first, daemon=True).start()
    file = batch_of(yang, killed={}, spared={"check": "none"})
    killed, spared = aeq_odpfe.run_jobs(file, workers=1)
    assert (killed["status"], spared["status"]) == ("failed", "saved")
    assert "ended with status -9" in killed["error"]


def test_a_pool_that_loses_a_worker(yang):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        pool.submit(
            exec, f"import os, time; time.sleep(1); os.kill(os.getpid(), {signal.SIGKILL:d})"
        )
        (job,) = aeq_odpfe.run_jobs(batch_of(yang, one={"check": "none"}), pool)
    assert job["status"] == "saved" and warned(job)[0].code == "worker_lost"


def test_runs_that_overlap_leave_the_process_as_it_was():
    def state():
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return blas, list(warnings.filters)

    def overlapping(start, end):
        time.sleep(start)
        with running(threads=1), no_warnings():
            time.sleep(end - start)
            return state()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        with running():
            pass  # loads what a run imports
        before = state()
        _, inside = pool.map(overlapping, (0, 0.2), (0.4, 0.6))
        assert set(inside[0]) == {1} and inside[1] != before[1] and state() == before


def test_work_stays_in_order_and_within_its_threads(eight_cores):
    def work(number):
        time.sleep(0.01)
        return number, threading.get_ident()

    with running(threads=4):
        for most, used in (None, 4), (2, 2), (1, 1):
            numbers, threads = zip(*in_parallel(work, range(40), most), strict=True)
            assert (numbers, len({*threads})) == (tuple(range(40)), used)


def test_the_environments_limit_on_threads(monkeypatch, eight_cores):
    for variable, option, threads in ("3", None, 3), ("3,1", 5, 5), ("", None, 8):
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
        with threadpool_limits(1, "blas"), running(option) as run:
            blas = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
            assert (run.threads, blas) == (threads, {1})


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("4:cpu,memory:/docker/abc", "memory/memory.limit_in_bytes"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/system.slice/job_7/step", "system.slice/job_7/memory.max"),
    ],
)
def test_the_memory_of_a_container_or_a_job(monkeypatch, groups, file):
    def read_text(files, path):
        if str(path) not in files:
            raise FileNotFoundError(path)
        return files[str(path)]

    files = {"/sys/fs/cgroup/memory.max": "max", "/proc/self/cgroup": f"{groups}\n"}
    files[f"/sys/fs/cgroup/{file}"] = "500000000\n"
    monkeypatch.setattr(Path, "read_text", lambda path: read_text(files, path))
    assert limits.spare_bytes(1e8, None, "") == 4e8
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "80")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert limits.spare_bytes(0, None, "") == 160 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert limits.spare_bytes(0, None, "") == 100 * 2**20


def test_max_memory_holds_for_reading_a_matrix_too(shared_yang, monkeypatch):
    monkeypatch.setattr(limits, "_available", lambda: 100)
    assert "--max-memory" in shared_yang.command("check")[2]
    assert shared_yang.command("check", "--max-memory=8")[0] == 0


def test_a_worker_in_another_folder_reads_the_callers_files(yang, tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    yang.counts.to_csv(tmp_path / "counts.csv", index=False)
    yang.counts[:3].to_csv(elsewhere / "counts.csv", index=False)
    shutil.copy(yang.folder / "matrices" / "prior.omx", tmp_path / "mine.omx")
    monkeypatch.chdir(tmp_path)
    with ProcessPoolExecutor(1, get_context("fork"), os.chdir, (elsewhere,)) as pool:
        file = batch_of(yang, one={"check": "none"})
        (job,) = aeq_odpfe.run_jobs(file, pool, counts="counts.csv", matrix="mine.omx")
    assert job["fit"]["fitted"]["counts"] == 14


def test_a_job_finds_what_the_caller_found(yang, tmp_path):
    venv.create(bare := tmp_path / "bare", symlinks=True)
    file = batch_of(yang, one={"check": "none"})
    script = f"import sys; sys.path += {[*sys.path, str(PACKAGE.parent)]}; import aeq_odpfe; "
    script += f"print(aeq_odpfe.run_jobs({str(file)!r})[0]['status'])"
    program = [bare / "bin" / "python", "-c", script]
    assert subprocess.check_output(program, cwd=tmp_path, text=True) == "saved\n"


def test_a_folder_called_qgis(yang, tmp_path):
    (tmp_path / "qgis").mkdir()
    flags = [yang.folder, "--matrix=prior", "--counts", yang.write("counts.csv", yang.counts)]
    program = [sys.executable, "-m", "aeq_odpfe", "check", *flags]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and str(tmp_path / "qgis") in done.stderr
