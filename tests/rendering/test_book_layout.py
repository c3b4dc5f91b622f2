"""Pagination of a book's PDF: floats, table breaks, line breaks and the contents."""

import re
from io import BytesIO

import pytest
from PIL import Image
from pypdf import PdfReader

from collectorlab.rendering.document import (
    Chapter,
    Document,
    Heading,
    ImageBlock,
    RichTable,
    build_caption_lists,
    extract_text,
    make_element,
)
from collectorlab.rendering.pdf import render_pdf


def render_page_texts(*chapters, front=()):
    """Return the text of each page after the title page."""
    reader = PdfReader(BytesIO(render_pdf(Document("Book", front=front, chapters=chapters))))
    return [page.extract_text().replace("\xa0", " ") for page in reader.pages[1:]]


def find_page(pages, substring):
    return max(index for index, text in enumerate(pages) if substring in text)


def make_filler(count):
    return [make_element("p", "Filling.") for _ in range(count)]


def make_image(number, caption="Drawn."):
    Image.new("RGB", (400, 200), "teal").save(png := BytesIO(), "PNG")
    return ImageBlock({"png": png.getvalue()}, caption, f"Figure {number}", f"fig-{number}")


def make_table(number, count):
    rows = (make_element("tr", make_element("td", f"Row {number}-{n}.")) for n in range(count))
    head = make_element("thead", make_element("tr", make_element("th", "Heading")))
    table = make_element("table", head, make_element("tbody", *rows))
    return RichTable(table, "Counted.", f"Table {number}", f"tab-{number}")


def test_figure_floats_between_reference_and_answer():
    filler_counts = range(18, 30)  # The figure has room after the first of these, and not the last.
    chapters = [
        Chapter(
            f"c{n}",
            "Title",
            [
                *make_filler(n),
                make_element("p", f"Mention {n}."),
                make_image(f"{n}.1"),
                make_element("p", f"Sequel {n}. " + "It goes on. " * 30),
                Heading("The answer", level=2),
                make_element("div", make_element("p", f"Answer {n}."), role="answer"),
            ],
            str(n),
        )
        for n in filler_counts
    ]
    pages = render_page_texts(*chapters)
    text = "".join(pages)
    for n in filler_counts:
        assert text.index(f"Mention {n}.") < text.index(f"Figure {n}.1") < text.index(f"Answer {n}")
    assert find_page(pages, "Figure 18.1") == find_page(pages, "Mention 18")
    assert find_page(pages, "Figure 29.1") - 1 == find_page(
        pages, "Sequel 29"
    )  # Text fills the gap.


def test_table_breaks_only_if_longer_than_page():
    pages = render_page_texts(
        Chapter("one", "One", [*make_filler(20), make_table("1.1", 40), make_table("1.2", 90)], "1")
    )
    assert find_page(pages, "Row 1.1-0.") == find_page(pages, "Row 1.1-39.")
    first, last = find_page(pages, "Row 1.2-0."), find_page(pages, "Row 1.2-89.")
    assert first < last and "continued" not in pages[first]
    assert "Table 1.2, continued" in pages[last] and "Heading" in pages[last]


def test_part_title_shares_page_with_first_chapter():
    part = Chapter("part", "Plates", [], "I", kind="Part")
    first, second = (Chapter(n, f"On {n}", make_filler(1), n, in_part=True) for n in "12")
    pages = render_page_texts(part, first, second)
    assert find_page(pages, "Plates") == find_page(pages, "On 1") == find_page(pages, "On 2") - 1


def test_contents_keep_chapter_with_its_sections():
    for shift in range(2):  # With two lines a chapter, one of these would end a page on a title.
        sections = [Heading("Inner", level=2)]
        chapters = [
            Chapter(f"c{n}", "Outer", sections * (1 if n else 1 + shift)) for n in range(30)
        ]
        first_page = render_page_texts(*chapters)[0]
        assert first_page.count("Outer") < 30
        assert first_page.rindex("Inner") > first_page.rindex("Outer")


@pytest.mark.parametrize("token", ["110 °C", "58.6 W/m²", "subset_ranking.csv", "2017-05-19"])
def test_line_breaks_avoid_quantities_names_and_dates(token):
    blocks = [make_element("p", "i " * n + f"{token} and more") for n in range(68, 82)]
    text = "".join(render_page_texts(Chapter("one", "One", blocks, "1")))
    matches = re.findall(r"\s*".join(map(re.escape, token.replace(" ", ""))), text)
    assert len(matches) == len(blocks) and not [match for match in matches if "\n" in match]


def test_caption_lists_give_first_sentence_and_page():
    blocks = [make_image("1.1", "Heat vs. time, e.g. at 0.5 m. Not listed."), make_table("1.1", 2)]
    chapters = [Chapter("zero", "Zero", make_filler(1), "0"), Chapter("one", "One", blocks, "1")]
    figures, tables = build_caption_lists(chapters)
    assert extract_text(figures.blocks[0]) == "1.1Heat vs. time, e.g. at 0.5 m"
    text = "".join(render_page_texts(*chapters, front=[figures, tables]))
    assert re.search(r"at 0\.5 m[ .]+2\b", text) and re.search(r"Counted[ .]+2\b", text)
    assert build_caption_lists(chapters[:1]) == []
