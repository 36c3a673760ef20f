"""Tables of text, for a terminal and for a notebook."""

from collections.abc import Sequence
from html import escape

Row = tuple[str, ...]


def table(header: Row, rows: Sequence[Row]) -> list[str]:
    """Return a blank line and the table's lines, or nothing if there are no rows."""
    if not rows:
        return []
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows])]


def html_table(header: Row, rows: Sequence[Row]) -> str:
    """Return a table that scrolls if it is long, or nothing if there are no rows."""
    if not rows:
        return ""
    body = _html_row("th", header) + "".join(_html_row("td", row) for row in rows)
    return f'<div style="max-height: 30em; overflow: auto"><table>{body}</table></div>'


def html_paragraph(text: str) -> str:
    return f"<p>{'<br>'.join(map(escape, text.splitlines()))}</p>"


def html_preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>" if text else ""


def html_page(*parts: str) -> str:
    """Join the parts, and keep a notebook from typesetting what lies between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(tag: str, cells: Row) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
