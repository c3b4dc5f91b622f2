"""Number the links to chapters, figures and tables, and position the floats.

[the residuals](#fig-residuals) becomes "the residuals (Figure 3.2)", and an empty link its number.
All targets are numbered before any link is resolved, so a link may point forward.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

from collectorlab.errors import format_suggestion
from collectorlab.rendering.document import (
    Block,
    Chapter,
    Element,
    ImageBlock,
    RichTable,
    RichText,
    extract_text,
    find_elements,
    make_element,
)

_NOUNS = {
    "ch": "a chapter", "sec": "a section", "fig": "a figure", "tab": "a table", "eq": "an equation",
}  # fmt: skip
_LABEL = rf"({'|'.join(_NOUNS)})-([\w.-]+)"
_DECLARED = re.compile(rf"(?m)(?:^|\$\$[ \t]*)\({_LABEL}\)")
_LITERAL_LINK = re.compile(rf"\[\]\(#{_LABEL}\)")
_NOTEBOOK_LINK = re.compile(
    r"(?:[\w.]+/)*(?:\d+_)?(?P<chapter>[\w-]+)\.ipynb(?:#(?:(?P<kind>fig|tab)-)?(?P<name>.*))?"
)
# In the outline of an element, a character stands for each child that is not plain text.
_ABSENT, _OTHER = "\0", "\1"
_EMPTY_BRACKET = re.compile(rf"\s*\((?:see )?{_ABSENT}(?:(?:[,;]|,? and|,? or| to)\s{_ABSENT})*\)")
_SENTENCE_START = re.compile(r"(^|[.?!][”\"]?\s)\s*$")
Key = tuple[str, str, str]  # The kind, the chapter, and the name within that chapter.


def _find_cited_anchors(block: Block) -> set[str]:
    """Return the anchors that a text block links to. Links in captions are excluded."""
    links = find_elements(block, "a") if isinstance(block, Element) else []
    return {link.attributes.get("href", "").removeprefix("#") for link in links}


def warn_about_uncited_floats(chapters: Sequence[Chapter]) -> None:
    """Warn of each figure and table that has a name, and that no chapter's text cites."""
    cited = {
        anchor
        for citing_chapter in chapters
        for block in citing_chapter.blocks
        for anchor in _find_cited_anchors(block)
    }
    for chapter in chapters:
        links = [
            f"[…](#{block.anchor.replace(f'-{chapter.anchor}-', '-', 1)})"
            for block in chapter.blocks
            if isinstance(block, ImageBlock | RichTable)
            and block.anchor.startswith(("fig-", "tab-"))
            and block.anchor not in cited
        ]
        if links:
            logging.getLogger(__name__).warning(
                "The chapter %s shows what the text never cites. Write %s where it is discussed",
                chapter.anchor,
                ", ".join(links),
            )


def _split_paragraphs(block: Block) -> Iterator[Block]:
    """Yield a cell's prose as its paragraphs, headings, lists and equations."""
    if isinstance(block, Element) and block.attributes.get("class") == "prose":
        for child in block.children:
            if isinstance(child, Element) or child.strip():
                yield make_element("div", child, role="prose")
    else:
        yield block


def _is_section_end(block: Block) -> bool:
    return isinstance(block, Element) and (
        bool(find_elements(block, "h3")) or block.attributes.get("class") == "answer"
    )


def _is_continuation(block: Block) -> bool:
    """Return whether `block` continues the preceding sentence, as an equation or a list does."""
    if not isinstance(block, Element):
        return False
    is_equation = any(
        span.attributes.get("class") == "equation" for span in find_elements(block, "span")
    )
    return (
        is_equation
        or bool(find_elements(block, "ul", "ol"))
        or extract_text(block).lstrip()[:1].islower()
    )


