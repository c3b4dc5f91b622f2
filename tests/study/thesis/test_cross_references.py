"""thesis.yaml and references by name, in a new study. Every expected number is counted by hand."""

import json
import re
import shutil
from base64 import b64encode
from io import BytesIO

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from paths import DATA, LOGGERS
from PIL import Image
from pypdf import PdfReader
from ruamel.yaml import YAML

from collectorlab import InputError
from collectorlab.rendering.document import extract_text, find_elements
from collectorlab.rendering.html import render_html
from collectorlab.study.inline_text import escape_markdown
from collectorlab.study.paths import find_study_root, get_notebook_name, list_chapters
from collectorlab.study.scaffold import create_study
from collectorlab.study.thesis.assembly import build_thesis, write_figure_index, write_report
from collectorlab.study.thesis.sources import load_plan

PLAN = """title: Mine
author: ""
abstract: thesis/abstract.md
contents:
  - thesis/introduction.md
  - field_log
  - stability
  - linear_analysis
  - regression
  - seasonality
  - orc_sizing
  - thesis/conclusions.md
omit: []
"""
PAGES = {
    "abstract": "# Abstract\n\nIn short.",
    "introduction": "# Introduction\n\nTrend ([](#ch-seasonality)). A plant ([](#ch-orc_sizing)).",
    "conclusions": "# Conclusions\n\nIt errs by {eval}`regression.steady_other_rmse` W/m² "
    "([](#ch-regression)). See the verdicts ([](#ch-reproduction)).",
}


def create_output_cell(data, **metadata):
    output = new_output("display_data", data, metadata={"collectorlab": metadata})
    return new_code_cell(outputs=[output])


def create_figure_cell(name):
    Image.new("RGB", (400, 80), "teal").save(png := BytesIO(), "PNG")
    return create_output_cell({"image/png": b64encode(png.getvalue()).decode()}, name=name)


def create_table_cell(name, cell):
    rows = f"**\n\n| Where |\n|:--|\n| {escape_markdown(cell)} |"
    return create_output_cell({"text/markdown": rows}, role="table", name=name)


def write_executed_chapter(chapter, *cells, **metrics):
    cells = [new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    nbformat.write(new_notebook(cells=cells), f"reports/{get_notebook_name(chapter)}")
    (directory := find_study_root() / "data/processed" / chapter).mkdir(parents=True, exist_ok=True)
    (directory / "metrics.json").write_text(json.dumps(metrics))


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def strip_inline_tags(html):
    return " ".join(re.sub(r"</?(a|strong|b)\b[^>]*>", "", html).split())


def render_thesis(first=None):
    return strip_inline_tags(render_html(build_thesis(first)))


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "reports").mkdir()
    (tmp_path / "thesis.yaml").write_text(PLAN)
    for name, text in PAGES.items():
        (tmp_path / f"thesis/{name}.md").write_text(text, encoding="utf-8")
    for chapter in list_chapters():
        write_executed_chapter(chapter, f"# On {chapter.replace('_', ' ')}")
    write_executed_chapter(
        "stability",
        "# On stability\n\nAhead lie [](#ch-regression), [](#fig-regression-day), [](#eq-line) and "
        "[](#sec-fit). Mine is [](#fig-day). It drifts ([](#ch-seasonality)). "
        "[](#ch-seasonality) says more, as does [](#fig-seasonality-day). "
        "It is calm ([](#fig-spare) and [](#fig-seasonality-day)), see [](#fig-spare).",
        create_figure_cell("day"),
        "(fig-day)=\nA calm day, unlike [](#tab-constants).\n\n(fig-spare)=\nNever drawn.",
    )
    write_executed_chapter(
        "regression",
        "# On regression\n\n## First\n\n$$a = b$$\n\n(sec-fit)=\n## The fit\n\n"
        "It is\n$$c = d$$ (eq-line)\nand\n\n$$\ne = f\n$$ (eq-other)\n\nBoth [](#eq-other) and "
        "[that day](#fig-day) follow [](#ch-stability). Type `$$x$$ (eq-x)` or `[](#fig-x)`. "
        "See [](#fig-spare) and [](#tab-constants).",
        create_figure_cell("spare"),
        create_figure_cell("day"),
        create_table_cell("constants", "In [](#fig-stability-day) of [](#ch-stability)"),
        steady_own_rmse=20.445,
        steady_other_rmse=58.569,
        fr=None,
    )
    write_executed_chapter(
        "seasonality",
        "# On seasonality\n\n[](#fig-day)",
        create_figure_cell("day"),
        "(fig-day)=\nA season.",
    )
    return tmp_path


