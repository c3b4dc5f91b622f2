"""Assemble the thesis in the order of thesis.yaml, with its front and back matter.

This runs after every change to a study, so the subpackage avoids the slow import of pandas.
"""

import ast
import csv
import io
import logging
import re
import tokenize
from collections.abc import Iterator, Sequence
from dataclasses import replace
from io import StringIO
from itertools import count, product
from pathlib import Path
from string import ascii_uppercase

from collectorlab import __version__
from collectorlab.io.files import escape_formula, replace_atomically, write_text_atomically
from collectorlab.rendering.document import (
    Block,
    Chapter,
    Document,
    Element,
    ImageBlock,
    RichTable,
    RichText,
    build_caption_lists,
    extract_text,
    find_elements,
    make_element,
    parse_html,
)
from collectorlab.rendering.html import render_html
from collectorlab.rendering.pdf import render_pdf
from collectorlab.study.inline_text import escape_markdown, strip_markdown
from collectorlab.study.outputs import NotebookNode, iter_display_items
from collectorlab.study.paths import find_study_root, group_notebooks_by_chapter, list_chapters
from collectorlab.study.thesis.cross_references import (
    move_floats_after_citations,
    warn_about_uncited_floats,
)
from collectorlab.study.thesis.markdown import (
    CITATION_PREFIX,
    MarkdownRenderer,
    build_notebook_chapter,
)
from collectorlab.study.thesis.nomenclature import build_nomenclature
from collectorlab.study.thesis.sources import (
    Part,
    Plan,
    Rows,
    get_entry_name,
    is_markdown_file,
    list_declared_floats,
    load_plan,
    read_display_items,
    read_executed_notebook,
    read_markdown_source,
    read_published_rows,
)

_SECOND_HAND = "We have not opened this work, and know it second-hand."
_PARAMETERS_TITLE = "Parameters"
_PARAMETERS_INTRODUCTION = "The chapters were computed with these values, which params.yaml sets."
_VALUE_LABELS = {"True": "yes", "False": "no", "[]": "empty"}
_PARAMETER_COLUMN_WIDTHS = "0.27 0.25 0.48"  # Fractions of the page width.
_COLOPHON = f"Generated from the study's data and parameters by collectorlab {__version__}"
_ROMAN_UNITS = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
Works = dict[str, dict[str, str]]
_FIGURE_INDEX_COLUMNS = ("file", "caption", "source_figure", "reason")


def _iter_texts(chapter: Chapter) -> Iterator[str]:
    for block in chapter.blocks:
        if isinstance(block, Element):
            yield extract_text(block)
        if isinstance(block, ImageBlock | RichTable):
            yield extract_text(block.caption)
        if isinstance(block, RichTable):
            yield from (extract_text(cell) for cell in find_elements(block.table, "th", "td"))


def _build_abbreviations(
    entries: Rows, chapters: Sequence[Chapter], renderer: MarkdownRenderer
) -> Chapter:
    """Return the list of those abbreviations that these chapters use."""
    text = " ".join(fragment for chapter in chapters for fragment in _iter_texts(chapter))
    meanings = {row["abbreviation"].strip(): row["meaning"] for row in entries}
    rows = [
        make_element(
            "tr",
            make_element("td", abbreviation),
            make_element("td", parse_html(renderer.render_inline(meanings[abbreviation]))),
        )
        for abbreviation in sorted(meanings, key=str.lower)
        if abbreviation and re.search(rf"(?<!\w){re.escape(abbreviation)}s?(?!\w)", text)
    ]
    head = make_element(
        "thead",
        make_element("tr", make_element("th", "Abbreviation"), make_element("th", "Meaning")),
    )
    table = make_element(
        "table", head, make_element("tbody", *rows), **{"data-shares": "0.16 0.84"}
    )
    blocks = [make_element("div", table, role="wide")] if rows else []
    return Chapter("part-abbreviations", "Abbreviations", blocks)


def _build_references(works: dict[str, dict[str, str]], renderer: MarkdownRenderer) -> Chapter:
    """Return the works that the report has cited, in the order of their first citation."""
    entries = []
    for number, key in enumerate(renderer.cited, start=1):
        text = renderer.render_inline(works[key]["reference"])
        if works[key]["checked"].strip() != "opened":
            text += f" {_SECOND_HAND}"
        columns = make_element("span", f"[{number}]"), make_element("span", parse_html(text))
        entries.append(
            make_element("div", *columns, role="reference", id=CITATION_PREFIX[1:] + key)
        )
    return Chapter("part-references", "References", entries)


def _parse_assignment_comments(source: str) -> dict[str, str]:
    """Return the comment that stands beside each name's assignment."""
    try:
        statements = ast.parse(source).body
    except SyntaxError:
        return {}
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    by_line = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    comments = {}
    for statement in statements:
        comment = by_line.get(statement.end_lineno or 0) or by_line.get(statement.lineno, "")
        for node in ast.walk(statement):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                comments[node.id] = comment.lstrip("# ")
    return comments