def _find_citation_end(blocks: list[Block], index: int, anchor: str) -> int:
    """Return the index that ends the passage first citing `anchor`, if later in the same
    section.
    """
    citation_index = next(
        (
            block_index
            for block_index, block in enumerate(blocks)
            if anchor in _find_cited_anchors(block)
        ),
        index,
    )
    if citation_index <= index or any(map(_is_section_end, blocks[index : citation_index + 1])):
        return index
    while citation_index + 1 < len(blocks) and _is_continuation(blocks[citation_index + 1]):
        citation_index += 1
    return citation_index


def move_floats_after_citations(chapter: Chapter) -> Chapter:
    """Return a chapter whose figures and tables follow the paragraphs that first cite them.

    A notebook draws first and discusses afterwards. Figures keep their order, and so do tables.
    """
    blocks = [paragraph for block in chapter.blocks for paragraph in _split_paragraphs(block)]
    last_positions: dict[type, int] = {}
    sort_keys: list[tuple[int, bool]] = []
    for index, block in enumerate(blocks):
        position = index
        if isinstance(block, ImageBlock | RichTable):
            position = max(
                _find_citation_end(blocks, index, block.anchor), last_positions.get(type(block), 0)
            )
            last_positions[type(block)] = position
        sort_keys.append((position, isinstance(block, ImageBlock | RichTable)))
    order = sorted(range(len(blocks)), key=sort_keys.__getitem__)
    return replace(chapter, blocks=[blocks[index] for index in order])


@dataclass(frozen=True)
class _Target:
    anchor: str
    label: str


def _append_label(link: Element, target: _Target | None) -> Element:
    """Return the text of `link`, followed by the linked label of `target` if there is one."""
    if target is None:
        return make_element("", *link.children)
    label = make_element("a", target.label, href=f"#{target.anchor}")
    return make_element("", *link.children, " (", label, ")") if link.children else label