def test_references_follow_chapter_order(study, caplog):
    plan = study / "thesis.yaml"
    edit(plan, "title: Mine", "title: My own")
    edit(plan, 'author: ""', "author: The planted author")
    edit(plan, "omit: []", "omit: [seasonality]")
    edit(
        plan,
        "- stability\n  - linear_analysis\n  - regression",
        "- regression\n  - linear_analysis\n  - stability",
    )
    write_report()
    reader = PdfReader(study / "reports/report.pdf")
    pages = [" ".join(item.extract_text().split()) for item in reader.pages]
    html = (study / "reports/report.html").read_text(encoding="utf-8")
    assert pages[0].startswith("My own") and "The planted author" in pages[0]
    for expected in (
        "Ahead lie Chapter 3, Figure 3.2, Equation (3.2) and Section 3.2. Mine is Figure 5.1.",
        "It drifts. The chapter “On seasonality” (not in this report) says more, as does a figure "
        "of the chapter “On seasonality” (not in this report).",
        "It is calm, see a figure (not in this report).",
        "Figure 5.1. A calm day, unlike Table 3.1.",
        "Both Equation (3.3) and that day (Figure 3.2) follow Chapter 5.",
        "In Figure 5.1 of Chapter 5",
        "Trend. A plant (Chapter 6)",
        "It errs by 58.6 W/m² (Chapter 3)",
    ):
        assert expected in " ".join(pages) and expected in strip_inline_tags(html)
    assert "<code>$$x$$ (eq-x)</code> or <code>[](#fig-x)</code>" in html and not caplog.text
    assert set(re.findall(r'href="#([^"]*)', html)) <= set(re.findall(r' id="([^"]*)', html))
    # The chapter's first four links lead to the page of the regression, and the fifth stays.
    here, there = (
        next(index for index, text in enumerate(pages) if phrase in text)
        for phrase in ("Ahead lie", "Both Equation")
    )
    targets = [link.get_object()["/Dest"] for link in reader.pages[here]["/Annots"]]
    destinations = [
        reader.named_destinations[t].page if isinstance(t, str) else t[0] for t in targets
    ]
    reached = [reader.get_page_number(index.get_object()) for index in destinations]
    assert reached[:4] == [there] * 4 and here in reached[4:]


def test_plan_orders_parts_appendices_and_unlisted_chapters(study):
    shutil.copy(DATA / "format_1_additions/thesis.yaml", study)
    write_report()
    reader = PdfReader(study / "reports/report.pdf")
    titles = [entry.title for entry in reader.outline if not isinstance(entry, list)]
    assert titles[:5] == [
        "Abstract",
        "Contents",
        "List of figures",
        "List of tables",
        "Nomenclature",
    ]
    start = titles.index("1 Introduction")
    assert titles[start : start + 6] == [
        *("1 Introduction", "2 On field log", "Part I Flat plates", "3 On regression"),
        *("4 On stability", "5 On linear analysis"),
    ]
    last = len(list_chapters()) - 3 + 2  # Less two appendices and one omitted, plus two files.
    assert titles[-3:] == [f"{last} Conclusions", "A On reproduction", "B On plant report"]
    assert "The planted institute 2026-05-01" in " ".join(reader.pages[0].extract_text().split())
    html = strip_inline_tags((study / "reports/report.html").read_text(encoding="utf-8"))
    assert "the verdicts (Appendix A)" in html and "troughs &lt;outdoors&gt;" in html
    assert html.count("Part I. Flat plates") == html.count("Appendix B. On plant report") == 2


