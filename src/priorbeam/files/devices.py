"""The files that phase shifters' tools read. None of these formats has been tried on a device."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from priorbeam._types import Complex, Index
from priorbeam.files.disk import replacing
from priorbeam.files.records import VERSIONS
from priorbeam.files.tables import write_table


class Settings(NamedTuple):
    """What one array is told."""

    values: Complex
    """Weights, or a device's phase codes: (channels, symbols), with chains between them if fully wired."""
    ports: Index
    """The device's number for each channel, from 1."""


def _write_rows(
    path: Path, ends: dict[str, Settings], names: tuple[str, ...], row: Callable[..., tuple]
) -> None:
    """`row` gives the columns in `names`, from a symbol's index, a port and a value."""
    chained = any(each.values.ndim > 2 for each in ends.values())
    rows = [
        (end, *row(n, int(ports[k]), value), *(c + 1 for c in chain or [0] * chained), VERSIONS["table"])
        for end, (values, ports) in ends.items()
        for (n, *chain, k), value in np.ndenumerate(values.T)
    ]
    write_table(path, ("end", *names, *["chain"] * chained, "format_version"), rows)


def _write_csv(path: Path, ends: dict[str, Settings]) -> None:
    def row(n: int, port: int, w: complex) -> tuple:
        return n + 1, port, float(abs(w)), float(np.round(np.degrees(np.angle(w)), 9) % 360)

    _write_rows(path, ends, ("symbol", "element", "amplitude", "phase_deg"), row)


def _write_adar1000(path: Path, ends: dict[str, Settings]) -> None:
    """The arguments of `save_tx_beam` or `save_rx_beam` for each element, at full gain."""
    names = "state", "element", "attenuator", "gain", "phase_deg", "phase_code"
    _write_rows(path, ends, names, lambda n, port, code: (n, port, 0, 127, float(code * 2.8125), int(code)))


def _write_ti(path: Path, ends: dict[str, Settings]) -> None:
    """TX1 to TX3 are on chip 0, and so on. Codes are unshifted, as in mmWave Studio's JSON.

    Bit 0 of miscCtl enables the phases of each chirp. Studio's files hold that number as text.
    """
    codes, ports = ends["transmit"]
    everyone, devices = np.zeros((12, codes.shape[1]), int), []
    everyone[ports - 1] = codes
    for chip in np.unique((ports - 1) // 3).tolist():
        chirps = [
            {"chirpStartIdx": n, "chirpEndIdx": n}
            | {f"tx{k}PhaseShift": code for k, code in enumerate(three)}
            for n, three in enumerate(everyone[3 * chip : 3 * chip + 3].T.tolist())
        ]
        shifts = [{"rlRfPhaseShiftCfg_t": chirp} for chirp in chirps]
        config = {"rlRfMiscConf_t": {"miscCtl": "1"}, "rlRfPhaseShiftCfgs": shifts}
        devices.append({"mmWaveDeviceId": chip, "rfConfig": config})
    with replacing(path) as file:
        file.write(
            json.dumps({"format_version": VERSIONS["table"], "mmWaveDevices": devices}, indent=2).encode()
        )


@dataclass(frozen=True)
class Device:
    name: str
    write: Callable[[Path, dict[str, Settings]], None]
    suffix: str = ".csv"
    levels: int = 0
    """Of phase, or 0 for any weight at all."""
    most_symbols: float = np.inf
    most_ports: float = np.inf
    receives: bool = True
    amplitude_limit: str = ""


DEVICES = {
    "csv": Device("a table", _write_csv),
    "adar1000": Device(
        "the ADAR1000",
        _write_adar1000,
        ".csv",
        128,
        121,
        amplitude_limit="has no verified curve from gain code to amplitude",
    ),
    "ti": Device(
        "a TI cascade", _write_ti, ".json", 64, 512, 12, False, "sets only phases from chirp to chirp"
    ),
}
