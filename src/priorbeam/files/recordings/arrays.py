"""Echoes that were saved as an array. Those in `.npy` and HDF5 are read piece by piece."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex
from priorbeam.files.arrays import array_in, is_text
from priorbeam.files.matrices import matrix_of
from priorbeam.files.recordings.raw import laid_out
from priorbeam.files.recordings.source import Encoding, Request, Segment, Source
from priorbeam.files.tables import read_table
from priorbeam.files.variables import Variables, variables_in
from priorbeam.inference.echoes import Snapshots, snapshots_for


def read_arrays(path: Path, request: Request, variable: str | None) -> list[Source]:
    name = f"{path}:{variable}" if variable else str(path)
    if is_text(path):
        if request.scenario and request.scenario.waveform:
            raise InputError("is a table, and a waveform's echoes have three axes; save them as .npy or .mat")
        shape = request.channels, _symbols(request)
        return [_source(name, matrix_of(read_table(path), "echoes", [shape], name, None), request)]
    variables = request.stack.enter_context(variables_in(path))
    inner = variables.within(variable)
    if channels := _named_channels(inner, request.channels):
        return [_source(f"{name}:{x}", inner.stored(x), request._replace(channels=1)) for x in channels]
    return [_source(name, array_in(variables, variable, "echoes", name), request)]


def _symbols(request: Request) -> int | None:
    """The length of a radar's sequence, if this one array holds all of the receiver's chains.

    Otherwise None, and the array is taken as a stream of samples with no axis of symbols.
    """
    scenario = request.scenario
    whole = scenario and not scenario.passive and request.channels == scenario.reception.chains
    return scenario.length if scenario and whole else None


def _named_channels(variables: Variables, channels: int) -> list[str]:
    """The arrays ch0, ch1, … in the order of their numbers, if there is one for each channel."""
    if channels == 1 or len(variables.names) < channels or variables.named_for("echoes"):
        return []
    found = {
        int(numbered[1]): name
        for name, array in variables.matrices().items()
        if (
            numbered := re.search(r"(?:^|[\W_])(?:ch|chan|channel|rx|ant|antenna)_?(\d+)(?:\.|$)", name, re.I)
        )
        and (array.dtype.kind == "c" or 2 in array.shape)
    }
    return [found[number] for number in sorted(found)] if len(found) == channels else []


def _source(name: str, array: Any, request: Request) -> Source:
    if array.dtype.kind not in "iufc":
        fields = f", and not of {' and '.join(array.dtype.names)}; save I and Q" if array.dtype.names else ""
        raise InputError(f"echoes must be an array of numbers{fields}")
    channels, symbols = request.channels, _symbols(request)
    kind = array.dtype.name if array.dtype.kind == "c" else Encoding.of(array.dtype.str).name
    if request.layout and array.size > channels > 1 and array.size in array.shape and array.dtype.kind == "c":
        stream = _source(name, array, request._replace(channels=1))
        return replace(laid_out(stream, request, request.layout), sample_type=kind)
    snapshots = (
        snapshots_for(request.scenario, array)
        if request.scenario and symbols
        else Snapshots(array, channels, None)
    )
    if not symbols and snapshots.count == channels > 1:
        warn(f"{name} is square, and is read with a row for each receiver and a column for each snapshot")
    length = request.scenario._span if request.scenario and symbols else 1

    def read(start: int, count: int) -> Complex:
        first, skipped = divmod(start, length)
        piece = snapshots.read(first, -(-(skipped + count) // length), request.strict)
        return np.swapaxes(piece, 1, 2).reshape(channels, -1)[:, skipped : skipped + count]

    return Source(name, channels, [Segment(0, snapshots.count * length, read)], sample_type=kind)