def test_first_option_with_and_without_plan(study):
    assert "<h2>2. On regression" in render_thesis(
        "regression"
    ) and "lie Chapter 2," in render_thesis("regression")
    with pytest.raises(InputError, match="Did you mean 'regression'"):
        render_thesis("regresion")
    (study / "thesis.yaml").unlink()
    assert (
        "lie Chapter 4, Figure 4.2" in render_thesis() and "Mine is Figure 2.1" in render_thesis()
    )
    assert "lie Chapter 1, Figure 1.2" in render_thesis("regression")


def test_imported_rig_order_and_thesis_dependencies(tmp_path, monkeypatch):
    create_study(tmp_path, LOGGERS / "plain.yaml")
    monkeypatch.chdir(tmp_path)
    assert load_plan().contents[:2] == ["thesis/introduction.md", "field_log"]
    stages = YAML(typ="safe").load(tmp_path / "dvc.yaml")["stages"]
    for dependency in ("thesis.yaml", "thesis"):
        assert [name for name in stages if dependency in stages[name].get("deps", [])] == ["report"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("contents: [regresion]", r"thesis.yaml, line 2.*no chapter 'regresion'.*'regression'"),
        ("omit: [stabilty]", "Did you mean 'stability'"),
        ("contents: [{part: P, chapters: [regresion]}]", "no chapter 'regresion'"),
        ("contents: [{part: P, chapter: [regression]}]", "Did you mean 'chapters'"),
        ("contents: [regression]\nappendices: [regression]", "regression is listed twice"),
        ("contents: [thesis/method.md]", "no file thesis/method.md"),
        ("abstract: thesis/none.md", "no file thesis/none.md"),
        ("contents: [thesis/regression.md]", "both be cited as ch-regression"),
        ("autor: Me", "Did you mean 'author'"),
        ("format: 2", "It should be 1"),
    ],
)
def test_invalid_plan_is_reported(study, lines, message):
    (study / "thesis/regression.md").touch()
    (study / "thesis.yaml").write_text(f"title: Mine\n{lines}\n")
    with pytest.raises(InputError, match=message):
        build_thesis()


def test_markdown_file_substitutes_metrics(study, caplog):
    (text := study / "thesis/conclusions.md").write_text(
        "**It is small.** {eval}`provided(regression.steady_own_rmse < 5)` It is "
        "{eval}`regression.steady_own_rmse`.\n\nNull {eval}`2 * regression.fr`.\n\n"
        "Lacking {eval}`regression.test_rmse`.\n"
    )
    html = render_thesis()
    assert "“It is small”. It is 20.4." in html and not caplog.text
    assert "Null" not in html and "Lacking" not in html
    text.write_text("Misspelt {eval}`regression.steady_own_rmes`.")
    assert "Misspelt" not in render_thesis() and "Did you mean 'steady_own_rmse'" in caplog.text
    text.write_text("{eval}`regresion.fr`")
    with pytest.raises(InputError, match=r"thesis/conclusions.md: .*Did you mean 'regression'"):
        render_thesis()


def test_metric_of_removed_chapter_counts_as_missing(study):
    (study / "thesis/conclusions.md").write_text("Kept.\n\nDropped {eval}`calpoly_rig.rise`.")
    for directory in ("notebooks", "reports"):
        (study / directory / "17_calpoly_rig.ipynb").unlink(missing_ok=True)
    (study / "thesis.yaml").write_text("title: T\ncontents: [thesis/conclusions.md]")
    html = render_thesis()
    assert "Kept." in html and "Dropped" not in html


