"""The fast path for large tables: NumPy parses the lines that hold nothing but numbers.

The first and last lines, and any block that is not plain, are left to `tables.py`, which also finds the
header and reports faults. Both give the same values.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from priorbeam._types import Complex
from priorbeam.files.cells import Lines, delimiter_of
from priorbeam.files.columns import Column

_MARGIN = 200
"""Lines at each end that may hold a title, a header or totals."""
_BLOCK = 5000
"""Lines that NumPy parses at once. One odd cell sends only these the slow way."""
_WIDE = 100_000
"""The characters in a line, past which it holds a channel's samples and no table of named columns."""
_NUMERIC = str.maketrans("", "", '0123456789eE+-.,;|ij()" \t\n')


class Block(NamedTuple):
    line: int
    """The number of its first line."""
    values: Complex


def _parsed(lines: Sequence[str], delimiter: str, decimal_commas: bool) -> Complex | None:
    """(rows, columns), or None unless every cell is a finite number."""
    text = "\n".join(lines).replace(f"{delimiter}\n", "\n").removesuffix(delimiter)
    if not text.strip() or text.translate(_NUMERIC) or (decimal_commas and "." in text):
        return None
    text = (text.replace(",", ".") if decimal_commas else text).replace("i", "j")
    try:
        values = np.loadtxt(
            text.split("\n"),
            complex if "j" in text else float,
            delimiter=None if delimiter == " " else delimiter,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def without_blocks(lines: list[str]) -> tuple[Lines, list[Block]]:
    """The numbered lines that remain once blocks of plain numbers are parsed, and those blocks."""
    end = len(lines) - _MARGIN
    if end < 2 * _MARGIN:
        return list(enumerate(lines, 1)), []
    last = [(n, line) for n, line in enumerate(lines[end:], end + 1) if re.match(r"[^#%!]*\d", line)]
    delimiter = delimiter_of(last)
    decimal_commas = delimiter != "," and any("," in line for _, line in last)
    others, blocks = list(enumerate(lines[:_MARGIN], 1)), []
    for start in range(_MARGIN, end, _BLOCK):
        block = lines[start : min(start + _BLOCK, end)]
        if (values := _parsed(block, delimiter, decimal_commas)) is None:
            others += enumerate(block, start + 1)
        else:
            blocks.append(Block(start + 1, values))
    return [*others, *enumerate(lines[end:], end + 1)], blocks


def merged(lines: list[int], columns: list[Complex], blocks: list[Block]) -> list[Complex]:
    """Put the blocks between the rows of these lines. A real column stays real."""
    order = np.concatenate([lines, *(np.full(len(each.values), each.line) for each in blocks)])
    order = np.argsort(order, kind="stable")
    whole = []
    for k, column in enumerate(columns):
        values = np.concatenate([column, *(each.values[:, k] for each in blocks)])[order]
        whole.append(values if np.iscomplexobj(column) or values.imag.any() else values.real)
    return whole


def wide_table(lines: list[str]) -> list[Column]:
    """A few very long rows as a first column and a matrix of the rest. Any other table gives no columns."""
    if max(map(len, lines[:_MARGIN])) < _WIDE:
        return []
    rows = [line for line in lines if line.strip() and not line.startswith(("#", "%"))]
    if len(rows) < 2:
        return []
    delimiter = delimiter_of([(1, rows[-1][:1000])])
    if re.match(r"\W?0\W1\W2\W3\W4\W5\W6\W7\W8\W9\W10\W", rows[0]):
        rows = rows[1:]  # the header that a data frame gets by default
    values = _parsed(rows, delimiter, delimiter == ";" and "," in rows[-1])
    if values is None or values.shape[1] < 2:
        return []
    return [
        Column("", values[:, 0] if values[:, 0].imag.any() else values[:, 0].real),
        Column("", values[:, 1:]),
    ]
