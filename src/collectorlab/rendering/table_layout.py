"""Lay out a table for the PDF page: font size, column widths, and splitting of wide tables."""

import re
from dataclasses import dataclass

from collectorlab.rendering.document import Element, extract_text, find_elements, make_element

_TEXT_WIDTH = 453.0  # Points: the 160 mm between the margins that layout.typ sets.
_FONT_SIZE = 8.5  # Points.
_SMALL_FONT_SIZE = 7.0  # For a table that would otherwise be split.
_PADDING = 0.9  # In em, left plus right, as in tables.typ.
_MAX_TOKEN_WIDTH = 12.0  # In em. line_breaks.typ lets a longer token break.
_MAX_EXTRA_PADDING = 1.2  # In em, added to each column if the page is wide enough.
_MAX_CELL_SPAN = 100
_MAX_UNBROKEN_LINES = 30  # A row of more lines may break across pages.
_PROSE_WIDTH = 30.0  # In em. A column of wider cells is prose, and wraps.
_TOKEN_PATTERN = re.compile(
    r"\([^()]{1,12}\)|[^ ]+"
)  # tables.typ keeps a heading's unit on one line.
_NUMBER_PATTERN = re.compile(r"[-−+]?[\d.,]+(e[-+]?\d+)?|NaN|")


@dataclass
class _ColumnWidths:
    """Widths in em: of the longest token, the longest body cell, and any cell or header."""

    minimum: float
    body: float
    preferred: float


@dataclass
class TableSegment:
    """A group of columns that fits the page, for `tables.typ`. `cells` are in row-major order."""

    cells: list[Element]
    size: float  # Font size in points.
    widths: list[float]  # In em.
    numeric: list[bool]
    header_rows: int
    is_prose: bool  # Rows of prose are separated by rules.
    breakable_rows: bool  # A row may be too tall to keep on one page.


def _estimate_text_width(text: str) -> float:
    """Return a slight overestimate of the width of `text`, in em."""
    narrow_count = sum(map(text.count, " .,:;()/-fijlrt"))
    wide_count = len(re.findall(r"[^\x00-\x7f]|[A-Zmw%+=]", text))
    return 0.5 * len(text) - 0.19 * narrow_count + 0.22 * wide_count


def _measure_column(header_cells: list[Element], cells: list[Element]) -> _ColumnWidths:
    def get_max_width(texts: list[str]) -> float:
        return max(map(_estimate_text_width, texts), default=0.0)

    header_texts, body_texts = (
        [extract_text(cell) for cell in header_cells],
        [extract_text(cell) for cell in cells],
    )
    bold_factor = 1.1
    token_width = max(
        get_max_width(" ".join(body_texts).split(" ")),
        bold_factor * get_max_width(_TOKEN_PATTERN.findall(" ".join(header_texts))),
    )
    minimum = min(token_width, _MAX_TOKEN_WIDTH) + _PADDING
    body = max(minimum, get_max_width(body_texts) + _PADDING)
    return _ColumnWidths(
        minimum=minimum,
        body=body,
        preferred=max(body, bold_factor * get_max_width(header_texts) + _PADDING),
    )


def _allocate_widths(columns: list[_ColumnWidths], available_width: float) -> list[float]:
    """Give each column its minimum, and distribute the rest to body cells, then to headers."""
    widths = [column.minimum for column in columns]
    short_widths = [
        column.body if column.body < _MAX_TOKEN_WIDTH else column.minimum for column in columns
    ]
    for targets in (
        short_widths,
        [item.body for item in columns],
        [item.preferred for item in columns],
    ):
        deficits = [max(target - width, 0) for target, width in zip(targets, widths, strict=True)]
        slack = max(available_width - sum(widths), 0)
        if sum(deficits) > slack:
            # The exponent keeps the widest column from taking nearly all of the slack.
            weights = [item**0.7 for item in deficits]
            deficits = [slack * weight / sum(weights) for weight in weights]
        widths = [width + increment for width, increment in zip(widths, deficits, strict=True)]
    padding = min(max(available_width - sum(widths), 0) / len(widths), _MAX_EXTRA_PADDING)
    return [width + padding for width in widths]


def _get_span(cell: Element, name: str) -> int:
    return max(1, min(int(cell.attributes.get(name, "1")[:4]), _MAX_CELL_SPAN))


def _expand_spans(rows: list[Element]) -> list[list[Element]]:
    """Return a rectangular grid. A spanning cell occupies its first position; the rest
    are empty.
    """
    cells: dict[tuple[int, int], Element] = {}
    for y, row in enumerate(rows):
        x = 0
        for cell in find_elements(row, "td", "th"):
            while (y, x) in cells:
                x += 1
            for row_offset in range(_get_span(cell, "rowspan")):
                for column_offset in range(_get_span(cell, "colspan")):
                    cells.setdefault((y + row_offset, x + column_offset), make_element("td"))
            cells[y, x] = cell
    column_count = max((x + 1 for _, x in cells), default=0)
    return [
        [cells.get((y, x), make_element("td")) for x in range(column_count)]
        for y in range(len(rows))
    ]


def _group_columns(columns: list[_ColumnWidths], available_width: float) -> list[list[int]]:
    """Return the column indices of each segment. Every segment repeats column 0."""
    groups = [[0]]
    for x in range(1, len(columns)):
        if sum(columns[index].minimum for index in [*groups[-1], x]) > available_width:
            groups.append([0])
        groups[-1].append(x)
    return groups


def _is_numeric(cells: list[Element]) -> bool:
    if styles := [cell.attributes["style"] for cell in cells if "style" in cell.attributes]:
        return "right" in styles[0]
    return all(_NUMBER_PATTERN.fullmatch(extract_text(cell).strip()) for cell in cells)


def lay_out_table(table: Element) -> list[TableSegment]:
    """Split `table` into segments that fit the text width. An empty table gives none."""
    rows = _expand_spans(find_elements(table, "tr"))
    if not rows or not rows[0]:
        return []
    header_row_count = sum(len(find_elements(head, "tr")) for head in find_elements(table, "thead"))
    cells = [list(column) for column in zip(*rows, strict=True)]
    columns = [
        _measure_column(column[:header_row_count], column[header_row_count:]) for column in cells
    ]
    size = (
        _FONT_SIZE
        if _FONT_SIZE * sum(column.minimum for column in columns) <= _TEXT_WIDTH
        else _SMALL_FONT_SIZE
    )
    fractions = [float(fraction) for fraction in table.attributes.get("data-shares", "").split()]
    segments: list[TableSegment] = []
    for group in _group_columns(columns, _TEXT_WIDTH / size):
        widths = _allocate_widths([columns[x] for x in group], _TEXT_WIDTH / size)
        if len(fractions) == len(group):  # Explicit fractions of the text width.
            widths = [fraction * _TEXT_WIDTH / size for fraction in fractions]
        segments.append(
            TableSegment(
                cells=[row[x] for row in rows for x in group],
                size=size,
                widths=[round(width, 2) for width in widths],
                numeric=[_is_numeric(cells[x][header_row_count:]) for x in group],
                header_rows=header_row_count,
                is_prose=any(columns[x].body > _PROSE_WIDTH * 2 for x in group),
                breakable_rows=any(
                    columns[x].body / width > _MAX_UNBROKEN_LINES
                    for x, width in zip(group, widths, strict=True)
                ),
            )
        )
    return segments
