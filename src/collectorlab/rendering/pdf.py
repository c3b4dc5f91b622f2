"""Render a document as an A4 PDF. Text reaches Typst as JSON data, so it is never executed."""

import json
import logging
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import matplotlib
import typst
from matplotlib.ft2font import FT2Font

from collectorlab.io.files import replace_atomically
from collectorlab.rendering.document import (
    Block,
    Chapter,
    Document,
    Element,
    RichText,
    convert_block,
    extract_text,
    find_elements,
    make_element,
)
from collectorlab.rendering.table_layout import lay_out_table

# Matplotlib's DejaVu Sans is the fallback font, for Arabic, Hebrew and many symbols.
_FONT_DIRECTORY = Path(matplotlib.get_data_path()) / "fonts/ttf"
_FONT_FILES = ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf")
_OMITTED_BLOCK_NOTE = "This item could not be set on paper. The HTML form of the report shows it."
_MISSING_GLYPH_NOTE = (
    "No font on the computer that wrote this file has some characters of the text. They stand as "
    "their Unicode numbers, in square brackets. The HTML form shows them as they are."
)
# Typst's math font has these characters, such as bold letters.
_MATH_CHARACTERS = re.compile("[\U0001d400-\U0001d7ff\u2061-\u2064]")
_TABLE_LABEL = re.compile(r"Table\s\w+\.\d+")
_TYPST_MODULES = ("formulas.typ", "line_breaks.typ", "tables.typ")  # Imported by layout.typ.
JsonNode = dict[str, Any]  # A document, a chapter or an element, as layout.typ reads it.
Files = dict[str, bytes]


def compile_typst(
    source: str, files: Mapping[str, bytes], *, system_fonts: bool = False, archival: bool = False
) -> bytes:
    """Compile Typst `source`, which can read only `files`, to a PDF.

    The output is reproducible unless `system_fonts` is set. With `archival` (PDF/A-2b), a missing
    glyph raises `RuntimeError` instead of rendering as an empty box.
    """
    # Copy the fonts, since their directory also has one that draws a box for any character.
    fonts = {f"fonts/{name}": (_FONT_DIRECTORY / name).read_bytes() for name in _FONT_FILES}
    with tempfile.TemporaryDirectory() as directory:
        for name, content in {**files, **fonts, "main.typ": source.encode()}.items():
            Path(directory, name).parent.mkdir(parents=True, exist_ok=True)
            Path(directory, name).write_bytes(content)
        return typst.compile(
            str(Path(directory, "main.typ")),
            root=directory,
            font_paths=[str(Path(directory, "fonts"))],
            ignore_system_fonts=not system_fonts,
            pdf_standards=["a-2b"] if archival else [],
            timestamp=0,
        )


def _find_missing_glyphs(text: str) -> set[str]:
    """Return the characters of `text` that the bundled fonts lack, such as Chinese ones."""
    return {
        character
        for character in set(text)
        if ord(character) not in _load_bundled_code_points() and not character.isspace()
    }


def _has_system_glyphs(characters: set[str]) -> bool:
    """Return whether the system fonts cover all `characters`."""
    sample = {"sample.txt": " ".join(sorted(characters)).encode()}
    try:
        compile_typst('#read("sample.txt")', sample, system_fonts=True, archival=True)
    except RuntimeError:  # PDF/A also rejects private-use characters.
        return False
    return True


@cache
def _load_bundled_code_points() -> frozenset[int]:
    return frozenset(FT2Font(str(_FONT_DIRECTORY / _FONT_FILES[0])).get_charmap())


def write_pdf(document: Document, path: str | Path) -> None:
    """Write `document` to `path` atomically."""
    content = render_pdf(document)
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(content)


def render_pdf(document: Document) -> bytes:
    """Return the PDF. A block that Typst rejects, such as a corrupt image, becomes a note."""
    images: Files = {}
    data: JsonNode = {
        "title": document.title,
        "subtitle": document.subtitle,
        "byline": list(document.byline),
        "notes": list(document.notes),
        "book": document.is_book,
        "compact": document.compact,
        "blocks": [
            _serialize_element(block) for block in _convert_for_print(document.blocks, images)
        ],
        "front": [_serialize_chapter(chapter, images) for chapter in document.front],
        "chapters": [_serialize_chapter(chapter, images) for chapter in document.chapters],
    }
    try:
        return _compile_document(data, images)
    except RuntimeError:
        for container in (data, *data["front"], *data["chapters"]):
            location = container.get("anchor", document.title)
            container["blocks"] = _replace_failing_blocks(container["blocks"], images, location)
        return _compile_document(data, images)


def _convert_for_print(blocks: Iterable[Block], images: Files) -> list[Element]:
    """Convert `blocks` to elements, and add their image files to `images`."""

    def store_image(suffix: str, content: bytes) -> str:
        images[name := f"picture-{len(images)}.{suffix}"] = content
        return name

    return [convert_block(block, store_image, on_screen=False) for block in blocks]


def _serialize_chapter(chapter: Chapter, images: Files) -> JsonNode:
    blocks = [_serialize_element(block) for block in _convert_for_print(chapter.blocks, images)]
    for index, block in enumerate(blocks):
        before, after = blocks[:index][-1:], blocks[index + 1 :][:1]
        # A section's only block does not float away from its heading.
        is_alone = _has_heading_at(before, -1) and (not after or _has_heading_at(after, 0))
        if not is_alone and (floating := _find_floatable_node(block)):
            floating["attributes"] = floating["attributes"] | {"floats": True}
    return {
        "anchor": chapter.anchor,
        "number": chapter.number,
        "kind": chapter.kind,
        "in-part": chapter.in_part,
        "title": _serialize_element(make_element("", chapter.title)),
        "blocks": blocks,
        "ending": _find_float_barrier(blocks),
    }


