"""The cells of a table in text: where they end, and which numbers they spell."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from priorbeam._errors import InputError

SPREADSHEET_ERROR = re.compile(r"#(n/a|nv|[a-z/0]+[!?])", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "null", "none", "-"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
Lines = Sequence[tuple[int, str]]
Rows = list[tuple[int, list[str]]]
"""Each line's number, from 1, and its cells."""


def number(cell: str) -> complex | float | None:
    text = cell.lower().removesuffix("°").strip()
    if text in _MISSING or SPREADSHEET_ERROR.fullmatch(text):
        return np.nan
    if "_" in text or not any(map(str.isdigit, text)) and text.lstrip("+-") not in ("nan", "inf"):
        return None
    text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    try:
        return complex(re.sub(r"\*?[ij](\)?)$", r"j\1", text)) if re.search(r"[ij]\)?$", text) else None
    except ValueError:
        return None


def split(lines: Lines, delimiter: str) -> Rows:
    if delimiter == " ":
        return [(n, re.sub(r"\s([+-])\s+", r"\1", line).split()) for n, line in lines]
    try:
        rows = [
            (n, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) for n, line in lines
        ]
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
    return [(n, [cell.strip() for cell in row]) for n, row in rows if any(cell.strip() for cell in row)]


def delimiter_of(lines: Lines) -> str:
    """The one that makes most of the last lines into several numbers, or else a label and a number."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [row for _, row in split(lines[-20:], delimiter) if len(row) > 1]
        ends = [row for _, row in split(lines[-1:], delimiter) if len(row) > 1]
        return (
            sum(2 * sum(number(cell) is not None for cell in row) > len(row) for row in rows),
            any(
                row[0][:1].isalpha() and any(number(cell) is not None for cell in row if cell) for row in ends
            ),
        )

    return max(";\t|, ", key=merit)


def check_decimal_marks(rows: Rows, delimiter: str) -> None:
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if not commas:
        return
    points = any("." in cell for _, cells in rows for cell in cells)
    if points or delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise InputError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands; use one decimal mark "
            "throughout, and no thousands separator"
        )
