"""The form of the shipped notebooks, which docs/notebooks.md describes."""

import ast
import csv
import re
from importlib import import_module

import nbformat
import pytest
from paths import ROOT

PUBLIC_PACKAGES = ("collectorlab", "collectorlab.analysis", "collectorlab.plotting")


def parametrize_notebooks(first=0, last=99, extra=()):
    paths = [
        path for path in ROOT.glob("notebooks/[0-9]*.ipynb") if first <= int(path.name[:2]) <= last
    ]
    return pytest.mark.parametrize("path", [*sorted(paths), *extra], ids=lambda path: path.stem)


def read_source(path, cell_type):
    cells = nbformat.read(path, 4).cells
    return "\n\n".join(cell.source for cell in cells if cell.cell_type == cell_type)


def find_chapter_calls(code, method):
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    return [call for call in calls if ast.unparse(call.func) == f"chapter.{method}"]


def list_anchor_patterns(path):
    """Return a regular expression for the anchor of each figure and table that `path` displays."""
    code = read_source(path, "code")
    return [
        f"{method[:3]}-"
        + "".join(
            part.value if isinstance(part, ast.Constant) else r"[\w-]+"
            for part in getattr(call.args[0], "values", call.args[:1])
        )
        for method in ("figure", "table")
        for call in find_chapter_calls(code, method)
    ]


@parametrize_notebooks(extra=[ROOT / "notebooks/start_here.ipynb"])
def test_markdown_is_plain_and_its_links_resolve(path):
    markdown = read_source(path, "markdown")
    assert not re.findall(r"(?m)\{\w+\}`|^:::|^\([\w-]+\)=|\(eq-|\[\]\(", markdown)
    with (ROOT / "data/raw/published/references.csv").open(encoding="utf-8") as lines:
        keys = [row["key"] for row in csv.DictReader(lines)]
    prose = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$", "", markdown)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = path.parent / file if file else path
        assert target.exists()
        if target.name == "references.csv":
            assert anchor in keys
        elif anchor and target.suffix == ".ipynb":
            headings = re.findall(r"(?m)^#+ (.*)", read_source(target, "markdown"))
            patterns = [re.escape(heading.replace(" ", "-")) for heading in headings]
            assert re.fullmatch("|".join(patterns + list_anchor_patterns(target)), anchor), anchor


@parametrize_notebooks()
def test_every_figure_and_table_is_cited(path):
    markdown = read_source(path, "markdown")
    anchors = list_anchor_patterns(path)
    assert not [anchor for anchor in anchors if not re.search(rf"\(#{anchor}\)", markdown)]


@parametrize_notebooks(0, 14, extra=[ROOT / "notebooks/start_here.ipynb"])
def test_chapter_imports_only_documented_names(path):
    public_names = {package: import_module(package).__all__ for package in PUBLIC_PACKAGES}
    public_names["collectorlab.study.chapter"] = ["Chapter"]
    for node in ast.walk(ast.parse(read_source(path, "code"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("collectorlab"):
            assert {alias.name for alias in node.names} <= set(public_names.get(node.module, []))
        elif isinstance(node, ast.Import):
            names = {alias.name for alias in node.names if alias.name.startswith("collectorlab")}
            assert names <= set(public_names)


@parametrize_notebooks(0, 14)
def test_chapter_has_no_verdict(path):
    assert not re.findall(r"\bjudge(?:_claim)?\(|Verdict", read_source(path, "code"))


@parametrize_notebooks(1, 7)
def test_sentences_are_at_most_15_percent_of_code(path):
    code = read_source(path, "code")
    sentences = [ast.get_source_segment(code, call) for call in find_chapter_calls(code, "say")]
    assert sum(map(len, sentences)) / len(code) <= 0.15