def _parse_parameter_summary(notebook: NotebookNode) -> dict[str, str]:
    """Return the values of the line "Parameters: a = 1, b = [2, 3]." that a `Chapter` shows."""
    line = next(
        (item.text for item in iter_display_items(notebook) if item.role == "parameters"), ""
    )
    _, *parts = re.split(r"(?:^Parameters:|,) (\w+) = ", strip_markdown(line).removesuffix("."))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def _format_parameter_value(value: str) -> str:
    if value in _VALUE_LABELS:
        return _VALUE_LABELS[value]
    if value.startswith("[") and value.endswith("]"):
        value = re.sub(r"'([^']*)'", r"\1", value[1:-1])
    return re.sub(r"^-(?=\d)", "−", value)


def _build_parameter_table(notebook: NotebookNode, renderer: MarkdownRenderer) -> Element | None:
    tagged = (
        cell for cell in notebook["cells"] if "parameters" in cell["metadata"].get("tags", [])
    )
    meanings = _parse_assignment_comments("\n".join("".join(cell["source"]) for cell in tagged))

    def build_row(tag: str, *cells: RichText) -> Element:
        return make_element(
            "tr", *(make_element(tag, cell, style="text-align:left") for cell in cells)
        )

    def render_meaning(name: str) -> Element:
        return parse_html(renderer.render_inline(escape_markdown(meanings.get(name, ""))))

    values = _parse_parameter_summary(notebook)
    rows = [
        build_row("td", name, _format_parameter_value(value), render_meaning(name))
        for name, value in values.items()
    ]
    head = make_element("thead", build_row("th", "Parameter", "Value", "Unit and meaning"))
    table = make_element(
        "table", head, make_element("tbody", *rows), **{"data-shares": _PARAMETER_COLUMN_WIDTHS}
    )
    return make_element("div", table, role="wide") if rows else None


def _build_parameter_tables(
    chapters_by_entry: dict[str, Chapter], renderer: MarkdownRenderer
) -> list[Block]:
    """Return a table for each entry that has parameters, under its chapter's title."""
    blocks: list[Block] = []
    for entry, chapter in chapters_by_entry.items():
        if not is_markdown_file(entry) and (
            table := _build_parameter_table(read_executed_notebook(entry), renderer)
        ):
            blocks += [
                make_element("h4", f"{chapter.kind} {chapter.number}. ", chapter.title),
                table,
            ]
    return [make_element("p", _PARAMETERS_INTRODUCTION), *blocks] if blocks else []


def build_thesis(first: str | None = None) -> Document:
    """Return the study's thesis. The chapter `first` precedes the other notebooks."""
    plan = load_plan()
    works = {
        row["key"]: row for row in read_published_rows("references", "key", "reference", "checked")
    }
    renderer = MarkdownRenderer(works)  # Citations are numbered in rendering order.
    for entry in [*list_chapters(), *plan.omit]:
        renderer.targets.declare(
            get_entry_name(entry), read_markdown_source(entry), list_declared_floats(entry)
        )
    document = _build_document(plan, first, works, renderer)
    for chapter in [*document.front, *document.chapters]:
        renderer.targets.resolve(chapter)
    warn_about_uncited_floats([*document.front, *document.chapters])
    document = replace(document, chapters=list(map(move_floats_after_citations, document.chapters)))
    return replace(document, front=_build_front_matter(document, renderer))


def _build_front_matter(document: Document, renderer: MarkdownRenderer) -> list[Chapter]:
    """Return the front pages with the lists of figures, tables and abbreviations."""
    abbreviation_rows = read_published_rows("abbreviations", "abbreviation", "meaning")
    abbreviation_chapter = _build_abbreviations(
        abbreviation_rows, [*document.front, *document.chapters], renderer
    )
    first_page, others = document.front[:1], document.front[1:]  # The contents stand between them.
    return _drop_empty_chapters(
        *first_page, *build_caption_lists(document.chapters), *others, abbreviation_chapter
    )


def _build_document(
    plan: Plan, first: str | None, works: Works, renderer: MarkdownRenderer
) -> Document:
    contents, appendices = plan.order_entries(list_chapters(), first)
    chapters_by_entry: dict[str, Chapter] = {}

    def add_chapter(entry: str, number: str, kind: str = "Chapter") -> Chapter:
        chapters_by_entry[entry] = _build_chapter(entry, number, renderer, kind)
        return chapters_by_entry[entry]

    has_abstract = plan.abstract and plan.abstract not in plan.omit
    abstract = [add_chapter(plan.abstract, "")] if has_abstract else []
    numbers, parts = map(str, count(1)), count(1)
    body: list[Chapter] = []
    for item in contents:
        if isinstance(item, Part):
            members = [add_chapter(entry, next(numbers)) for entry in item.chapters]
            body.append(_build_part(item.part, next(parts), members))
            body += (replace(member, in_part=True) for member in members)
        else:
            body.append(add_chapter(item, next(numbers)))
    letters = (
        "".join(letter_tuple)
        for size in count(1)
        for letter_tuple in product(ascii_uppercase, repeat=size)
    )
    back_matter = [add_chapter(entry, next(letters), "Appendix") for entry in appendices]
    back_matter += _build_parameter_appendix(chapters_by_entry, next(letters), renderer)
    return Document(
        title=plan.title,
        subtitle=plan.subtitle,
        byline=[line for line in (plan.author, plan.institution, plan.date) if line.strip()],
        notes=[_COLOPHON],
        front=_drop_empty_chapters(*abstract, build_nomenclature(renderer)),
        chapters=_drop_empty_chapters(*body, _build_references(works, renderer), *back_matter),
    )


