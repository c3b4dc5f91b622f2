"""The HTML and PDF writers. The expected text is the input text."""

import subprocess
import sys
from html import escape
from io import BytesIO

import numpy as np
import pytest
from browser import open_page
from matplotlib.figure import Figure
from pypdf import PdfReader

from collectorlab.rendering.document import (
    Chapter,
    Chart,
    Document,
    Heading,
    ImageBlock,
    ItemList,
    KeyFigures,
    PageBreak,
    Paragraph,
    Table,
    make_element,
)
from collectorlab.rendering.html import render_html, write_html
from collectorlab.rendering.images import render_for_medium
from collectorlab.rendering.pdf import render_pdf, write_pdf

MARKUP = """<script>x()</script> #read("x") $a$ @x *b* _c_ \\n \\ "q" 'r' -- // ] &amp;"""
LONG_WORD = "Kollektorfeld_Vorlauftemperatur_" * 5


def make_figure(points=10):
    figure = Figure(figsize=(6, 2))
    figure.subplots().plot(*np.random.default_rng(0).random((2, points)), ".")
    return figure


def make_document(text):
    """Return a document with `text` in each of its twelve text fields."""
    blocks = [
        Heading(text),
        Paragraph(text, lead=text),
        ItemList([text]),
        KeyFigures({text: text}),
        PageBreak(),
        Table(text, [text, "kWh"], [[text, "1"]], numeric=["kWh"]),
        Chart(make_figure(), text),
    ]
    return Document(title=text, subtitle=text, blocks=blocks)


def remove_whitespace(text):
    return "".join(text.split())


def extract_pdf_text(content):
    return remove_whitespace(
        "".join(page.extract_text() for page in PdfReader(BytesIO(content)).pages)
    )


@pytest.mark.parametrize("text", [MARKUP, LONG_WORD, "Ηλιακό Солнце Łódź"])
def test_pdf_escapes_markup(text):
    footers = 2
    assert (
        extract_pdf_text(render_pdf(make_document(text))).count(remove_whitespace(text))
        == 12 + footers
    )


def test_pdf_is_a4_paginated_and_reproducible():
    content = render_pdf(make_document("Roof"))
    assert content == render_pdf(make_document("Roof"))
    box = PdfReader(BytesIO(content)).pages[0].mediabox
    assert (round(box.width), round(box.height)) == (595, 842)
    assert "Page2of2" in extract_pdf_text(content)


def test_pdf_shows_cjk_glyphs_or_code_points():
    text = extract_pdf_text(render_pdf(Document(title="太陽", blocks=[])))
    assert "太陽" in text or "[U+592A][U+967D]" in text


def test_pdf_replaces_missing_glyph_with_code_point():
    text = extract_pdf_text(
        render_pdf(Document(title="Roof \u0378", blocks=[]))
    )  # Unicode assigns none.
    assert "Roof[U+0378]" in text and "Unicodenumbers" in text


def test_only_dense_figure_is_rasterized():
    for on_screen, vector in {True: "svg", False: "pdf"}.items():
        formats = [[*render_for_medium(make_figure(n), on_screen=on_screen)] for n in (10, 8000)]
        assert formats == [[vector], ["png"]]


@pytest.mark.parametrize("write", [write_html, write_pdf])
def test_failed_write_preserves_existing_file(write, tmp_path):
    (path := tmp_path / "report").write_text("earlier")
    broken = make_figure()
    broken.suptitle(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        write(Document(title="Roof", blocks=[Chart(broken, "")]), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_html_is_offline_script_free_and_responsive(tmp_path):
    text = f"{MARKUP} {LONG_WORD} 太陽"
    write_html(make_document(text), path := tmp_path / "report.html")
    with open_page(path) as (page, requests):
        assert page.inner_text("body").count(text) == 12
        assert page.locator("script").count() == 0
        assert page.eval_on_selector("img", "image => image.naturalWidth") > 300
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert requests == [path.as_uri()]


def test_book_escapes_markup_in_plain_blocks():
    blocks = [Heading(MARKUP, level=2), *make_document(MARKUP).blocks[1:]]
    book = Document("Book", chapters=[Chapter("one", "One", blocks, number="1")])
    in_blocks, in_contents, in_alt = 10, 1, 1
    assert (
        extract_pdf_text(render_pdf(book)).count(remove_whitespace(MARKUP))
        == in_blocks + in_contents
    )
    assert render_html(book).count(escape(MARKUP)) == in_blocks + in_alt
    assert "<script" not in render_html(book)


def test_link_targets_element_id():
    link = make_element("p", make_element("a", "there", href="#far"))
    article = Document("Roof", [link, PageBreak(), make_element("div", "Here.", id="far")])
    reader = PdfReader(BytesIO(render_pdf(article)))
    (annotation,) = (reference.get_object() for reference in reader.pages[0]["/Annots"])
    assert annotation["/Dest"][0] == reader.pages[1].indirect_reference
    assert '<div id="far">' in render_html(article)


def test_pdf_omits_only_corrupt_image(caplog):
    blocks = [Paragraph("Before."), ImageBlock({"png": b"no picture"}, ""), Paragraph("After.")]
    text = extract_pdf_text(render_pdf(Document("Roof", blocks)))
    assert "Before.Thisitemcouldnotbesetonpaper" in text and "After." in text
    assert "leaves out an item of Roof" in caplog.text


def test_rendering_imports_no_study_dependency():
    blocked_modules = [
        "markdown_it",
        "mdit_py_plugins",
        "latex2mathml",
        "nbformat",
        "collectorlab.study",
    ]
    program = f"""
import sys
sys.modules.update(dict.fromkeys({blocked_modules}))  # None makes an import fail.
from collectorlab.rendering.document import Document
from collectorlab.rendering.html import render_html
from collectorlab.rendering.pdf import render_pdf
assert "Roof" in render_html(Document("Roof")) and render_pdf(Document("Roof")).startswith(b"%PDF")
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
