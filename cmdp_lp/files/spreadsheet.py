"""Write CSV in which text stays text: a spreadsheet that opens it finds no formula.

Text that would begin a formula gets an apostrophe in front, which our readers take off again.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from cmdp_lp.files.atomic import write_text
from cmdp_lp.model.labels import plain

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_SIGNED_NUMBER = re.compile(r"[+-](?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
# The csv module would not quote the other separators, at which some locales split a cell.
_NEEDS_QUOTES = re.compile(r'[,;\t|"\r\n]|^\s|\s$')


def protected(text: str) -> str:
    """Return ``text`` in a form that no spreadsheet computes."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unprotected(cell: str) -> str:
    """Undo ``protected``."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_line(row: Iterable[object]) -> str:
    """Return one line with its end. Numbers keep every digit, and None is a blank."""
    return ",".join(map(_cell, row)) + "\n"


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """Write ``rows``, the header first, whole or not at all."""
    text = "".join(map(csv_line, rows))
    # Excel reads UTF-8 only after a byte-order mark, and ASCII needs none.
    write_text(path, text if text.isascii() else f"\ufeff{text}")


def _cell(value: object) -> str:
    value = plain(value)
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    text = protected(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
