"""Render a document as one self-contained HTML file without scripts."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from importlib import resources
from pathlib import Path

from collectorlab.io.files import write_text_atomically
from collectorlab.rendering.document import (
    Block,
    Chapter,
    Document,
    Element,
    RichText,
    convert_block,
    make_element,
)

_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png", "jpg": "image/jpeg"}
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_VOID_TAGS = ("br", "hr", "img")


def write_html(document: Document, path: str | Path) -> None:
    """Write `document` to `path` atomically."""
    write_text_atomically(path, render_html(document))


def render_html(document: Document) -> str:
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = [make_element("h1", document.title), make_element("p", document.subtitle)]
    notes = [make_element("small", note) for note in document.notes]
    body = list(document.blocks)
    if document.is_book:
        head += [*(make_element("p", line, role="byline") for line in document.byline), *notes]
        chapters = [*document.front, *document.chapters]
        contents_index = len(document.front[:1])
        body += [
            *map(_build_chapter, chapters[:contents_index]),
            _build_table_of_contents(chapters[contents_index:]),
        ]
        body += map(_build_chapter, chapters[contents_index:])
    else:
        body += notes
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">
<link rel="icon" href="data:,">
<title>{escape(document.title)}</title>
<style>
{style}</style>
</head>
<body class="{"book" if document.is_book else "paper"}">
<header>{render_html_fragment(head)}</header>
<main>
{render_html_fragment(body)}
</main>
</body>
</html>
"""


def render_html_fragment(blocks: Iterable[Block]) -> str:
    return "\n".join(_serialize_element(_convert_for_screen(block)) for block in blocks)


def _build_chapter_title(chapter: Chapter) -> Element:
    number = chapter.number if chapter.kind == "Chapter" else f"{chapter.kind} {chapter.number}"
    return make_element("", f"{number}. " if number else "", chapter.title)


def _get_chapter_class(chapter: Chapter) -> str:
    return "part" if chapter.kind == "Part" else "in-part" if chapter.in_part else ""


def _build_chapter(chapter: Chapter) -> Element:
    children = (child for block in chapter.blocks for child in ("\n", _convert_for_screen(block)))
    tag = "section" if chapter.number else "article"
    return make_element(
        tag,
        make_element("h2", _build_chapter_title(chapter)),
        *children,
        id=chapter.anchor,
        role=_get_chapter_class(chapter),
    )


def _build_table_of_contents(chapters: Iterable[Chapter]) -> Element:
    entries = (
        make_element(
            "li",
            make_element("a", _build_chapter_title(chapter), href=f"#{chapter.anchor}"),
            role=_get_chapter_class(chapter),
        )
        for chapter in chapters
    )
    return make_element(
        "nav", make_element("h2", "Contents"), make_element("ul", *entries, role="contents")
    )


def _convert_for_screen(block: Block) -> Element:
    return convert_block(block, _encode_data_uri, on_screen=True)


def _encode_data_uri(suffix: str, content: bytes) -> str:
    return f"data:{_MEDIA_TYPES[suffix]};base64,{b64encode(content).decode()}"


def _serialize_element(tree: RichText) -> str:
    if isinstance(tree, str):
        return escape(tree)
    inner = "".join(map(_serialize_element, tree.children))
    if not tree.tag:
        return inner
    attributes = "".join(f' {name}="{escape(value)}"' for name, value in tree.attributes.items())
    end_tag = "" if tree.tag in _VOID_TAGS else f"</{tree.tag}>"
    return f"<{tree.tag}{attributes}>{inner}{end_tag}"