def test_split_table_can_be_cited(study, caplog):
    rows = "**\n\n" + "\n".join("|" + f"{cell}|" * 30 for cell in ("heading", "--:", "10000"))
    wide = create_output_cell({"text/markdown": rows}, role="table", name="wide")
    write_executed_chapter("field_log", "# On the log\n\nSee [](#tab-wide).", wide)
    write_report()
    pages = PdfReader(study / "reports/report.pdf").pages
    (citing_page,) = [item for item in pages if "See Table\xa02.1" in item.extract_text()]
    assert (
        "further columns" in citing_page.extract_text()
        and len(citing_page["/Annots"]) == 1
        and not caplog.text
    )


def test_unknown_or_ambiguous_label_warns(study, caplog):
    (study / "thesis/conclusions.md").write_text("See [](#ch-regresion), or not ([](#fig-day)).")
    assert "See a chapter (not found), or not." in render_thesis()
    assert "Did you mean 'regression'" in caplog.text and "#fig-stability-day or" in caplog.text


def test_uncited_float_warns(study, caplog):
    write_executed_chapter(
        "field_log",
        "# On the log\n\nSee [](#fig-seen).",
        *(
            create_figure_cell("seen"),
            create_figure_cell("lonely"),
            create_table_cell("forgotten", "1"),
        ),
        "(fig-seen)=\nA caption is no mention of [](#fig-lonely).",
    )
    build_thesis()
    (warning,) = (item for item in caplog.messages if "field_log" in item)
    assert "never cites. Write […](#fig-lonely), […](#tab-forgotten) where" in warning


def test_float_moves_after_citation_within_section(study):
    write_executed_chapter(
        "field_log",
        "# On the log",
        *(create_figure_cell("one"), create_figure_cell("two")),
        "Opening.\n\nSee [](#fig-one), where\n\n$$a = b$$\n\nholds there.\n\nAside.",
        create_table_cell("late", "Cell"),
        "## Next\n\nSee [](#tab-late) and [](#fig-two).",
    )
    html = render_thesis().partition('<section id="field_log"')[2]
    expected = ["Opening.", "holds there.", "Figure 2.1.", "Figure 2.2.", "Aside.", "Cell", "Next"]
    assert sorted(expected, key=html.index) == expected


def test_abbreviations_are_filtered_and_escaped(study):
    (study / "data/raw/published/abbreviations.csv").write_text(
        "abbreviation,meaning\nXYZ,<script>Planted</script>\nXY,Unused\nA+B,In a cell\n"
    )
    write_executed_chapter(
        "field_log", "# On the log\n\nTwo XYZs.", create_table_cell("cells", "A+B")
    )
    listed = render_thesis().partition('id="part-abbreviations"')[2].partition("</article>")[0]
    assert re.findall("<td>(.*?)</td>", listed) == [
        *("A+B", "In a cell", "XYZ", "&lt;script&gt;Planted&lt;/script&gt;")
    ]


def test_verdict_is_appended_to_paragraph(study):
    (study / "data/raw/published/conclusions/planted.csv").write_text(
        "id,source,where,chapter,claim\nmine,<b>Ann,4.3,field_log,It is so.\n"
    )
    write_executed_chapter(
        "field_log",
        "# On the log\n\n(verdict-mine)=\nIt is not so.\n\nMore.",
    )
    (study / "data/processed/field_log/findings.csv").write_text("id,verdict\nmine,refuted\n")
    html = render_thesis()
    assert 'not so. <span class="verdict">&lt;b&gt;Ann 4.3: refuted</span></p>' in html


def test_data_credit_appears_once(study):
    credits = [
        create_output_cell({"text/markdown": "Data: Planted roof, 2020."}, role="credit")
        for _ in "12"
    ]
    drawn = create_figure_cell("day")
    drawn["outputs"][0]["metadata"]["collectorlab"]["credit"] = "Data: Planted roof."
    caption = create_output_cell(
        {"text/markdown": "*A planted day. Data: Planted roof.*"}, role="caption"
    )
    drawn["outputs"] += caption["outputs"]
    write_executed_chapter("field_log", "# On the log", *credits, drawn)
    html = render_thesis()
    assert html.count("Planted roof") == 1 and "A planted day.</figcaption>" in html


