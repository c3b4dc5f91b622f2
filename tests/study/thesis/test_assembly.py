"""The bound report, read back from its PDF. Every expected text is planted in a notebook."""

import re
from base64 import b64decode, b64encode
from io import BytesIO

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from paths import ROOT, read_published_table
from PIL import Image
from pypdf import PdfReader

from collectorlab import InputError
from collectorlab.plotting.charts import create_panels
from collectorlab.plotting.export import render_figure
from collectorlab.rendering import pdf
from collectorlab.rendering.images import is_vector_suitable, render_png
from collectorlab.study.inline_text import escape_markdown
from collectorlab.study.outputs import PDF_MIME_TYPE
from collectorlab.study.runner import accept_outputs
from collectorlab.study.thesis.assembly import write_report
from collectorlab.study.thesis.markdown import MarkdownRenderer


@pytest.fixture
def study(tmp_path, monkeypatch):
    for directory in ("notebooks", "reports", "data/raw/published"):
        (tmp_path / directory).mkdir(parents=True)
    (tmp_path / "params.yaml").write_text("rig: rig.yaml\nfigure_format: png\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def create_output_cell(data, **metadata):
    output = new_output("display_data", data, metadata={"collectorlab": metadata})
    return new_code_cell(outputs=[output])


def create_markdown_output(text, role):
    return create_output_cell({"text/markdown": text}, role=role)


def build_report(study, *cells):
    """Return the HTML, the PDF, and the PDF's text with single spaces."""
    cells = [new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    for directory in ("notebooks", "reports"):
        nbformat.write(new_notebook(cells=cells), study / directory / "03_mine.ipynb")
    write_report()
    reader = PdfReader(BytesIO((study / "reports/report.pdf").read_bytes()))
    text = " ".join(" ".join(page.extract_text() for page in reader.pages).split())
    return (study / "reports/report.html").read_text(encoding="utf-8"), reader, text


def plot_line(points=3, style="-"):
    figure, (ax,) = create_panels()
    ax.plot(np.arange(points), style)
    ax.set_xlabel("Planted axis")
    return figure


def create_figure_cell():
    figure = plot_line()
    png, vector = render_png(figure), render_figure(figure, "pdf")
    return create_output_cell(
        {"image/png": b64encode(png).decode()}, **{PDF_MIME_TYPE: b64encode(vector).decode()}
    )


def test_html_and_pdf_contain_all_parts(study):
    (study / "abstract.md").write_text("# Abstract\n\nIn short.")
    (study / "thesis.yaml").write_text("title: Mine\nabstract: abstract.md\n")
    lists = study / "data/raw/published"
    (lists / "references.csv").write_text(
        "key,reference,checked\nunused,Never cited.,opened\nold,An old book.,second-hand\n"
        "new,A new book.,opened\n"
    )
    (lists / "nomenclature.csv").write_text(
        "symbol,meaning,unit\n\\eta,Injected fraction,–\n\\dot m,Injected flow,kg/s\n"
    )
    html, reader, text = build_report(
        study,
        "# My title\n\n## Method\n\nAs [Ann](#ref-new), [Bo](#ref-old) and [Cy](#ref-none) say,\n"
        "$$\\eta = \\dot m$$\n\n$$\n\\begin{aligned} c &= d \\\\ e &= f \\end{aligned}\n$$",
        create_markdown_output("**The gain is 17.**", "headline"),
        create_markdown_output("So it is.", "answer"),
    )
    html_text = " ".join(re.sub(r"<[^>]*>|&nbsp;|&ensp;", " ", html).split())
    for expected in (
        "1.1 Method",
        "(1.1)",
        "(1.2)",
        "Ann [1]",
        "Bo [2]",
        "and Cy say",
        "So it is.",
    ):
        assert expected in text and expected in html_text
    for item in (text, html_text):
        assert item.count("The gain is 17") == 1 and "Never cited" not in item
        assert item.index("Injected flow") < item.index("Injected fraction")
        assert "A new book. [2] An old book. We have not opened this work" in item
    assert "&amp;" not in html and 'id="ref-old"' in html
    assert [entry.title for entry in reader.outline if not isinstance(entry, list)] == [
        *("Abstract", "Contents", "Nomenclature", "1 My title", "References")
    ]
    assert round(reader.pages[0].mediabox.height / 72 * 25.4) == 297


def test_user_text_is_escaped(study, caplog):
    (study / "secret.txt").write_text("hidden words")
    typed = ['#read("../secret.txt")', "#panic() @label <b>x</b>", "= Not a heading // nor this"]
    html, _, text = build_report(
        study,
        *(create_markdown_output(escape_markdown(item), "prose") for item in typed),
        "# A #title $x$ `y`\n\n![picture](secret.txt) [a link](secret.txt) [away](#nowhere)",
        '```{=typst}\n#include "secret.txt"\n```',
        r'$$\frac{1}{$$ and $\text{#read("secret.txt")} \input{secret.txt} x^$ and $\sqrt{}$',
        "- one\n\n  7. seven\n\n> quoted  \n> twice\n\n---\n\n### Deep\n\n|a|\n|-|\n|$x$|",
        create_output_cell(
            {"text/html": "<table><td rowspan=0 colspan=99999><table><tr><td>inner"}
        ),
        create_output_cell({"text/html": "<table></table><table><tr><td><table><tr><td>nested"}),
        "太阳能 \u0378 \x07",  # Unicode assigns no U+0378, so no font has it.
    )
    assert [
        item for item in [*typed, '#include "secret.txt"', "7. seven"] if item not in text
    ] == []
    assert "hidden words" not in text + html and "<img" not in html
    assert "[U+0378]" in text and "太阳能" in html and not caplog.text


def test_corrupt_image_is_skipped(study, caplog):
    broken = create_output_cell({"image/png": b64encode(b"no picture").decode()})
    _, _, text = build_report(study, "Before.", broken, "After.")
    assert re.search("Before. This item could not be set on paper.* After.", text)
    assert "leaves out an item of mine" in caplog.text


def test_large_table_keeps_cells_and_repeats_header(study):
    rows = pd.DataFrame(np.arange(10_000, 11_500).reshape(60, 25)).add_prefix("heading")
    _, reader, text = build_report(study, create_output_cell({"text/html": rows.to_html()}))
    assert set(re.findall(r"\b1\d{4}\b", text)) == set(map(str, rows.to_numpy().flat))
    pages = [page.extract_text() for page in reader.pages]
    assert all("heading" in page for page in pages if re.search(r"\b1\d{4}\b", page))


def test_vector_figure_pdf_is_reproducible(study):
    _, reader, text = build_report(study, create_figure_cell())
    assert "Planted axis" in text and not any(page.images for page in reader.pages)
    before = (study / "reports/report.pdf").read_bytes()
    build_report(study, create_figure_cell())
    assert (study / "reports/report.pdf").read_bytes() == before
    assert is_vector_suitable(plot_line(20_000)) and not is_vector_suitable(plot_line(20_000, "."))


def test_accept_outputs_stores_previews(study):
    build_report(study, create_figure_cell())
    accept_outputs()
    (output,) = nbformat.read(study / "notebooks/03_mine.ipynb", 4).cells[0].outputs
    image = Image.open(BytesIO(b64decode(output.data["image/png"]))).convert("RGB")
    assert not any(output.metadata.values())
    assert (image.width, image.getpixel((0, 0))) == (760, (255, 255, 255))


def test_failed_build_preserves_reports(study, monkeypatch):
    build_report(study, "First.")
    before = {path: path.read_bytes() for path in study.glob("reports/*report*")}
    (study / "data/raw/published/references.csv").write_text("key;reference;checked\n")
    with pytest.raises(InputError, match="needs the columns key, reference, checked"):
        build_report(study, "Second.")
    (study / "data/raw/published/references.csv").unlink()
    monkeypatch.setattr(pdf, "compile_typst", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        build_report(study, "Second.")
    assert {path: path.read_bytes() for path in study.glob("reports/*report*")} == before


def test_shipped_citations_and_formulas_are_valid():
    texts = [f"${symbol}$" for symbol in read_published_table("nomenclature")["symbol"]]
    texts += [path.read_text("utf-8") for path in ROOT.glob("thesis/*.md")]
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = nbformat.read(path, 4).cells
        texts += [cell.source for cell in cells if cell.cell_type == "markdown"]
    works = read_published_table("references")
    assert works["key"].is_unique and set(works["checked"]) == {"opened", "second-hand"}
    assert set(re.findall(r"(?:#ref-|references\.csv#)([^)]*)", " ".join(texts))) <= set(
        works["key"]
    )
    texts = [text.replace("\\$", "") for text in texts]  # A price, and no formula.
    assert [
        text
        for text in texts
        if re.search(r"\\[a-zA-Z]|\$", MarkdownRenderer().render_blocks(text))
    ] == []
