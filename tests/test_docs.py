"""The package as users install it, and the examples of the README and the docs."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from aequilibrae import Project
from networks import command

ROOT = Path(__file__).parents[1]
CAN_OPEN_PROJECTS = sys.modules["sqlite3"].__name__ == "sqlite3"


def run_examples(page):
    """Blocks with a title are files, and those in sh and python are run. Returns their number."""
    blocks = re.findall(
        r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )
    for language, title, text in blocks:
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(text, {})
        else:
            assert language == "sh"
            for program, *arguments in map(shlex.split, text.replace("\\\n", "").splitlines()):
                if program == "aeq-odpfe":
                    status, _, err = command(*arguments)
                    assert status == 0, err
                elif CAN_OPEN_PROJECTS:
                    subprocess.run(
                        [Path(sys.executable).with_name(program), *arguments], check=True
                    )
    return len(blocks)


def test_the_readme_and_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(ROOT / "README.md") == 2
    runpy.run_path("demo/update.py")
    project = Project.from_path("demo")
    assert project.run.odpfe.keywords["config"] == "odpfe.yml"
    assert {"adjusted", "am", "am_adjusted", "forecast_updated"} < {
        *project.matrices.list()["name"]
    }
    counts = project.results.get_results("adjusted_counts")
    project.close()
    assert sorted(counts.query("suspect == 1")["cause"]) == [
        "about double",
        "about double",
        "about zero",
    ]
    assert "is in use" in command("example", tmp_path)[2]


def test_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = sorted((ROOT / "docs").glob("*.md"), key=lambda page: page.name != "inputs.md")
    assert sum(map(run_examples, pages)) > 20
    for page in ROOT / "README.md", *pages:
        for target in re.findall(r"\]\((?!http)([^#)]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_a_wheel_and_a_git_url_install(tmp_path):
    def run(*arguments, **options):
        return subprocess.check_output(arguments, cwd=tmp_path, text=True, **options)

    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "aeq_odpfe", source / "aeq_odpfe", ignore=shutil.ignore_patterns("__pycache__")
    )
    (source / "example_project").mkdir()
    examples = [
        f"example_project/{name}"
        for name in ("counts.csv", "sectors.csv", "odpfe.yml", "update.py")
    ]
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore", *examples:
        shutil.copy(ROOT / name, source / name)
    for step in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@example.org commit -qm Test",
    ):
        run("git", "-C", source, *step.split())
    pip, offline = (
        [sys.executable, "-m", "pip", "-q"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    run(*pip, "wheel", *offline, source)
    run(*pip, "install", *offline, "--target", "wheel", next(tmp_path.glob("*.whl")))
    run(*pip, "install", *offline, "--target", "git", f"git+{source.as_uri()}")

    def files(folder):
        found = (file for file in (folder / "aeq_odpfe").rglob("*.*") if file.suffix != ".pyc")
        return {file.relative_to(folder): file.read_bytes() for file in found}

    assert files(tmp_path / "wheel") == files(tmp_path / "git")  # so one run serves for both
    env = os.environ | {"PYTHONPATH": str(tmp_path / "wheel")}
    assert str(tmp_path) in run(sys.executable, "-c", "import aeq_odpfe; print(aeq_odpfe)", env=env)
    assert "Saved matrix 'adjusted'" in run(
        tmp_path / "wheel/bin/aeq-odpfe", "example", "demo", env=env
    )