def test_parameter_appendix(study):
    source = "gain = 2  # K, the <i>planted</i> gain\nflag = True\ndays = []"
    line = escape_markdown("Parameters: gain = -3, flag = True, days = ['a', 'b'].")
    write_executed_chapter(
        "field_log",
        "# On the log",
        new_code_cell(source, metadata={"tags": ["parameters"]}),
        create_output_cell({"text/markdown": line}, role="parameters"),
    )
    body, _, appendix = render_thesis().partition('<section id="parameters"')
    assert "gain =" not in body and "Chapter 2. On the log" in appendix
    assert re.findall("<td[^>]*>(.*?)</td>", appendix) == [
        *("gain", "−3", "K, the &lt;i&gt;planted&lt;/i&gt; gain"),
        *("flag", "yes", "", "days", "a, b", ""),
    ]


def test_plain_links_keep_their_text_and_gain_numbers(study, caplog):
    write_executed_chapter(
        "linear_analysis",
        "# On lines\n\nSee [the fit](03_regression.ipynb), [a part](03_regression.ipynb#The-fit), "
        "[its day](03_regression.ipynb#fig-day), [my line](#fig-line), [my rows](#tab-rows), "
        "[no chapter](77_absent.ipynb), [no figure](#fig-spare) and "
        "[a study](../data/raw/published/references.csv#arizona).",
        new_code_cell('chapter.figure("spare", figure)'),
        create_output_cell({"text/markdown": '<a id="fig-line"></a>'}, role="anchor"),
        create_figure_cell("line"),
        create_table_cell("rows", "x"),
    )
    html = render_thesis()
    assert (
        "See the fit (Chapter 5), a part (Chapter 5), its day (Figure 5.2), my line (Figure 4.1), "
        "my rows (Table 4.1), no chapter, no figure and a study [1]."
    ) in html.replace("&nbsp;", " ")
    assert "&lt;a" not in html and "linear_analysis" not in caplog.text


def test_nomenclature_lists_only_used_symbols(study):
    (study / "data/raw/published/nomenclature.csv").write_text(
        "symbol,meaning,unit,chapters\n\\dot m,Mass flow,,\nm,Slope,,\nT_{\\text{in}},Inlet,,\n"
        "T_a,Absorber,,\nN,Nodes,,field_log\nN,Speed,,orc_sizing\nt,Time,,\nR^2,Explained,,\n"
    )
    write_executed_chapter("field_log", r"$\dot{m} T_\mathrm{in} / N + R^{2} \text{ at noon}$")
    [nomenclature] = (page for page in build_thesis().front if page.title == "Nomenclature")
    meanings = map(extract_text, find_elements(nomenclature.blocks[0], "td")[1::3])
    assert list(meanings) == ["Mass flow", "Nodes", "Explained", "Inlet"]


def test_figure_index_lists_source_figures_of_present_chapters(study):
    (study / "data/raw/published/source_figures.csv").write_text(
        "source_figure,shows,reason,chapter\nA 1,a,,regression\nB 1,b,,absent\nC 1,c,,\n"
    )
    write_figure_index()
    assert re.findall(r"\w 1", (study / "figures/index.csv").read_text()) == ["A 1", "C 1"]


def test_thesis_of_release_0_3_builds_without_its_metrics(study):
    stored = DATA / "release_0.3/study"
    shutil.copy(stored / "thesis.yaml", study)
    shutil.copytree(stored / "thesis", study / "thesis", dirs_exist_ok=True)
    html = render_thesis()
    assert "{eval}" not in html and "(not found)" not in html
    assert all(f"On {chapter.replace('_', ' ')}" in html for chapter in list_chapters())
