"""Tables of numbers in text, as people, spreadsheets and solvers save them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, about, warn
from priorbeam.files import labels, plain
from priorbeam.files.cells import (
    SPREADSHEET_ERROR,
    Lines,
    Rows,
    check_decimal_marks,
    delimiter_of,
    number,
    split,
)
from priorbeam.files.columns import Column
from priorbeam.files.disk import check_output, read_text, replacing

_UNIT = re.compile(
    r"[\[(]?\s*(|-+|°|1|(1/)?(deg\.?|degrees?|rad|radians?)|db\w*|lin(ear)?|m?v(/m)?|[kmg]?hz)\s*[\])]?", re.I
)
_RULE = re.compile(r"[\s|+:]*([-=_]{3,}[\s|+:]*)+")


def _aligned_names(line: str, width: int) -> list[str]:
    """Between spaces, a name is a quotation, or a word with its brackets, or else words one space apart."""
    tight = re.sub(r"\s*[\[(][^\])]*[\])]", lambda found: re.sub(r"\s", "", found[0]), line)
    names = [name.strip('"') for name in re.findall(r'"[^"]*"|\S+', tight)]
    return next(
        (x for x in (names, line.split(), re.split(r"\s{2,}", tight.strip())) if len(x) == width), names
    )


def read_table(path: Path, *, gaps: bool = False) -> list[Column]:
    """The columns, whose names are empty without a header. Empty cells are refused, or with `gaps` are NaN.

    A title and a header may stand above the numbers. Blank rows, rules and comments are skipped.
    """
    text = read_text(path)[0]
    if re.search(r"^# type: .*matrix", text, re.M):
        raise InputError("is in Octave's text format; save it with `save -v7`")
    lines = text.split("\n")
    if wide := plain.wide_table(lines):
        return wide
    others, blocks = plain.without_blocks(lines)
    return _parse(others, blocks, path, gaps) or _parse(list(enumerate(lines, 1)), [], path, gaps)


def _parse(numbered: Lines, blocks: list[plain.Block], path: Path, gaps: bool) -> list[Column]:
    """The columns of some lines and of the blocks between them, or none if the blocks do not fit them."""
    everything = [(n, line) for n, line in numbered if line.strip() and not _RULE.fullmatch(line)]
    lines = [(n, line) for n, line in everything if not _is_comment(line.lstrip())]
    delimiter = delimiter_of(lines)
    rows = split(lines, delimiter)
    if not blocks and (turned := labels.transposed(rows)):
        with about("with its columns counted as lines"):
            return _columns(turned, [], [], "," if delimiter == " " else delimiter, path, gaps)
    return _columns(rows, everything, blocks, delimiter, path, gaps)


def _columns(
    rows: Rows, everything: Lines, blocks: list[plain.Block], delimiter: str, path: Path, gaps: bool
) -> list[Column]:
    rows, places, prefixes = labels.without_text(labels.without_summaries(rows, path), path)
    parsed = [[number(cell) for cell in row] for _, row in rows]
    first = next(
        (k for k, row in enumerate(parsed) if None not in row and not _is_heading(rows, k, path)), None
    )
    if first is None:
        odd = [cell for _, cells in rows[-1:] for cell in cells if number(cell) is None]
        cause = f" ({odd[0][:40]!r} is not one)" if odd else ""
        raise InputError(f"holds no row of numbers{cause}; separate them with commas, semicolons or tabs")
    width = max(_width(row) for _, row in rows[first:])
    # NumPy and MATLAB write a header as a comment.
    comments = [(n, line.strip("#%! ")) for n, line in everything if n < rows[first][0]][-2:]
    above = rows[:first] or split(comments, delimiter)
    if delimiter == " ":
        above = [
            (n, cells if len(cells) == width else _aligned_names(dict(everything)[n].strip("#%! "), width))
            for n, cells in above
        ]
    if prefixes.keys() & {0} and above and len(above[-1][1]) == width - 1:
        above[-1] = above[-1][0], ["", *above[-1][1]]  # R and a printed data frame give labels no heading
    header = _header(above, width)
    width, data = max(width, len(header)), {}
    for (line, cells), numbers in zip(rows[first:], parsed[first:], strict=True):
        if None in numbers and not any(cells[:width] == earlier[:width] for _, earlier in rows[:first]):
            raise InputError(
                f"line {line}: {cells[numbers.index(None)][:40]!r} is not a number; correct or remove it"
            )
        if None not in numbers:
            data[line] = (numbers + [np.nan] * width)[:width]
    check_decimal_marks(rows[first:], delimiter)
    values = [np.array(column) for column in zip(*data.values(), strict=True)]
    margin = width > 1 and not blocks and bool(np.isnan(values[0]).all())
    for row, k in np.argwhere(~np.isfinite(np.column_stack(values[margin:])))[: not gaps]:
        place = places[k + margin] if k + margin < len(places) else k + margin
        raise InputError(f"line {list(data)[row]}, column {place + 1} is empty, NaN or infinite; fill it in")
    if blocks:
        if blocks[0].line < rows[first][0] or any(each.values.shape[1] != width for each in blocks):
            return []
        values = plain.merged(list(data), values, blocks)
    columns = list(map(Column.named, header + [""] * (width - len(header)), values))
    if width > 1 and header and re.fullmatch(r"|Unnamed: 0", header[0]) and np.all(values[0].real % 1 == 0):
        columns[0] = replace(columns[0], kind="index")  # a data frame's row numbers
    return [
        labels.as_labels(column, prefixes[k]) if k in prefixes else column for k, column in enumerate(columns)
    ][margin:]


def _is_comment(line: str) -> bool:
    return line.startswith(("%", "#", "!")) and not SPREADSHEET_ERROR.match(line)


def _is_heading(rows: Rows, k: int, path: Path) -> bool:
    """Whether a row is dashes for units, or the header 0, 1, 2, … that a data frame gets by default."""
    cells = rows[k][1][: _width(rows[k][1])]
    if set(cells) <= {"-", ""}:
        return True
    names, below = cells[not cells[0] :], [row for _, row in rows[k + 1 :]]
    if names != [str(n) for n in range(len(names))] or not below or k and len(rows[k - 1][1]) >= len(cells):
        return False
    if len(cells) > 2 or not cells[0] or not any(re.fullmatch(r"[+-]?\d+", row[0]) for row in below):
        return True
    if len(cells) == 2:
        warn(
            f"{path}: line {rows[k][0]} is read as numbers; if 0,1 is a data frame's header, remove "
            "or rename it"
        )
    return False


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
        words = [cell for cell in filled if number(cell) is None]
        mostly_numbers = 2 * len(words) <= len(filled) or not re.search(r"[^\W\d_eE]", "".join(words))
        if words and mostly_numbers and re.search(r"\d", cells[0]):
            raise InputError(f"line {line}: {words[0][:40]!r} is not a number; correct or remove it")
        units += [""] * len(cells)
        return [
            f"{name} {unit.strip('-1')}".strip()
            for name, unit in zip(cells[: _width(cells)], units, strict=False)
        ]
    return units[:width]


def _width(cells: list[str]) -> int:
    return max(k + 1 for k, cell in enumerate(cells) if cell)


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
