"""Render Markdown and notebook outputs as inert HTML, with numbered equations and floats."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from html import escape
from typing import Any
from xml.etree.ElementTree import tostring

import nh3
from latex2mathml.converter import convert_to_element
from markdown_it import MarkdownIt
from markdown_it.token import Token
from mdit_py_plugins.dollarmath import dollarmath_plugin

from collectorlab.rendering.document import (
    Block,
    Chapter,
    ImageBlock,
    RichTable,
    RichText,
    find_elements,
    make_element,
    parse_html,
)
from collectorlab.study.outputs import SUFFIXES_BY_MIME_TYPE, DisplayItem
from collectorlab.study.thesis.cross_references import ReferenceRegistry
from collectorlab.study.thesis.sources import VERDICT_HREF

_TABLE_TAGS = {"table", "caption", "thead", "tbody", "tfoot", "tr", "th", "td"}
_LINE_BREAK = re.compile(r"(?i)<(?=(?:br|p|div|li)\b)")
_SANITIZER = nh3.Cleaner(
    tags=_TABLE_TAGS,
    attributes={"*": set(), "th": {"colspan", "rowspan"}, "td": {"colspan", "rowspan"}},
    attribute_filter=lambda _tag, _name, value: value if value.isdecimal() else None,
)
CITATION_PREFIX = "#ref-"
_CITATION = re.compile(
    rf'(?s)<a href="(?:{CITATION_PREFIX}|[\w./]*references\.csv#)([^"]*)"[^>]*>(.*?)</a>'
)
# The converter aligns `align*` alone, and the report gives a group one number of its own.
_ALIGNED = re.compile(r"\\(begin|end)\{(?:aligned|align|split|gathered|gather\*?)\}")
# Code, which stays as it is, or the name that follows an equation.
_TRAILING_EQUATION_LABEL = re.compile(r"(?s)(`+).*?\1|\$\$[ \t]*\((eq-[\w.-]+)\)")
_LATEX_EQUATION_LABEL = re.compile(r"\\label\{eq-([\w.-]+)\}")
# A symbol that stands as a word of its own. In quotation marks, it is the name of a user's column.
_SYMBOL = r"(?<![\w“.\\-])(F_R|U_L|K_?[bd]|η_?0(?:,?b|,?hem)?|a[1-8]|b[01])(?![\w-]|\.\w)"
_HEADING = re.compile(
    r"(?s)(?:<p>\(sec-(?P<name>[\w.-]+)\)=</p>\s*)?<h(?P<level>[1-6])>(?P<words>.*?)</h(?P=level)>"
)


def _move_labels_into_equations(text: str) -> str:
    """Move each trailing `(eq-NAME)` into its equation; the parser misses one inside a
    paragraph.
    """
    return _TRAILING_EQUATION_LABEL.sub(
        lambda match: rf"\label{{{match[2]}}}$$" if match[2] else match[0], text
    )


def _split_at_tables(html: str) -> list[str]:
    """Split sanitized `html` into its outermost tables and the text between them."""
    blocks, depth = [""], 0
    for part in re.split(r"(</?table>)", html):
        depth += (part == "<table>") - (part == "</table>")
        blocks[-1] += part
        if not depth:
            blocks.append("")
    return [block.strip() for block in blocks if block.strip()]


def _convert_to_mathml(tex: str, display: str) -> str:
    """Convert LaTeX to MathML, or to a code element if it cannot be parsed."""
    try:
        formula = convert_to_element(_ALIGNED.sub(r"\\\1{align*}", tex), display=display)
        for element in formula.iter():
            for name in ("href", "style", "class"):
                element.attrib.pop(name, None)
        # The converter writes symbols as character references. All other text stays escaped.
        return tostring(formula, encoding="unicode").replace("&amp;#x", "&#x")
    except Exception:  # The converter's errors share no base class.
        return f"<code>{escape(tex)}</code>"


def _format_subscripts(html: str) -> str:
    """Set F_R, η0b or a1 with a subscript in running text, but not in tags, code or formulas."""

    def format_symbol(match: re.Match[str]) -> str:
        symbol = match[2]
        return f"<var>{symbol[0]}<sub>{symbol[1:].lstrip('_')}</sub></var>" if symbol else match[0]

    return re.sub(rf"(?s)<(pre|code|math)\b.*?</\1>|<[^>]*>|{_SYMBOL}", format_symbol, html)


class MarkdownRenderer:
    """Render the report's Markdown in document order, numbering equations and citations."""

    def __init__(self, references: Collection[str] = ()) -> None:
        self.cited: list[str] = []
        self.formulas: dict[str, list[str]] = defaultdict(list)  # LaTeX, by chapter name.
        self._references = references
        self.targets = ReferenceRegistry()
        self.start_chapter("")
        self._parser = MarkdownIt("commonmark", {"html": False}).enable("table").disable("image")
        self._parser.use(
            dollarmath_plugin, allow_digits=False, allow_labels=False, double_inline=True
        )
        renderer: Any = self._parser.renderer
        renderer.rules |= {
            "math_inline": self._render_inline_formula,
            "math_inline_double": self._render_equation,
            "math_block": self._render_equation,
        }

    def start_chapter(self, number: str, name: str = "") -> None:
        self._chapter, self._name, self._equation_count = number, name, 0

    def render_blocks(self, text: str) -> str:
        return self._format_links_and_symbols(
            self._parser.render(_move_labels_into_equations(text))
        )

    def render_inline(self, text: str) -> str:
        return self._format_links_and_symbols(self._parser.renderInline(text))

    def _format_links_and_symbols(self, html: str) -> str:
        html = re.sub(
            rf'(?s)<a href="{VERDICT_HREF}">(.*?)</a>', r'<span class="verdict">\1</span>', html
        )
        return _format_subscripts(_CITATION.sub(self._render_citation, html))

    def _render_inline_formula(self, tokens: Sequence[Token], index: int, *_: Any) -> str:
        self.formulas[self._name].append(tokens[index].content)
        return _convert_to_mathml(tokens[index].content, "inline")

    def _render_equation(self, tokens: Sequence[Token], index: int, *_: Any) -> str:
        self._equation_count += 1
        tex = tokens[index].content
        unlabelled_tex = _LATEX_EQUATION_LABEL.sub("", tex).strip()
        self.formulas[self._name].append(unlabelled_tex)
        formula = _convert_to_mathml(unlabelled_tex, "block")
        number = f"({self._chapter}.{self._equation_count})".replace("(.", "(")
        name = _LATEX_EQUATION_LABEL.search(tex)
        anchor = self.targets.add("eq", self._name, name[1] if name else "", f"Equation {number}")
        id_attribute = f' id="{escape(anchor)}"' if anchor else ""
        content = f"<span>{formula}</span><span>{number}</span>"
        return f'<span class="equation"{id_attribute}>{content}</span>'

    def _render_citation(self, link: re.Match[str]) -> str:
        key, link_text = link.groups()
        if key not in self._references:
            return link_text
        if key not in self.cited:
            self.cited.append(key)
        return (
            f'{link_text}&nbsp;<a href="{CITATION_PREFIX}{key}">[{self.cited.index(key) + 1}]</a>'
        )


