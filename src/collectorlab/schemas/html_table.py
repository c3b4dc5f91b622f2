"""HTML tables for the notebook representation of results."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral, Real

# These keep MathJax, old and new, from reading the text between two dollar signs as a formula.
_MATHJAX_IGNORE = "tex2jax_ignore mathjax_ignore"


def render_html_table(
    caption: str,
    rows: Iterable[Sequence[object]],
    header: Sequence[str] | None = None,
    warnings: Iterable[str] = (),
) -> str:
    """Return an HTML table followed by `warnings`. All text is escaped."""
    body = [list(row) for row in rows]
    numeric = {index for row in body for index, value in enumerate(row) if _is_number(value)}
    parts = [
        f'<div class="{_MATHJAX_IGNORE}"><table>',
        f'<caption style="caption-side: top; text-align: left">{escape(caption)}</caption>',
    ]
    if header is not None:
        parts.append(f"<thead>{_render_row('th', header, numeric)}</thead>")
    parts += ["<tbody>", *(_render_row("td", row, numeric) for row in body), "</tbody></table>"]
    parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings]
    return "\n".join([*parts, "</div>"])


def _render_row(tag: str, values: Sequence[object], numeric: set[int]) -> str:
    cells = []
    for index, value in enumerate(values):
        alignment = "right" if index in numeric else "left"
        cells.append(
            f'<{tag} style="text-align: {alignment}">{escape(_format_cell(value))}</{tag}>'
        )
    return f"<tr>{''.join(cells)}</tr>"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _format_cell(value: object) -> str:
    """Format an integer in full, a float to four digits, and a missing value as empty."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"
    return "" if value is None else str(value)