class ReferenceRegistry:
    """Every label in the study, including those of content that the report omits."""

    def __init__(self) -> None:
        self._targets: dict[Key, _Target | None] = {}
        self._titles: dict[str, str] = {}

    def declare(self, chapter: str, markdown: str, floats: Iterable[tuple[str, str]] = ()) -> None:
        """Record a chapter's labels and `floats`, to tell omitted targets from misspellings."""
        title = re.search(r"(?m)^# +(.+)", markdown)
        self._titles[chapter] = title[1].strip() if title else chapter.replace("_", " ")
        for kind, name in [("ch", chapter), *_DECLARED.findall(markdown), *floats]:
            self._targets.setdefault((kind, chapter, name), None)

    def add(self, kind: str, chapter: str, name: str | None, label: str) -> str:
        """Register a target that the report prints as `label`. Returns its anchor, or ""."""
        if not name:
            return ""
        if self._targets.get((kind, chapter, name)):
            _warn(chapter, f"has two of the name {kind}-{name}. A link leads to the first")
            return ""
        anchor = chapter if kind == "ch" else f"{kind}-{chapter}-{name}"
        self._targets[kind, chapter, name] = _Target(anchor, label.replace(" ", "\xa0", 1))
        return anchor

    def resolve(self, chapter: Chapter) -> None:
        """Set the text and `href` of each cross-reference in `chapter`, in place."""
        for tree in _iter_elements(chapter):
            self._resolve(tree, chapter.anchor)

    def _resolve(self, tree: Element, chapter: str) -> None:
        if tree.tag in ("pre", "code", "math"):
            return
        if tree.tag == "td":
            tree.children[:] = [
                part for child in tree.children for part in _parse_literal_links(child)
            ]
        unresolved: dict[int, str] = {}
        for index, child in enumerate(tree.children):
            if isinstance(child, str):
                continue
            href = unquote(child.attributes.get("href", ""))
            if notebook_link := _NOTEBOOK_LINK.fullmatch(href):
                tree.children[index] = _append_label(child, self._find_in_notebook(notebook_link))
                continue
            if not (link := re.fullmatch(f"#{_LABEL}", href)):
                self._resolve(child, chapter)
                continue
            key = self._find_key(link[1], link[2], chapter)
            target = self._targets[key] if key else None
            if target and link[1] in ("fig", "tab"):
                tree.children[index] = _append_label(child, target)
            elif target:
                label = child.children or [target.label]
                tree.children[index] = make_element("a", *label, href=f"#{target.anchor}")
            elif extract_text(child):
                tree.children[index] = make_element("", *child.children)
            else:
                unresolved[index] = self._describe_missing_target(link[1], key)
        if unresolved:
            tree.children[:] = _replace_unresolved_links(tree.children, unresolved)

    def _find_in_notebook(self, link: re.Match[str]) -> _Target | None:
        """Return the figure or table that a link to a notebook names, or else its chapter."""
        chapter = link["chapter"]
        key = (link["kind"], chapter, link["name"]) if link["kind"] else ("ch", chapter, chapter)
        return self._targets.get(key)

    def _find_key(self, kind: str, name: str, chapter: str) -> Key | None:
        """Find a name in its own chapter, then as CHAPTER-NAME, then anywhere if it is unique."""
        owner, _, rest = name.partition("-")
        for key in ((kind, chapter, name), (kind, owner, rest)):
            if key in self._targets:
                return key
        matches = [key for key in self._targets if (key[0], key[2]) == (kind, name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " or ".join(f"#{kind}-{owner}-{name}" for _, owner, _ in matches)
            _warn(chapter, f"cites #{kind}-{name}, which several chapters have. Write {choices}")
        else:
            names = [
                target_name if owner in (chapter, target_name) else f"{owner}-{target_name}"
                for target_kind, owner, target_name in self._targets
                if target_kind == kind
            ]
            hint = format_suggestion(name, names)
            _warn(chapter, f"cites #{kind}-{name}, but the study has nothing of that name. {hint}")
        return None

    def _describe_missing_target(self, kind: str, key: Key | None) -> str:
        """Return the text that replaces the number of an omitted or unknown target."""
        if key is None:
            return f"{_NOUNS[kind]} (not found)"
        owner = key[1]
        if self._targets.get(("ch", owner, owner)):
            return f"{_NOUNS[kind]} (not in this report)"
        chapter_description = f"the chapter “{self._titles[owner]}” (not in this report)"
        return chapter_description if kind == "ch" else f"{_NOUNS[kind]} of {chapter_description}"


def _warn(chapter: str, problem: str) -> None:
    logging.getLogger(__name__).warning("The chapter %s %s", chapter, problem)


def _iter_elements(chapter: Chapter) -> Iterator[Element]:
    for block in chapter.blocks:
        if isinstance(block, Element):
            yield block
        if isinstance(block, RichTable):
            yield block.table
        if isinstance(block, RichTable | ImageBlock) and isinstance(block.caption, Element):
            yield block.caption


def _parse_literal_links(child: RichText) -> Iterator[RichText]:
    """Parse the cross-references in a table cell, whose Markdown was escaped."""
    while isinstance(child, str) and (link := _LITERAL_LINK.search(child)):
        yield child[: link.start()]
        yield make_element("a", href=f"#{link[1]}-{link[2]}")
        child = child[link.end() :]
    yield child


def _replace_unresolved_links(
    children: list[RichText], unresolved: dict[int, str]
) -> list[RichText]:
    """Replace `unresolved` links with text, and delete parentheses that contain only such links."""
    atoms: list[RichText] = []
    outline = ""
    for index, child in enumerate(children):
        if index in unresolved:
            before = "".join(map(extract_text, atoms))
            label = unresolved[index]
            atoms.append(label[0].upper() + label[1:] if _SENTENCE_START.search(before) else label)
            outline += _ABSENT
        else:
            atoms += list(child) if isinstance(child, str) else [child]
            outline += child if isinstance(child, str) else _OTHER
    for bracket in reversed(list(_EMPTY_BRACKET.finditer(outline))):
        del atoms[bracket.start() : bracket.end()]
    joined: list[RichText] = []
    for atom in atoms:
        if joined and isinstance(last := joined[-1], str) and isinstance(atom, str):
            joined[-1] = last + atom
        else:
            joined.append(atom)
    return joined