def build_notebook_chapter(
    name: str, number: str, items: Iterable[DisplayItem], renderer: MarkdownRenderer
) -> Chapter:
    """Return a chapter with its sections, equations, figures and tables numbered."""
    renderer.start_chapter(number, name)
    builder = _ChapterBuilder(name, number, renderer)
    for item in items:
        builder.add(item)
    title = builder.title or name.replace("_", " ").capitalize()
    return Chapter(anchor=name, title=title, blocks=builder.blocks, number=number)


class _ChapterBuilder:
    def __init__(self, name: str, number: str, renderer: MarkdownRenderer) -> None:
        self.title: RichText = ""
        self.blocks: list[Block] = []
        self._name, self._number, self._renderer = name, number, renderer
        self._section_count = self._figure_count = self._table_count = 0
        self._credits: set[str] = set()

    def add(self, item: DisplayItem) -> None:
        match item.role:
            case "picture":
                self._add_figure(item)
            case "table":
                caption, _, rows = item.text.partition("\n\n")
                self._add_table(
                    self._renderer.render_blocks(rows),
                    self._renderer.render_inline(caption[1:-1]),
                    item.name,
                )
            case "credit":
                if item.text not in self._credits:
                    self._add_prose(item.text, item.role)
                self._credits.add(item.text)
            case "html":
                self._add_html(item.text)
            case "latex":
                formula = item.text.strip()
                self._add_prose(formula if "$" in formula else f"$$\n{formula}\n$$", "prose")
            case "printed" | "value":
                uncoloured = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", item.text)
                self.blocks.append(make_element("pre", uncoloured.rstrip()))
            case "headline":
                finding = parse_html(self._renderer.render_inline(item.text[2:-2])).children
                self.blocks.append(
                    make_element("div", make_element("p", *finding), role="headline")
                )
            case _:
                self._add_prose(item.text, item.role)

    def _add_figure(self, image: DisplayItem) -> None:
        self._figure_count += 1
        formats = {
            SUFFIXES_BY_MIME_TYPE[mime_type]: content
            for mime_type, content in image.formats.items()
        }
        caption_text = (image.caption or "")[1:-1]
        if image.credit:  # The chapter gives it once.
            caption_text = caption_text.replace(image.credit, "").strip()
        caption = parse_html(self._renderer.render_inline(caption_text))
        label = f"Figure {self._number}.{self._figure_count}"
        anchor = self._register_anchor("fig", image.name, label)
        self.blocks.append(ImageBlock(formats, caption, label, anchor))

    def _add_table(self, html: str, caption: str, name: str = "") -> None:
        self._table_count += 1
        html = re.sub(r"\d{4}-\d\d-\d\d( \d\d:\d\d)?", r"<time>\g<0></time>", html)
        label, rows = f"Table {self._number}.{self._table_count}", parse_html(html)
        if tables := find_elements(rows, "table"):
            anchor = self._register_anchor("tab", name, label)
            self.blocks.append(RichTable(tables[0], parse_html(caption), label, anchor))
        else:  # Markdown reads no table where there are no columns.
            self.blocks.append(rows)

    def _register_anchor(self, kind: str, name: str, label: str) -> str:
        """Return a float's anchor. Unnamed floats need one for the lists of figures and tables."""
        anchor = self._renderer.targets.add(kind, self._name, name, label)
        return anchor or f"unnamed-{self._name}-{len(self.blocks)}"

    def _add_html(self, html: str) -> None:
        """Add the tables and the text of displayed HTML, and drop all other markup."""
        sanitized = _SANITIZER.clean(_LINE_BREAK.sub(" <", html))
        for block in _split_at_tables(sanitized):
            if not block.startswith("<table"):
                self.blocks.append(make_element("p", parse_html(block)))
            elif caption := re.search(r"(?s)<caption>([^<]*)</caption>", block):
                self._add_table(block.replace(caption[0], "", 1), caption[1])
            else:
                self._add_table(block, "")

    def _add_prose(self, text: str, role: str) -> None:
        if not self.title and text.lstrip().startswith("# "):
            heading, _, text = text.lstrip().partition("\n")
            self.title = parse_html(self._renderer.render_inline(heading[2:]))
        html = _HEADING.sub(self._render_heading, self._renderer.render_blocks(text))
        # A table within prose belongs to the sentence that introduces it, and takes no number.
        html = re.sub(r"(?s)<table>.*?</table>", r'<div class="wide">\g<0></div>', html)
        self.blocks.append(make_element("div", *parse_html(html).children, role=role))

    def _render_heading(self, heading: re.Match[str]) -> str:
        """Render a heading as h3 or h4; h1 and h2 are the report's and the chapter's titles."""
        is_section = int(heading["level"]) <= 2 and bool(self._number)
        self._section_count += is_section
        number = f"{self._number}.{self._section_count}"
        # A subheading is unnumbered, and is cited as its section.
        label = f"Section {number}" if self._section_count else "the opening"
        anchor = self._renderer.targets.add("sec", self._name, heading["name"], label)
        id_attribute = f' id="{anchor}"' if anchor else ""
        if not is_section:
            return f"<h4{id_attribute}>{heading['words']}</h4>"
        return f"<h3{id_attribute}>{number}&ensp;{heading['words']}</h3>"
