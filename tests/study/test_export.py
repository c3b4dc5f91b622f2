"""A chapter's figures and tables, taken out of the study."""

import shutil
from io import BytesIO

import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from openpyxl import load_workbook
from paths import ROOT
from pypdf import PdfReader

from collectorlab import InputError, export_chapter
from collectorlab.study.export import (
    _select_items,
    build_export_table,
    build_workbook,
    format_latex_table,
)
from collectorlab.study.outputs import DisplayItem

ROWS = pd.DataFrame(
    {
        "note": ["=1+1", r"[a] | \input{x} & 5$", ""],
        "excess": [-1.23456, 12345.6, None],
        "holds": [True, False, True],
    }
)
TABLE = build_export_table("rows", "=A caption", ROWS, 3)
CHAPTER = """\
import pandas as pd
from matplotlib import pyplot as plt
from collectorlab.plotting import charts
from collectorlab.study.chapter import Chapter
chapter = Chapter("mine", globals())
rows = pd.DataFrame({"hour": range(20), "heat": range(20)})
chapter.figure("heat", charts.plot_columns(rows, "hour", "heat"))
chapter.table("heat", rows, "All hours.")
plt.plot([1, 2]);"""


def test_latex_table_matches_report_and_escapes_text():
    assert format_latex_table(TABLE).splitlines()[:7] == [
        r"\begin{tabular}{lrl}",
        r"\toprule",
        r"Note & $\Delta$T (K) & Holds \\",
        r"\midrule",
        r"=1+1 & $-$1.2 & yes \\",
        r"{[}a] \textbar{} \textbackslash{}input\{x\} \& 5\$ & 12,345.6 & no \\",
        r" &  & yes \\",
    ]


def test_workbook_has_numbers_and_no_formula():
    book = load_workbook(BytesIO(build_workbook(TABLE)))
    text, number, _ = book["Table"][2]
    assert (text.value, text.data_type, book["Caption"]["A1"].data_type) == ("=1+1", "s", "s")
    assert (number.value, number.number_format) == (-1.23456, "#,##0.0")


def test_unknown_name_lists_valid_names():
    results = [("dome", DisplayItem("picture")), ("states", DisplayItem("table"))]
    with pytest.raises(InputError, match=r"'dom'\. Its figures: dome\. Its tables: states\."):
        _select_items("mine", results, ["dom"])


def test_export_writes_files_without_changing_study(tmp_path, monkeypatch):
    study = tmp_path / "study"
    shutil.copytree(ROOT / "data/raw/published", study / "data/raw/published")
    shutil.copytree(ROOT / "data/raw/rigs", study / "data/raw/rigs")
    (study / "params.yaml").write_text("rig: data/raw/rigs/fhw.yaml\nfigure_format: png\n")
    cells = [
        new_code_cell('figure_format = "png"', metadata={"tags": ["parameters"]}),
        new_code_cell(CHAPTER),
        new_markdown_cell("(fig-heat)=\nThe heat of {eval}`len(rows)` hours & more."),
    ]
    (study / "notebooks").mkdir()
    nbformat.write(new_notebook(cells=cells), study / "notebooks/20_mine.ipynb")
    monkeypatch.chdir(study)
    before = {path: path.stat().st_mtime_ns for path in study.rglob("*")}

    files = {path.name: path for path in export_chapter("mine", tmp_path / "paper", width="3in")}

    for name in ("heat.pdf", "displayed_2.pdf"):
        assert PdfReader(files[name]).pages[0].mediabox.width == 3 * 72
    assert files["heat-caption.tex"].read_text() == "The heat of 20 hours \\& more.\n"
    assert files["heat-table-caption.txt"].read_text() == "All hours.\n"
    assert pd.read_excel(files["heat-table.xlsx"])["Heat (W/m²)"].tolist() == list(range(20))
    assert {path: path.stat().st_mtime_ns for path in study.rglob("*")} == before
    with pytest.raises(InputError, match="inside the study's figures"):
        export_chapter("mine", "figures/mine")
