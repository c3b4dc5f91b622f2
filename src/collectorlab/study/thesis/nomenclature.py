"""List those symbols of nomenclature.csv that the thesis's formulas use."""

import re
from html import escape

from collectorlab.rendering.document import Chapter, make_element, parse_html
from collectorlab.study.thesis.markdown import MarkdownRenderer
from collectorlab.study.thesis.sources import read_published_rows

_GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "kappa", "lambda", "mu",
    "nu", "xi", "pi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega",
)  # fmt: skip
_UPRIGHT_TEXT = re.compile(r"\\(?:text|mathrm|operatorname)\s*\{([^{}]*)\}")
# A letter or command with its accent, primes and subscript, or a digit or an exponent's caret.
_TOKEN = re.compile(
    r"(?:\\(?:dot|bar|hat|tilde|overline)\b[\s{]*)?(?:\\[A-Za-z]+|[A-Za-z])'*"
    r"(?:_(?:\{[^{}]*\}|\\[A-Za-z]+|\w))?|[\d^]"
)


def _normalize_formula(tex: str) -> str:
    """Return the tokens of `tex` between spaces, so that a symbol is a substring of its formula."""
    tex = re.sub(rf"_(?:\{{{_UPRIGHT_TEXT.pattern}\}}|{_UPRIGHT_TEXT.pattern})", r"_{\1\2}", tex)
    tokens = _TOKEN.findall(_UPRIGHT_TEXT.sub(" ", tex))
    return f" {' '.join(re.sub(r'[\s{}]', '', token) for token in tokens)} "


def _is_used(row: dict[str, str], formulas: dict[str, str]) -> bool:
    """Return whether a row's symbol occurs in one of its `chapters`, or in any if it names none."""
    chapters = row.get("chapters", "").split() or formulas
    symbols = [_normalize_formula(symbol) for symbol in row["symbol"].split(", ")]
    return any(symbol in formulas.get(chapter, "") for symbol in symbols for chapter in chapters)


def _get_symbol_sort_key(row: dict[str, str]) -> tuple[int, str]:
    """Sort symbols alphabetically, Latin letters before Greek."""
    base_symbol = re.sub(
        r"\\((dot|bar|hat|tilde|overline|text|mathrm)\b|var)", "", row["symbol"]
    ).lower()
    command = re.match(r"[^\\\w]*\\([a-z]+)", base_symbol)
    greek_index = _GREEK.index(command[1]) if command and command[1] in _GREEK else -1
    return greek_index, re.sub(r"[\W_]", "", base_symbol)


def build_nomenclature(renderer: MarkdownRenderer) -> Chapter:
    """Return the table of the symbols in the formulas that `renderer` has rendered."""
    formulas = {
        chapter: "".join(map(_normalize_formula, sources))
        for chapter, sources in renderer.formulas.items()
    }
    symbols = read_published_rows("nomenclature", "symbol", "meaning", "unit")
    rows = [
        f"<tr><td>{renderer.render_inline('$' + row['symbol'].strip() + '$')}</td>"
        f"<td>{renderer.render_inline(row['meaning'])}</td>"
        f"<td>{escape(row['unit']).replace(' ', '&nbsp;')}</td></tr>"
        for row in sorted(symbols, key=_get_symbol_sort_key)
        if _is_used(row, formulas)
    ]
    header = "<thead><tr><th>Symbol</th><th>Meaning</th><th>Unit</th></tr></thead>"
    table = f"<table>{header}<tbody>{''.join(dict.fromkeys(rows))}</tbody></table>"
    blocks = [make_element("div", parse_html(table), role="wide")]
    return Chapter("part-nomenclature", "Nomenclature", blocks if rows else [])
