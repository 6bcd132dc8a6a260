"""The words beside a table's numbers: labels of rows, notes, and rows of totals."""

import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.files.cells import Rows, number
from priorbeam.files.columns import PARTS, Column

_NUMBERED = re.compile(r"([^\W\d_][^\d]*?)[\s_#:.(\[-]*(\d+)[)\]]?")
"""A label such as RX1, ue_2 or Channel 3."""
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|std):?", re.I
)
_EXTREME = re.compile(r"(min|max)(imum)?:?", re.I)
_NAMES = ("", "unnamed: 0", "user", "ue", "name", "label")
"""The headings of a first column that only names its rows."""


def _kind(name: str) -> str | None:
    return Column.named(name, np.zeros(1)).kind


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and number(cell) is None


def _has_numbers(cells: list[str]) -> bool:
    return any(re.search(r"\d", cell) and number(cell) is not None for cell in cells)


def transposed(rows: Rows) -> Rows:
    """A table whose rows are labelled as quantities, such as gain_db and phase_deg, turned into one with a
    header. Any other table gives no rows."""
    width = len(rows[-1][1]) if rows else 0
    table = [cells for _, cells in rows if len(cells) == width and any(cells[1:])]
    if width < 2 or not table or not _is_word(table[-1][0]):
        return []
    names = [cells[0] for cells in table if _has_numbers(cells[1:])]
    headings = [cell for cells in table if not _has_numbers(cells[1:]) for cell in cells[1:]]
    if not names or not all(map(_is_word, names[1:])) or any(_kind(cell) in PARTS for cell in headings):
        return []
    if 2 * sum(_kind(name) in (*PARTS, "density") for name in names) < len(names):
        return []
    if np.iscomplexobj([number(cell) or 0 for cell in table[-1][1:]]):
        return []
    turned = [(k, list(cells)) for k, cells in enumerate(zip(*table, strict=True), 1)]
    return [(k, cells) for k, cells in turned if k == 1 or any(re.search(r"\d", cell) for cell in cells)]


def without_summaries(rows: Rows, path: Path) -> Rows:
    """Leave out rows that are labelled as a total or a mean, and any minimum or maximum beside those."""
    labelled = {line: next(filter(None, cells)) for line, cells in rows if any(cells)}
    found = [
        (n, cells) for n, cells in rows if _SUMMARY.fullmatch(labelled.get(n, "")) and _has_numbers(cells)
    ]
    if found:
        found += [(n, cells) for n, cells in rows if _EXTREME.fullmatch(labelled.get(n, ""))]
    for line, _ in found:
        warn(f"{path}: ignored the row '{labelled[line]}' on line {line}, which sums up the others")
    return [row for row in rows if row not in found]


def without_text(rows: Rows, path: Path) -> tuple[Rows, list[int], dict[int, str]]:
    """Replace labels such as RX1 with their numbers, and leave out columns of names and notes.

    Also gives each remaining column's place in the file, and the word of each column of such labels.
    Cells that begin with a number, such as `3 dB`, are values and are not notes.
    """
    body = [cells for _, cells in rows if _has_numbers(cells)]
    if len(body) > 1 and _is_numbered_header(body[0]):
        del body[0]
    widths = [len(cells) for cells in body] or [0]
    places: list[int] = []
    prefixes = {}
    for k in range(max(len(cells) for _, cells in rows) if rows else 0):
        column = [cells[k] for cells in body if k < len(cells) and cells[k]]
        if k == 0:  # a title such as "Run, 3" is narrower than the table
            column = [cells[0] for cells in body if cells[0] and len(cells) >= widths[-1]] or column
        usual = k < min(widths) or 2 * len(column) > len(body)  # and not the tail of a title
        if usual and (prefix := _prefix(column, len(body), k)):
            prefixes[len(places)] = prefix
            for cells in body:
                if k < len(cells) and (label := _NUMBERED.fullmatch(cells[k])) and label[1].lower() == prefix:
                    cells[k] = label[2]
        elif usual and k < max(widths) and _is_text(column, len(body), k):
            above = takewhile(lambda cells: cells is not body[0], (cells for _, cells in rows))
            heading = ["", *(cells[0] for cells in above if len(cells) >= widths[-1])][-1]
            if column and (k or heading.lower() not in _NAMES):
                warn(f"{path}: ignored column {k + 1}, which holds text")
            elif _are_channels_out_of_order(column):
                warn(
                    f"{path}: the labels {', '.join(column[:4])}, … are out of order, and the rows are read "
                    "as they stand; to order the rows by their labels, write those as RX1, RX2, …"
                )
            continue
        places.append(k)
    kept = [(line, [cells[k] for k in places if k < len(cells)]) for line, cells in rows]
    return [(line, cells) for line, cells in kept if any(cells)], places, prefixes


def _are_channels_out_of_order(labels: list[str]) -> bool:
    """For labels that name channels without simply numbering them, such as RX1 (ref) or RX C."""
    words = {re.split(r"[\W\d_]", label.lower())[0] for label in labels}
    keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(9), label.lower()) for label in labels]
    keys = [re.sub(r"[\W_]", "", key) for key in keys]
    return all(_kind(word) == "channel" for word in words) and keys != sorted(keys)


def _is_numbered_header(cells: list[str]) -> bool:
    """Such as user,0,1,2, which a data frame with a named index has."""
    numbered = len(cells) > 2 and cells[1:] == [str(n) for n in range(len(cells) - 1)]
    return numbered and _is_word(cells[0]) and not _NUMBERED.fullmatch(cells[0])


def _prefix(column: list[str], rows: int, k: int) -> str | None:
    """The word that all of a column's numbered labels share."""
    if not column or not _is_word(column[-1]):
        return None
    labels = [_NUMBERED.fullmatch(cell) for cell in column]
    words = {label and label[1].lower() for label in labels}
    word = words.pop() if len(words) == 1 and len(column) >= rows - 1 else None
    return word if word and (k == 0 or _kind(word) in ("channel", "user")) else None


def _is_text(column: list[str], rows: int, k: int) -> bool:
    """Whether a column has words, and never a number."""
    if k == 0 and column and all(map(_is_word, column)):
        return True
    words = all(re.search(r"[^\W\d]{2}", cell) and number(cell) is None for cell in column)
    return rows > 1 and words and not all(re.search(r"\d", cell) for cell in column)


def as_labels(column: Column, prefix: str) -> Column:
    """The numbers of labels such as RX1 order the rows if they are channels'. Users keep the file's order."""
    kinds = {column.kind, _kind(prefix)}
    kind = next((each for each in ("user", "channel") if each in kinds), "index")
    if kind == "index" and np.any(np.diff(column.values) < 0):
        raise InputError(
            f"the labels '{prefix}…' are out of order, and could number the rows or only name them; head "
            "their column channel to order the rows by them, or user to keep this order"
        )
    return replace(column, name=column.name or prefix, kind=kind)
