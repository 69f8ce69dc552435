"""The manual's code runs, and the manual lists what the code has."""

import re
from pathlib import Path

import pytest
from problems import DISC

from rsqp_scipy import Termination, rsqp
from rsqp_scipy._interface.options import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def run_blocks(page):
    namespace = {"__name__": "manual"}
    assert blocks(page, "python")
    for block in blocks(page, "python"):
        exec(block, namespace)
    return namespace


def listed(section):
    """The names in the first column of the tables in a section of the reference."""
    text = read("docs/reference.md").split(f"## {section}\n")[1].split("\n## ")[0]
    return {
        name
        for cell in re.findall(r"^\| (.*?) \|", text, re.MULTILINE)
        for name in re.findall(r"`(\w+)`", cell)
    }


def test_the_readme_example_prints_what_it_shows(capsys):
    run_blocks("README.md")
    # SLSQP's line is left out: under noise its result changes with SciPy's version.
    assert capsys.readouterr().out.splitlines()[-1] == blocks("README.md", "text")[0].splitlines()[-1]


def test_the_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    run_blocks("docs/guide.md")
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert (tmp_path / "run.png").stat().st_size > 0


def test_the_reference_and_the_docstring_list_every_option():
    assert listed("Options") == set(OPTIONS)
    documented = re.findall(r"^ *([\w, ]+) : .*optional$", rsqp.__doc__, re.MULTILINE)
    assert set(", ".join(documented).split(", ")) == set(OPTIONS)


def test_the_reference_lists_every_field_and_termination():
    assert listed("The result") == {*DISC.solve(options={"history": True}), *map(str, Termination)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
