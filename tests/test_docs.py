"""The package as users install it, and the examples of the README and the docs."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from host import IS_2, host
from networks import command

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
FIRST_JOB, *AFTER_IT = (
    ROOT / "docs" / f"{name}.md" for name in ("first-job", "land-use", "updates")
)
for_2 = pytest.mark.skipif(not IS_2, reason="the manual is written for AequilibraE 2")


def outline(line):
    """Without its figures, which may differ a little between machines."""
    return re.sub(r"\s+", " ", re.sub(r"\d[\d,.]*", "0", line)).strip()


def figures(line):
    return [float(text.replace(",", "")) for text in re.findall(r"\d[\d,]*\.?\d*", line)]


def run_examples(page, skipped=(), to_estimate=()):
    """Blocks with a title are files, those in sh and python are run, and those in text have lines
    that the last command printed. Returns their number.

    AequilibraE's closing assignment stops short of equilibrium, at a point that depends on the
    processor. One nearly tied road then moves the held-out error by up to a seventh of itself.
    """
    blocks = re.findall(
        r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )
    printed = {}
    for language, title, text in blocks:
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language == "text":
            for line in text.splitlines():
                share = 0.3 if line.lstrip().startswith("Held") else 0.1
                shown = pytest.approx(figures(line), rel=share, abs=0.25)
                assert figures(printed[outline(line)]) == shown
        else:
            assert language == "sh"
            for program, *arguments in map(shlex.split, text.replace("\\\n", "").splitlines()):
                if arguments[0] in skipped:
                    continue
                if program == "aeq-odpfe":
                    status, out, err = command(
                        *arguments, *to_estimate * (arguments[0] == "estimate")
                    )
                    assert status == 0, err
                    printed = {outline(line): line for line in out.splitlines()}
                else:
                    subprocess.run(
                        [Path(sys.executable).with_name(program), *arguments], check=True
                    )
    return len(blocks)


@for_2
def test_the_first_study_and_the_example(tmp_path, monkeypatch, few_draws):
    monkeypatch.chdir(tmp_path)

    assert run_examples(FIRST_JOB) > 10
    with host.opened("demo") as project:
        assert host.procedure(project, "odpfe").keywords["config"] == "odpfe.yml"
        saved = host.matrices_in(project)
        counts = project.results.get_results("adjusted_counts")
    assert {"adjusted", "mended", "later", "carried"} < saved
    causes = sorted(counts.query("suspect == 1")["cause"])
    assert causes == ["about double", "about double", "about zero"]
    assert command("example", tmp_path)[0] == 2  # the folder is in use
    assert all(run_examples(page, to_estimate=("--check=none",)) > 1 for page in AFTER_IT)


@for_2
def test_the_readme(grid, tmp_path, monkeypatch):
    """On a smaller project than the example, with the same names in it."""
    monkeypatch.chdir(tmp_path)
    grid.add_matrix("forecast", trips=1.2 * grid.prior)
    grid.counts[grid.counts["count"] > 0].to_csv(grid.folder / "counts.csv", index=False)
    demo = grid.at(grid.folder.rename("demo"))
    assert run_examples(ROOT / "README.md", skipped=["example"]) == 1
    assert demo.matrix("year_2040").sum() == pytest.approx(1.2 * demo.matrix("base").sum())


@pytest.mark.skipif(IS_2, reason="the wheel's test runs the script for AequilibraE 2")
def test_the_example_and_its_script_on_1_7(tmp_path):
    assert "Saved matrix 'adjusted'" in command("example", tmp_path / "demo")[1]
    printed = subprocess.check_output([sys.executable, tmp_path / "demo/update.py"], text=True)
    assert "The forecast goes from" in printed


@for_2
def test_the_other_pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = sorted(
        set(PAGES) - {FIRST_JOB, *AFTER_IT}, key=lambda page: (page.name != "inputs.md", page)
    )
    assert sum(map(run_examples, pages)) > 20


def test_links_lead_somewhere():
    for page in ROOT / "README.md", ROOT / "CHANGELOG.md", *PAGES:
        for file, anchor in re.findall(
            r"(?<!\")\]\((?!http)([^#)]*)#?([^)]*)", page.read_text("utf-8")
        ):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in anchors, f"{page.name} links to {file}#{anchor}"


def test_the_manual_stays_short():
    assert (
        sum(len(page.read_text("utf-8").split()) for page in [ROOT / "README.md", *PAGES]) <= 22_000
    )


def test_the_list_of_options_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "options.py"))
    for file, text in (ROOT / "docs" / "options.md", "page"), (script["KEYWORDS_FILE"], "keywords"):
        assert file.read_text("utf-8") == script[text](), "Run: python docs/options.py"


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
        for name in ("counts.csv", "sectors.csv", "odpfe.yml", "update.py", "update_1_7.py")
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
    assert "The forecast goes from" in run(sys.executable, "demo/update.py", env=env)
