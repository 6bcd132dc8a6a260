"""A `.cfg` file's corrections of the virtual channels, as a scenario's calibrations.

The firmware multiplies the samples of transmitter t and receiver r by a correction c[t, r], so that channel's
gain is 1 / c[t, r]. Designs need a gain for each antenna. The gains are therefore split into a factor for the
transmitter, one for the receiver, and a remainder for each pair, which is divided out of the echoes.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex
from priorbeam.files.mmwave.commands import Commands
from priorbeam.inference.radio.monitor import listed
from priorbeam.model.scenario import Scenario
from priorbeam.model.validation import as_complex

_RECEIVERS = 4
"""The table has this many entries for each transmitter, whichever are enabled."""
_NEGLIGIBLE = 1e-3
"""A gain this near 1 is left out. It is 0.06° or 0.01 dB, and above the rounding of the table's digits."""


def channel_gains(commands: Commands, transmitters: list[int], receivers: list[int], path: Path) -> Complex:
    """The gain of each virtual channel, (transmitters, receivers).

    Antennas are numbered from 0 as on the board, and `transmitters` are in the order of their chirps. The
    table of `compRangeBiasAndRxChanPhase` follows the board's numbers, and `antPhaseRot` follows the chirps.
    """
    table = _table(commands, transmitters, receivers, path)
    if "antPhaseRot" not in commands:
        return 1 / table
    signs = np.array(commands["antPhaseRot"][-1][: table.size])
    if signs.size < table.size or np.any(np.abs(signs) != 1):
        raise InputError(f"antPhaseRot needs 1 or -1 for each of the {table.size} virtual channels")
    signs = signs.reshape(table.shape)
    if np.abs(np.angle(table)).max() < _NEGLIGIBLE:
        return signs / table
    # A measured table holds the inversions already, so TI's firmware lets antPhaseRot cancel beside one.
    if abs(np.sum(table * signs)) < abs(np.sum(table)):
        warn(
            f"{path}: compRangeBiasAndRxChanPhase is used in place of antPhaseRot, but seems to lack its "
            "inversions; multiply them into it, or remove the line that is wrong"
        )
    return 1 / table


def _table(commands: Commands, transmitters: list[int], receivers: list[int], path: Path) -> Complex:
    neutral = np.ones((len(transmitters), len(receivers)), complex)
    parts = np.array(commands.get("compRangeBiasAndRxChanPhase", [[0.0]])[-1][1:])
    if not parts.size:
        return neutral
    rows, spare = divmod(parts.size, 2 * _RECEIVERS)
    if not spare and rows > max(transmitters):
        table = parts.view(complex).reshape(rows, _RECEIVERS)[np.ix_(transmitters, receivers)]
        if np.abs(table).min() > 1e-3 * np.abs(table).max():
            return table
    warn(
        f"{path}: compRangeBiasAndRxChanPhase needs a real and an imaginary part, not both 0, for each of "
        f"{_RECEIVERS} receivers under each of {max(transmitters) + 1} transmitters, so its corrections "
        "of the channels are left out; measure them again"
    )
    return neutral


def factors(gains: Complex) -> tuple[Complex, Complex, Complex]:
    """The transmitters' factors, the receivers' and the remainder, whose product is `gains` up to a constant.

    The moduli are fitted in decibels, and the phases by the leading singular vectors of their phasors.
    """
    levels = np.log(np.abs(gains))
    levels -= levels.mean()
    left, _, right = np.linalg.svd(gains / np.abs(gains))
    outward = np.exp(levels.mean(axis=1) + 1j * (np.angle(left[:, 0]) - np.angle(left[0, 0])))
    back = np.exp(levels.mean(axis=0) + 1j * (np.angle(right[0]) - np.angle(right[0, 0])))
    remainder = gains / np.outer(outward, back)
    common = np.exp(np.log(np.abs(remainder)).mean() + 1j * np.angle(remainder.sum()))
    return outward, back, remainder / common


def calibration_keys(
    scenario: Scenario, gains: Complex, channels: Sequence[int], path: Path
) -> dict[str, Any]:
    """The scenario's keys that these gains change. `channels` is the scenario's transmitter for each row.

    A calibration that the scenario states was measured on the raw samples, so it takes the file's place.
    """
    outward = np.ones(scenario.manifolds[0].size, complex)
    remainder = np.ones((len(outward), gains.shape[1]), complex)
    outward[channels], back, remainder[channels] = factors(gains)
    keys: dict[str, Any] = {}
    for name, array, own in zip(("transmitter", "receiver"), scenario.ends, (outward, back), strict=True):
        if _is_neutral(own):
            continue
        if array.calibration is None:
            keys[name] = array.replace(calibration=own)
        else:
            warn(_both_correct(name, as_complex(array.calibration), own, path))
    if scenario.virtual_calibration is None and not _is_neutral(remainder):
        keys["virtual_calibration"] = remainder.ravel()
    return keys


def _is_neutral(gains: Complex) -> bool:
    return bool(np.abs(gains - 1).max() < _NEGLIGIBLE)


def _both_correct(name: str, stated: Complex, boards: Complex, path: Path) -> str:
    """The warning for an array that has a calibration of its own beside the file's."""
    ratios = stated / boards
    opposed = np.flatnonzero((ratios / ratios[0]).real < 0)
    if opposed.size:
        return (
            f"{name}: its calibration is used in place of the corrections in {path}, and the two disagree "
            f"on whether to invert {listed(opposed)}; a calibration must hold the board's own inversions, so "
            "calibrate again, or remove it"
        )
    return (
        f"{name}: both its calibration and {path} correct or invert its channels. The calibration is used "
        "alone, so that nothing is inverted twice; remove one of them to say which you mean"
    )
