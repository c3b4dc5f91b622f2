"""Inline expressions in Markdown: MyST's `{eval}` role, value formatting and conditions."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from numbers import Integral, Real
from typing import Any

from collectorlab.errors import InputError
from collectorlab.formatting import format_number, format_percent, join_phrases

_EVAL_ROLE = re.compile(r"\{eval\}`([^`]+)`")
_LABEL = re.compile(r"(?m)^\((?P<label>[\w-]+)\)=[ \t]*\n")
# Results that make the report reword or drop the enclosing paragraph.
_UNSUPPORTED_CONCLUSION = "[Drawn for the defaults, and not borne out by this run.]"
NOT_APPLICABLE = "[This paragraph does not apply to this run.]"
MISSING_VALUE = "[no value]"

_CONCLUSION = re.compile(r"\*\*((?:(?!\*\*).)+?)\.?\*\*\s*" + _EVAL_ROLE.pattern, re.DOTALL)
# A caption written as MyST's directive.
_CAPTION = re.compile(
    r"(?s):::\{(?:figure|table)\} *\n:label: *(?P<label>[\w-]+) *\n(?P<text>.*)\n:::"
)
_CODE = re.compile(r"(?ms)(^```.*?^```|``[^`].*?``)")  # Roles in code are not evaluated.
_SIGNIFICANT_DIGITS = 3

# An expression's text, or the error that it raised.
Results = Mapping[str, str | Exception]


def _is_missing(value: Any) -> bool:
    is_nan = isinstance(value, Real | date) and value != value
    return value is None or is_nan


def rounded(value: float | None, decimals: int = 0) -> str:
    """Format `value` with `decimals` decimals and thousands separators."""
    if value is None or _is_missing(value):
        return MISSING_VALUE
    return format_number(value, decimals)


def percent(fraction: float | None, decimals: int = 0) -> str:
    """Return 0.129 as 13 %."""
    if fraction is None or _is_missing(fraction):
        return MISSING_VALUE
    return format_percent(fraction, decimals)


def counted(count: float | None, noun: str) -> str:
    """Return 1 day, or 3 days."""
    if _is_missing(count):
        return MISSING_VALUE
    return f"{format_value(count)} {noun}{'' if count == 1 else 's'}"


def provided(condition: Any) -> str:
    """Mark the preceding bold conclusion as unsupported unless `condition` is true."""
    return "" if condition and not _is_missing(condition) else _UNSUPPORTED_CONCLUSION


def only_if(condition: Any) -> str:
    """Omit the enclosing paragraph unless `condition` is true."""
    return "" if condition and not _is_missing(condition) else NOT_APPLICABLE


INLINE_FUNCTIONS = {
    function.__name__: function for function in (rounded, percent, counted, provided, only_if)
}


def format_value(value: Any) -> str:
    """Format a number, date, Boolean or sequence for running text."""
    if getattr(value, "shape", None) == ():  # NumPy's scalars.
        value = value.item()
    if _is_missing(value):
        return MISSING_VALUE
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return _format_real(value)
    if isinstance(value, date):
        return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return join_phrases([format_value(item) for item in value] or ["none"])
    return str(value)


def _format_real(value: Any) -> str:
    if isinstance(value, Integral) or value == 0 or math.isinf(value):
        return rounded(value) if math.isfinite(value) else str(value).replace("inf", "∞")
    decimals = max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)
    # A short decimal, such as 90 or 0.8, gets no trailing zeros.
    exact = (
        decimal_count
        for decimal_count in range(decimals)
        if math.isclose(value, round(value, decimal_count), rel_tol=1e-9)
    )
    return rounded(value, next(exact, decimals))


def evaluate_expression(
    expression: str, namespace: Mapping[str, Any], allow_undefined: bool = False
) -> str:
    """Evaluate and format `expression`. If `allow_undefined`, a NameError gives `MISSING_VALUE`."""
    try:
        return format_value(eval(" ".join(expression.split()), {**INLINE_FUNCTIONS, **namespace}))
    except NameError:
        if allow_undefined:
            return MISSING_VALUE
        raise


def find_expressions(markdown: str) -> list[str]:
    """Return the unique `{eval}` expressions outside code, in order."""
    return list(dict.fromkeys(_EVAL_ROLE.findall("".join(_CODE.split(markdown)[::2]))))


def render_expressions(
    markdown: str, namespace: Mapping[str, Any], allow_undefined: bool = False
) -> str:
    """Return Markdown with its expressions evaluated, and their conditions applied."""
    results: dict[str, str | Exception] = {}
    for expression in find_expressions(markdown):
        try:
            results[expression] = evaluate_expression(expression, namespace, allow_undefined)
        except Exception as error:
            results[expression] = error
    return substitute_results(markdown, results)


def substitute_results(markdown: str, results: Results) -> str:
    """Substitute escaped `results` into `markdown`, and drop inapplicable paragraphs."""
    if not results:
        return markdown
    paragraphs = (_render_paragraph(item, results) for item in re.split(r"\n[ \t]*\n", markdown))
    return "\n\n".join(item for item in paragraphs if item is not None)


def _render_paragraph(text: str, results: Results) -> str | None:
    paragraph_results = {
        expression: results.get(expression, MISSING_VALUE) for expression in find_expressions(text)
    }
    texts = {
        expression: result
        for expression, result in paragraph_results.items()
        if isinstance(result, str)
    }
    if any(result == NOT_APPLICABLE or MISSING_VALUE in result for result in texts.values()):
        return None
    for expression, result in paragraph_results.items():
        if isinstance(result, Exception):
            raise InputError(f"{{eval}}`{expression}` fails: {result}")

    def replace_conclusion(match: re.Match[str]) -> str:
        if texts.get(match[2]) != _UNSUPPORTED_CONCLUSION:
            return match[0]
        return f"This run does not bear out the conclusion drawn for the defaults, “{match[1]}”."

    def substitute(part: str) -> str:
        part = _CONCLUSION.sub(replace_conclusion, part)
        return re.sub(
            rf"(\s?){_EVAL_ROLE.pattern}",
            lambda role: _format_result(role[1], texts[role[2]]),
            part,
        )

    return _apply_outside_code(text, substitute)


def _format_result(space: str, result: str) -> str:
    return space + escape_markdown(result) if result else ""


def _apply_outside_code(markdown: str, transform: Callable[[str], str]) -> str:
    parts = _CODE.split(markdown)
    return "".join(part if index % 2 else transform(part) for index, part in enumerate(parts))


def escape_markdown(text: str) -> str:
    """Escape Markdown, HTML and math syntax in `text`."""
    text = re.sub(r"[\\`*\[\]|$#~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    text = re.sub(r"(?<=\d) ?%", "\xa0%", re.sub(r"(?<= )-(?=\d)", "−", text))
    text = re.sub(r"−(?=0(\.0+)?\b(?!\.\d))", "", text)
    return text.replace("&", "&amp;").replace("<", "&lt;")


def split_labelled_paragraphs(markdown: str) -> list[tuple[str, str]]:
    """Return (label, text) for each paragraph. The label is empty if there is none."""
    paragraphs = []
    for paragraph in re.split(r"\n(?:[ \t]*\n)+", markdown):
        if caption := _CAPTION.fullmatch(paragraph.strip()):
            paragraphs.append((caption["label"], caption["text"]))
        elif label := _LABEL.match(paragraph):
            paragraphs.append((label["label"], paragraph[label.end() :]))
        else:
            paragraphs.append(("", paragraph))
    return paragraphs


def format_verdict(source: str, where: object, verdict: str) -> str:
    """Return a verdict with its citation, as in "Arizona 4.3.1: refuted"."""
    location = "" if _is_missing(where) else str(where)
    return (
        f"{source}{' ' if location[:1].isdigit() else ', '}{location}".rstrip(", ") + f": {verdict}"
    )


def strip_markdown(markdown: str) -> str:
    """Convert a Markdown paragraph to plain text, without parenthesized cross-references."""
    reference = r"(?<!\\)\[\]\(#[\w-]+\)"
    text = " ".join(markdown.split())
    text = re.sub(rf" ?\((?:see )?{reference}(?:(?:,|;| and| to) {reference})*\)", "", text)
    kinds = {"ch": "chapter", "sec": "section", "fig": "figure", "tab": "table", "eq": "equation"}
    text = re.sub(
        r"(?<!\\)\[\]\(#(\w+)-([\w-]+)\)",
        lambda cited: f"the {kinds.get(cited[1], cited[1])} “{cited[2].replace('_', ' ')}”",
        text,
    )
    text = re.sub(r"(?<!\\)\[([^\]]+)\]\([^)]*\)", r"\1", text)
    text = re.sub(r"(?<!\\)\$([^$]+)\$", lambda formula: _strip_latex(formula[1]), text)
    text = re.sub(r"\\([^\w\s]|_)|[*`]", lambda mark: mark[1] or "", text)
    return text.replace("&lt;", "<").replace("&amp;", "&")


def _strip_latex(tex: str) -> str:
    letters = {"Delta": "Δ", "eta": "η", "tau": "τ", "alpha": "α", "theta": "θ", "pm": "±"}
    text = re.sub(r"\\([A-Za-z]+) ?|\\,", lambda name: letters.get(name[1], ""), tex)
    return re.sub(r"[{}]", "", text).replace("^2", "²")
