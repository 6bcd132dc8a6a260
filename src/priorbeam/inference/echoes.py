"""A user's echoes, as an array or a recording, checked against the shape that the scenario expects."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.model.matrices import finite, fit_matrix, numbers
from priorbeam.model.scenario import Scenario

_PIECE = 2**20
"""Samples that are handled at once."""


class Pieces:
    """A recording that is read piece by piece."""

    def pieces(self, chains: int) -> Iterable[Complex]:
        """Successive samples, each piece (chains, samples)."""
        raise NotImplementedError


def snapshots_in(scenario: Scenario, echoes: Any) -> Iterable[Complex]:
    """Pieces of shape (snapshots, chains, symbols)."""
    chains, symbols = scenario.reception.chains, scenario.length
    if isinstance(echoes, Pieces):
        left = np.zeros((chains, 0), complex)
        for piece in echoes.pieces(chains):
            piece = np.hstack([left, piece]) if left.size else piece
            piece, left = np.hsplit(piece, [piece.shape[1] // symbols * symbols])
            yield finite("echoes", piece).reshape(chains, -1, symbols).swapaxes(0, 1)
        if left.size:
            raise InputError(
                f"the recording ends {left.shape[1]} samples into a sequence of {symbols} symbols"
            )
        return
    array = numbers("echoes", echoes)
    rows = "receivers" if chains == scenario.reception.elements else "chains"
    if scenario.passive and array.ndim == 2:
        if len(array) != chains and array.shape[1] != chains:
            shape = " × ".join(map(str, array.shape))
            raise InputError(f"echoes must be {chains} × S (receivers × snapshots), not {shape}")
        array = (array if len(array) == chains else array.T)[:, None]
    elif chains == 1 and array.ndim == 2 and len(array) == symbols:
        array = array[None]
    paired = array.dtype.kind != "c" and array.shape[-1:] == (2,)
    if array.ndim == 3 and array.shape[:2] == (chains, symbols) and array.size and not paired:
        step = max(1, _PIECE // (chains * symbols))
        for start in range(0, array.shape[2], step):
            yield finite("echoes", array[..., start : start + step]).transpose(2, 0, 1)
    else:
        meaning = f"{rows} × symbols, or that × snapshots" if chains > 1 else "one output for each symbol"
        yield fit_matrix("echoes", echoes, chains, symbols, meaning)[None]