def _build_parameter_appendix(
    chapters_by_entry: dict[str, Chapter], letter: str, renderer: MarkdownRenderer
) -> list[Chapter]:
    """Return the appendix of the parameters, if any chapter has some."""
    name = (
        "part-parameters"
        if "parameters" in map(get_entry_name, chapters_by_entry)
        else "parameters"
    )
    renderer.targets.declare(name, f"# {_PARAMETERS_TITLE}")
    if not (blocks := _build_parameter_tables(chapters_by_entry, renderer)):
        return []
    anchor = renderer.targets.add("ch", name, name, f"Appendix {letter}")
    return [Chapter(anchor, _PARAMETERS_TITLE, blocks, letter, kind="Appendix")]


def _build_chapter(
    entry: str, number: str, renderer: MarkdownRenderer, kind: str = "Chapter"
) -> Chapter:
    name = get_entry_name(entry)
    if is_markdown_file(entry):
        renderer.targets.declare(name, read_markdown_source(entry))
    renderer.targets.add("ch", name, name, f"{kind} {number}" if number else "the abstract")
    items = (item for item in read_display_items(entry) if item.role != "parameters")
    chapter = build_notebook_chapter(name, number, items, renderer)
    return replace(chapter, kind=kind)


def _build_part(title: str, part_number: int, members: list[Chapter]) -> Chapter:
    """Return the heading of a part, and the list of its chapters that a screen shows."""
    links = (
        make_element(
            "p", make_element("a", f"{member.number}. ", member.title, href=f"#{member.anchor}")
        )
        for member in members
    )
    number = "X" * (part_number // 10) + _ROMAN_UNITS[part_number % 10]
    return Chapter(f"part-{part_number}", title, list(links), number, kind="Part")


def _drop_empty_chapters(*chapters: Chapter) -> list[Chapter]:
    return [chapter for chapter in chapters if chapter.blocks or chapter.number]


def _warn_about_drafts() -> None:
    """Warn about each notebook that the report omits because it has no stage."""
    chapters = list_chapters()
    for name, files in group_notebooks_by_chapter().items():
        if name not in chapters:
            logging.getLogger(__name__).warning(
                "notebooks/%s is left out of the report, since dvc.yaml has no stage for it. "
                "`collectorlab study add %s` gives it one",
                files[0],
                name,
            )


def write_report(first: str | None = None) -> None:
    """Write reports/report.html and report.pdf. The chapter `first` precedes the other
    notebooks.
    """
    _warn_about_drafts()
    logging.getLogger(__name__).info("Assembling the chapters")
    document = build_thesis(first)
    logging.getLogger(__name__).info("Typesetting the report")
    html, pdf_bytes = render_html(document), render_pdf(document)
    with replace_atomically(find_study_root() / "reports/report.pdf") as temporary_path:
        temporary_path.write_bytes(pdf_bytes)
        write_text_atomically(find_study_root() / "reports/report.html", html)


def _read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as lines:
        return list(csv.DictReader(lines))


def write_figure_index() -> None:
    """Write figures/index.csv: the study's figures, then the source figures without a
    counterpart whose `chapter` is in the study.
    """
    chapters = list_chapters()
    list_paths = [find_study_root() / "data/processed" / name / "figures.csv" for name in chapters]
    study_figures = [row for path in list_paths if path.is_file() for row in _read_rows(path)]
    covered = {name for row in study_figures for name in row["source_figure"].split("; ")}
    uncovered_figures = [
        {
            "caption": row["shows"],
            "source_figure": row["source_figure"],
            "reason": row["reason"] or "This rig's log cannot support the step.",
        }
        for row in read_published_rows("source_figures", "source_figure", "shows", "reason")
        if row["source_figure"] not in covered and row.get("chapter", "") in ("", *chapters)
    ]
    writer = csv.writer(text := StringIO(), lineterminator="\n")
    writer.writerow(_FIGURE_INDEX_COLUMNS)
    writer.writerows(
        [escape_formula(row.get(name)) for name in _FIGURE_INDEX_COLUMNS]
        for row in study_figures + uncovered_figures
    )
    write_text_atomically(find_study_root() / "figures/index.csv", text.getvalue())