def _find_float_barrier(blocks: list[JsonNode]) -> int | None:
    """Return the index of the chapter's answer, or of its heading. Nothing floats past it."""
    for index, block in enumerate(blocks):
        if block["attributes"].get("class") == "answer":
            return index - _has_heading_at(blocks[:index], -1)
    return None


def _has_heading_at(nodes: list[Any], end: int) -> bool:
    """Return whether these nodes begin (0) or end (-1) with a heading."""
    if not nodes or isinstance(node := nodes[end], str):
        return False
    return node["tag"] in ("h3", "h4") or _has_heading_at(node["children"], end)


def _find_floatable_node(node: JsonNode | str) -> JsonNode | None:
    """Return the anchored figure or table that is the only content of `node`, if any."""
    if isinstance(node, str):
        return None
    if node["tag"] in ("figure", "grid"):
        return node if "id" in node["attributes"] else None
    return _find_floatable_node(node["children"][0]) if len(node["children"]) == 1 else None


def _make_node(
    tag: str, children: Iterable[JsonNode | str], attributes: Mapping[str, Any]
) -> JsonNode:
    return {"tag": tag, "attributes": attributes, "children": list(children)}


def _serialize_element(tree: Element) -> JsonNode:
    """Convert `tree` to JSON data, with tables laid out, images as file names and code as text."""
    if tree.tag in ("pre", "code"):
        return _make_node(tree.tag, [extract_text(tree).rstrip("\n")], tree.attributes)
    if tree.tag == "figure":
        image, caption = find_elements(tree, "img", "figcaption")
        image_attributes = {"file": image.attributes["src"], "alt": image.attributes["alt"]}
        return _make_node(
            "figure", [_serialize_element(caption)], tree.attributes | image_attributes
        )
    if tree.tag == "table":
        return _make_node("div", _serialize_table(tree), {})
    # A newline is a space within a paragraph, and is dropped between blocks.
    children = (child for child in tree.children if child != "\n" or tree.tag == "p")
    return _make_node(tree.tag, map(_serialize_child, children), tree.attributes)


def _serialize_child(child: RichText) -> JsonNode | str:
    return child.replace("\n", " ") if isinstance(child, str) else _serialize_element(child)


def _serialize_table(table: Element) -> list[JsonNode]:
    """Return a grid node for each segment of `table`, or only its caption if it has no cells."""
    captions = [_serialize_element(element) for element in find_elements(table, "caption")]
    label_match = _TABLE_LABEL.match("".join(map(extract_text, find_elements(table, "caption"))))
    name = label_match[0] if label_match else "Table"
    grids: list[JsonNode] = []
    for segment in lay_out_table(table):
        continuation = _make_node("caption", [f"{name}, continued with its further columns."], {})
        caption = continuation if grids else next(iter(captions), None)
        layout = {name: value for name, value in vars(segment).items() if name != "cells"}
        layout |= {} if grids else table.attributes  # Links target the first segment.
        texts = {"caption": caption, "continued": f"{name}, continued"}
        grids.append(_make_node("grid", map(_serialize_element, segment.cells), layout | texts))
    return grids or captions


def _iter_attribute_values(nodes: Iterable[JsonNode | str], attribute: str) -> Iterator[str]:
    """Yield every value of `attribute` in `nodes`, recursively."""
    for node in nodes:
        if not isinstance(node, str):
            if attribute in node["attributes"]:
                yield node["attributes"][attribute]
            yield from _iter_attribute_values(node["children"], attribute)


def _compile_document(data: JsonNode, images: Files) -> bytes:
    """Return the PDF. System fonts are used only for glyphs that the bundled fonts lack."""
    chapters = [*data["front"], *data["chapters"]]
    blocks = [block for container in (data, *chapters) for block in container["blocks"]]
    data = data | {
        "anchors": [*(item["anchor"] for item in chapters), *_iter_attribute_values(blocks, "id")]
    }
    text = json.dumps(data, ensure_ascii=False)
    missing = _find_missing_glyphs(_MATH_CHARACTERS.sub("", text))
    if missing and not _has_system_glyphs(missing):
        text = json.dumps(
            data | {"notes": [*data["notes"], _MISSING_GLYPH_NOTE]}, ensure_ascii=False
        )
        text = text.translate({ord(item): f"[U+{ord(item):04X}]" for item in missing})
        missing = set()
    directory = resources.files(__package__)
    files = {name: directory.joinpath(name).read_bytes() for name in _TYPST_MODULES}
    files |= {name: images[name] for name in _iter_attribute_values(blocks, "file")}
    layout = directory.joinpath("layout.typ").read_text(encoding="utf-8")
    return compile_typst(
        layout, files | {"document.json": text.encode()}, system_fonts=bool(missing)
    )


def _replace_failing_blocks(blocks: list[JsonNode], images: Files, location: str) -> list[JsonNode]:
    """Find the blocks that Typst rejects by bisection, and replace each with a note."""
    empty_document: JsonNode = {"title": "", "subtitle": ""}
    empty_document |= {key: [] for key in ("byline", "notes", "front", "chapters")}
    try:
        _compile_document(empty_document | {"book": False, "blocks": blocks}, images)
    except RuntimeError:
        if not blocks:
            raise
        if len(blocks) > 1:
            halves = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
            return [
                block
                for half in halves
                for block in _replace_failing_blocks(half, images, location)
            ]
        logging.getLogger(__name__).warning(
            "The PDF leaves out an item of %s, which could not be set on paper", location
        )
        return [_serialize_element(make_element("p", make_element("em", _OMITTED_BLOCK_NOTE)))]
    return blocks
