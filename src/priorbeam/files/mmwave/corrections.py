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
_SAME_BOARD = np.radians(20)
"""Two calibrations of one board agree to this in every channel. Those of two boards seldom do."""
_NEUTRALISE = "set each pair of compRangeBiasAndRxChanPhase to 1 0, and each number of any antPhaseRot to 1"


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
    if np.ptp(signs) and abs(np.sum(table * signs)) < abs(np.sum(table)) + _NEGLIGIBLE:
        warn(
            f"{path}: compRangeBiasAndRxChanPhase is used in place of antPhaseRot, but seems to lack its "
            "inversions; negate its pairs for the inverted channels, or remove the line that is wrong"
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
    trusted = True
    for name, array, own in zip(("transmitter", "receiver"), scenario.ends, (outward, back), strict=True):
        if array.calibration is not None:
            used = channels if name == "transmitter" else range(len(own))
            trusted &= _check_stated(name, as_complex(array.calibration), own, list(used), path)
        elif not _is_neutral(own):
            keys[name] = array.replace(calibration=own)
    if trusted and scenario.virtual_calibration is None and not _is_neutral(remainder):
        keys["virtual_calibration"] = remainder.ravel()
    return keys


def _is_neutral(gains: Complex) -> bool:
    return bool(np.abs(gains - 1).max() < _NEGLIGIBLE)


def _check_stated(name: str, stated: Complex, boards: Complex, used: list[int], path: Path) -> bool:
    """Whether an array's own calibration agrees with the file's gains, as it does if both are of one board.

    It warns if they disagree, and if both invert channels, since a user may expect those to cancel.
    """
    if _is_neutral(boards):
        return True
    ratios = (stated / boards)[used]
    opposed = np.array(used)[(ratios / ratios[0]).real < 0]
    agree = np.abs(np.angle(ratios / ratios[0])).max() < _SAME_BOARD
    if not agree:
        whether = f" on whether to invert {listed(opposed)}" if opposed.size else ""
        warn(
            f"{name}: its calibration and the corrections in {path} disagree{whether}, so the file's are "
            "left out for this array and for the pairs of antennas. A calibration must be measured on this "
            f"board's raw samples; if it was, {_NEUTRALISE}"
        )
    elif np.any(boards[used].real < 0):
        warn(
            f"{name}: its calibration inverts the same channels as {path} does. It takes the file's place, "
            f"so nothing is inverted twice; to avoid this warning, remove the calibration, or {_NEUTRALISE}"
        )
    return bool(agree)
