"""Tables of numbers in text, as people, spreadsheets and solvers save them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.files.columns import Column
from priorbeam.files.disk import check_output, read_text, replacing

_MISSING = {"", "na", "n/a", "null", "none", "-"}
_UNIT = re.compile(
    r"[\[(]?\s*(|-+|°|1|(1/)?(deg\.?|degrees?|rad|radians?)|db\w*|lin(ear)?|m?v(/m)?|[kmg]?hz)\s*[\])]?", re.I
)
_SPREADSHEET_ERROR = re.compile(r"#(n/a|nv|[a-z/0]+[!?])", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_RULE = re.compile(r"[\s|+:]*([-=_]{3,}[\s|+:]*)+")
Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class TextTable:
    columns: list[Column]
    """Without a header their names are empty. Empty cells are NaN."""
    lines: list[int]

    @property
    def named(self) -> bool:
        return any(column.name for column in self.columns)

    def complete(self) -> "TextTable":
        for row, column in np.argwhere(~np.isfinite(np.column_stack([c.values for c in self.columns])))[:1]:
            raise InputError(
                f"line {self.lines[row]}, column {column + 1} is empty, NaN or infinite; fill it in"
            )
        return self


def _number(cell: str) -> complex | float | None:
    text = cell.lower().removesuffix("°").strip()
    if text in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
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


def _split(lines: Sequence[tuple[int, str]], delimiter: str) -> Rows:
    if delimiter == " ":
        return [(n, re.sub(r"\s([+-])\s+", r"\1", line).split()) for n, line in lines]
    try:
        rows = [
            (n, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) for n, line in lines
        ]
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
    return [(n, [cell.strip() for cell in row]) for n, row in rows if any(cell.strip() for cell in row)]


def _aligned_names(line: str, width: int) -> list[str]:
    """Between spaces, a name is a quotation, or a word with its brackets, or else words one space apart."""
    tight = re.sub(r"\s*[\[(][^\])]*[\])]", lambda found: re.sub(r"\s", "", found[0]), line)
    names = [name.strip('"') for name in re.findall(r'"[^"]*"|\S+', tight)]
    return next(
        (x for x in (names, line.split(), re.split(r"\s{2,}", tight.strip())) if len(x) == width), names
    )


def _delimiter(lines: Sequence[tuple[int, str]]) -> str:
    """The one that makes most of the last lines into several numbers."""

    def numeric_rows(delimiter: str) -> int:
        rows = [row for _, row in _split(lines[-20:], delimiter) if len(row) > 1]
        return sum(2 * sum(_number(cell) is not None for cell in row) > len(row) for row in rows)

    return max(";\t|, ", key=numeric_rows)


def read_table(path: Path) -> TextTable:
    """A title and a header may stand above the numbers. Blank rows, rules and comments are skipped."""
    text = read_text(path)[0]
    if re.search(r"^# type: .*matrix", text, re.M):
        raise InputError("is in Octave's text format; save it with `save -v7`")
    everything = [(n, x) for n, x in enumerate(text.split("\n"), 1) if x.strip() and not _RULE.fullmatch(x)]
    lines = [(n, line) for n, line in everything if not _is_comment(line.lstrip())]
    delimiter = _delimiter(lines)
    rows = _without_text_columns(_split(lines, delimiter), path)
    parsed = [[_number(cell) for cell in row] for _, row in rows]
    first = next(
        (k for k, row in enumerate(parsed) if None not in row and not _is_heading(rows, k, path)), None
    )
    if first is None:
        odd = [cell for _, cells in rows[-1:] for cell in cells if _number(cell) is None]
        cause = f" ({odd[0][:40]!r} is not one)" if odd else ""
        raise InputError(f"holds no row of numbers{cause}; separate them with commas, semicolons or tabs")
    width = max(_width(row) for _, row in rows[first:])
    # NumPy and MATLAB write a header as a comment.
    comments = [(n, line.strip("#%! ")) for n, line in everything if n < rows[first][0]][-2:]
    above = rows[:first] or _split(comments, delimiter)
    if delimiter == " ":
        above = [
            (n, cells if len(cells) == width else _aligned_names(dict(everything)[n].strip("#%! "), width))
            for n, cells in above
        ]
    header = _header(above, width)
    width, data = max(width, len(header)), []
    for (line, cells), numbers in zip(rows[first:], parsed[first:], strict=True):
        if None in numbers and not any(cells[:width] == earlier[:width] for _, earlier in rows[:first]):
            raise InputError(
                f"line {line}: {cells[numbers.index(None)][:40]!r} is not a number; correct or remove it"
            )
        if None not in numbers:
            data.append((line, (numbers + [np.nan] * width)[:width]))
    _check_decimal_marks(rows[first:], delimiter)
    values = [np.array(column) for column in zip(*(numbers for _, numbers in data), strict=True)]
    columns = list(map(Column.named, header + [""] * (width - len(header)), values))
    if width > 1 and np.isnan(values[0]).all():
        del columns[0]  # a margin
    elif width > 1 and header and re.fullmatch(r"|Unnamed: 0", header[0]) and np.all(values[0].real % 1 == 0):
        columns[0] = replace(columns[0], kind="index")  # a data frame's row numbers
    return TextTable(columns, [line for line, _ in data])


def _is_comment(line: str) -> bool:
    return line.startswith(("%", "#", "!")) and not _SPREADSHEET_ERROR.match(line)


def _is_heading(rows: Rows, k: int, path: Path) -> bool:
    """Whether a row is dashes for units, or the header 0, 1, 2, … that a data frame gets by default."""
    cells = rows[k][1][: _width(rows[k][1])]
    if set(cells) == {"-"}:
        return True
    labels, below = cells[not cells[0] :], [row for _, row in rows[k + 1 :]]
    if labels != [str(n) for n in range(len(labels))] or not below or k and len(rows[k - 1][1]) >= len(cells):
        return False
    if len(cells) > 2 or not cells[0] or not any(re.fullmatch(r"[+-]?\d+", row[0]) for row in below):
        return True
    if len(cells) == 2:
        warn(
            f"{path}: line {rows[k][0]} is read as numbers; if 0,1 is a data frame's header, remove "
            "or rename it"
        )
    return False


def _without_text_columns(rows: Rows, path: Path) -> Rows:
    """Leave out columns of notes: those with words, and never a number beside the others.

    Cells that all hold digits, such as `ch2` or `3 dB`, give an order or a value, and are not notes.
    """
    body = [cells for _, cells in rows if any(re.search(r"\d", c) and _number(c) is not None for c in cells)]
    text = []
    for k in range(max(map(len, body)) if len(body) > 1 else 0):
        column = [cells[k] for cells in body if k < len(cells) and cells[k]]
        words = all(re.search(r"[^\W\d]{2}", cell) and _number(cell) is None for cell in column)
        usual = k < min(map(len, body)) or 2 * len(column) > len(body)  # and not the tail of a title
        if words and usual and not all(re.search(r"\d", cell) for cell in column):
            warn(f"{path}: ignored column {k + 1}, which holds text")
            text.append(k)
    kept = [(line, [cell for k, cell in enumerate(cells) if k not in text]) for line, cells in rows]
    return [(line, cells) for line, cells in kept if any(cells)]


def _header(above: Rows, width: int) -> list[str]:
    """The last row above the numbers that names every column, joined to any row of units below it."""
    units: list[str] = []
    for line, cells in reversed(above):
        filled = [cell for cell in cells if cell]
        if line != above[0][0] and not units and all(_UNIT.fullmatch(cell) for cell in cells):
            units = cells
            continue
        if len(cells) < width or len(filled) < max(width - 1, min(width, 2) - (not cells[0])):
            continue
        words = [cell for cell in filled if _number(cell) is None]
        if words and 2 * len(words) <= len(filled) and re.search(r"\d", cells[0]):
            raise InputError(f"line {line}: {words[0][:40]!r} is not a number; correct or remove it")
        units += [""] * len(cells)
        return [
            f"{name} {unit.strip('-1')}".strip()
            for name, unit in zip(cells[: _width(cells)], units, strict=False)
        ]
    return units[:width]


def _width(cells: list[str]) -> int:
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _check_decimal_marks(rows: Rows, delimiter: str) -> None:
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


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return f"{value:.12g}" if isinstance(value, float) else value


def check_table_output(path: Path) -> Path:
    """A table of numbers that we did not write may be a scenario's prior, pattern or calibration."""
    if check_output(path, (".csv",)).is_file():
        with path.open("rb") as file:
            start = file.read(4096).replace(b"\0", b"")
        if b"format_version" not in start and re.search(rb"\d[^\n\r]*[\n\r]+[^\n\r]*\d", start):
            raise InputError(
                f"{path} holds a table that priorbeam did not write, and would be lost; choose another output"
            )
    return path


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV. Numbers keep 12 digits, and None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(map(_cell, row))
    with replacing(path) as file:
        file.write(text.getvalue().encode())
