"""Phase-shifter settings for a design. None of these formats has been tried on a device."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, warn
from priorbeam._types import Complex, Index, Real
from priorbeam.files.arrays import is_text, locate, read_array
from priorbeam.files.columns import from_parts, named_parts
from priorbeam.files.disk import PathLike, about, check_output, replacing
from priorbeam.files.records import FORMAT_VERSION
from priorbeam.files.tables import read_table, write_table
from priorbeam.metrics.information import information, prepare
from priorbeam.model.reduced import Belief, Reduced
from priorbeam.synthesis.result import Design, fit_matrix, point_of, sequence_for


@dataclass(frozen=True)
class _Device:
    name: str
    levels: int
    most_symbols: int
    most_channels: float
    amplitude_limit: str


_DEVICES = {
    "adar1000": _Device(
        "the ADAR1000", 128, 121, np.inf, "has no verified curve from gain code to amplitude"
    ),
    "ti": _Device("a TI cascade", 64, 512, 12, "sets only phases from chirp to chirp"),
}
FORMATS = ("csv", *_DEVICES)
ENDS = ("transmit", "receive")


def export(
    path: PathLike,
    design: Design,
    format: str = "csv",
    *,
    calibration: Any = None,
    sign: int = 1,
    end: str | None = None,
) -> float | None:
    """Write settings as `csv`, `adar1000` (CSV) or `ti` (JSON), for one `end` or for all that the design has.

    A channel is taken to apply calibration · amplitude · exp(sign · j · phase), where `calibration` holds
    each channel's measured complex gain. Returns the share of the worst γ lost to the device's limits, or
    None if the design came without a scenario.
    """
    format = choice("format", format, FORMATS)
    path = check_output(path, (".json",) if format == "ti" else (".csv",))
    if sign not in (1, -1):
        raise InputError(f"sign must be 1 or -1, not {sign!r}")
    weights = _weights(design)
    ends = list(weights) if end is None else [choice("end", end, ENDS)]
    if ends[-1] not in weights:
        raise InputError("the design has no combiner, so there is no receive end to export")
    if format == "ti" and "receive" in ends:
        raise InputError(
            "TI's chips have no receive phase shifters to play a combiner; export the transmit end alone"
        )
    if calibration is not None and len(ends) > 1:
        raise InputError(
            "a calibration belongs to one array; export the transmit and the receive end in turn"
        )

    settings, played = {}, dict(weights)
    for name in ends:
        gains = _gains(calibration, len(weights[name]))
        wanted = weights[name] / gains
        settings[name] = wanted if sign == 1 else wanted.conj()
        if format in _DEVICES:
            device = _DEVICES[format]
            _check_limits(device, weights[name])
            settings[name] = (
                np.round(np.angle(settings[name]) * device.levels / (2 * np.pi)).astype(int) % device.levels
            )
            played[name] = np.exp(sign * 2j * np.pi * settings[name] / device.levels) * gains
            played[name] *= np.linalg.norm(weights[name], axis=0) / np.linalg.norm(gains)
    loss = _report_loss(design, weights, played)
    {"csv": _write_csv, "adar1000": _write_adar1000, "ti": _write_ti}[format](path, settings)
    return loss


def _weights(design: Design) -> dict[str, Complex]:
    if not isinstance(design, Design):
        raise InputError(f"export takes a path and then a Design, not {type(design).__name__}")
    given = (
        (design.precoder, design.combiner)
        if design.scenario is None
        else sequence_for(design.scenario, design)
    )
    weights = {}
    for end, name, matrix in zip(ENDS, ("precoder", "combiner"), given, strict=True):
        if matrix is not None:
            rows, columns = (*np.shape(matrix), 1, 1)[:2]
            weights[end] = fit_matrix(name, matrix, max(rows, 1), max(columns, 1), "elements × symbols")
    return weights


def _gains(calibration: Any, channels: int) -> Complex:
    if calibration is None:
        return np.ones((channels, 1))
    gains = fit_matrix("calibration", calibration, channels, 1, "one complex gain for each channel")
    if np.abs(gains).min() <= 1e-6 * np.abs(gains).max():
        raise InputError(
            f"calibration: channel {np.argmin(np.abs(gains)) + 1} has no gain; give complex gains"
        )
    return gains


def _check_limits(device: _Device, weights: Complex) -> None:
    channels, symbols = weights.shape
    if symbols > device.most_symbols:
        raise InputError(
            f"{device.name} stores {device.most_symbols} settings, and the design has {symbols} symbols"
        )
    if channels > device.most_channels:
        raise InputError(
            f"{device.name} has {device.most_channels} transmitters, and the design has {channels}"
        )
    if np.ptp(np.abs(weights)) >= 1e-3 * np.abs(weights).max():
        raise InputError(
            f"the design has unequal amplitudes, and {device.name} {device.amplitude_limit}; "
            'design with control = "phase-only", or use the csv format'
        )


def _report_loss(design: Design, weights: dict[str, Complex], played: dict[str, Complex]) -> float | None:
    loss = None
    if design.scenario is not None:
        data = prepare(Belief.initial(Reduced(design.scenario)))
        before, after = (
            information(data, point_of(w["transmit"], w.get("receive"))).min() for w in (weights, played)
        )
        loss = float(1 - after / before)
    ideal, actual = (np.concatenate([w.ravel() for w in ends.values()]) for ends in (weights, played))
    if np.abs(actual - ideal).max() > 1e-6 * np.abs(ideal).max():
        error = np.degrees(np.sqrt(np.mean(np.angle(actual * ideal.conj()) ** 2)))
        fidelity = np.abs(np.vdot(ideal, actual)) / np.vdot(ideal, ideal).real
        cost = (
            f"{-20 * np.log10(fidelity):.2g} dB of beam gain"
            if loss is None
            else f"{loss:.3%} of the worst information"
        )
        uneven = " and cannot correct the calibration's gains" * bool(
            np.abs(np.abs(actual) - np.abs(ideal)).max() > 1e-3
        )
        warn(f"the device rounds phases to its grid by {error:.2g}° rms{uneven}: a loss of {cost}")
    return loss


def _write_csv(path: Path, settings: dict[str, Complex]) -> None:
    rows = [
        (end, n + 1, k + 1, float(abs(w)), float(np.round(np.degrees(np.angle(w)), 9) % 360), FORMAT_VERSION)
        for end, weights in settings.items()
        for (n, k), w in np.ndenumerate(weights.T)
    ]
    write_table(path, ("end", "symbol", "element", "amplitude", "phase_deg", "format_version"), rows)


def _write_adar1000(path: Path, settings: dict[str, Index]) -> None:
    """The arguments of `save_tx_beam` or `save_rx_beam` for each element, at full gain."""
    rows = [
        (end, n, k + 1, 0, 127, float(code * 2.8125), int(code), FORMAT_VERSION)
        for end, codes in settings.items()
        for (n, k), code in np.ndenumerate(codes.T)
    ]
    write_table(
        path,
        ("end", "state", "element", "attenuator", "gain", "phase_deg", "phase_code", "format_version"),
        rows,
    )


def _write_ti(path: Path, settings: dict[str, Index]) -> None:
    """Channel k is transmitter k mod 3 of chip k div 3. Codes are unshifted, as in mmWave Studio's JSON."""
    codes, devices = settings["transmit"], []
    for chip, own in enumerate(np.pad(codes, ((0, -len(codes) % 3), (0, 0))).reshape(-1, 3, codes.shape[1])):
        chirps = [
            {"chirpStartIdx": n, "chirpEndIdx": n}
            | {f"tx{k}PhaseShift": int(code) for k, code in enumerate(three)}
            for n, three in enumerate(own.T)
        ]
        shifts = [{"rlRfPhaseShiftCfg_t": chirp} for chirp in chirps]
        devices.append({"mmWaveDeviceId": chip, "rfConfig": {"rlRfPhaseShiftCfgs": shifts}})
    with replacing(path) as file:
        file.write(
            json.dumps({"format_version": FORMAT_VERSION, "mmWaveDevices": devices}, indent=2).encode()
        )


def load_calibration(path: PathLike) -> Complex:
    """Complex gains, or a table with a header: phase_deg, with gain_db and channel if wanted."""
    if not is_text(locate(path)[0]):
        gains = read_array(path, "calibration")
        if not np.iscomplexobj(gains):
            raise InputError(f"{path}: real numbers could be gains or phases; save complex gains")
        return gains
    with about(path):
        table = read_table(Path(path))
        values, header = table.complete(), table.header or []
        for k, name in enumerate(header):
            if name in ("channel", "element", "antenna"):
                values = np.delete(values[np.argsort(values[:, k].real, kind="stable")], k, axis=1)
                header = header[:k] + header[k + 1 :]
                break
        if np.iscomplexobj(values):
            return values
        parts: dict[str, Real] = named_parts(header, values)
        if len(parts) == 1 and parts.keys() <= {"degrees", "radians"}:
            parts["modulus"] = np.ones((len(values), 1))
        paired = from_parts(parts)
        if paired is None:
            raise InputError(
                "could hold gains or phases; add a header such as phase_deg or re,im, or write 1+2i"
            )
        return paired
