"""What a `.cfg` file says of a board's chirps, antennas and stream of samples, as a scenario's keys.

The firmware converts each figure to a whole number of the chip's steps, and drops the fraction. So do we.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, about, quietly, warn
from priorbeam._types import Complex
from priorbeam.files.mmwave.commands import Commands, read_commands
from priorbeam.files.mmwave.corrections import calibration_keys, channel_gains
from priorbeam.model.scenario import Scenario

_BY_HAND = "give the waveform's keys by hand"


class Profile(NamedTuple):
    """The numbers of a `profileCfg` line, after that of the profile itself."""

    start_ghz: float
    idle_us: float
    adc_start_us: float
    ramp_end_us: float
    backoffs: float
    """A byte for each transmitter, in dB."""
    phase_shifts: float
    """A byte for each transmitter, whose top six bits count steps of 5.625°."""
    slope_mhz_per_us: float
    transmit_start_us: float
    samples: float
    rate_ksps: float
    first_filter: float
    second_filter: float
    receive_gain: float

    @property
    def slope_hz_per_s(self) -> float:
        """The slope that is sent. Its step is 48.3 kHz/µs at 77 GHz, and 36.2 kHz/µs at 60 GHz."""
        scale = 3.6 if self.start_ghz > 70 else 2.7
        steps = int(self.slope_mhz_per_us * 2**26 / (scale * 1e3 * 900))
        return steps * scale * 1e3 * 900 / 2**26 * 1e12


class Board(NamedTuple):
    path: Path
    keys: dict[str, Any]
    """For the top of a scenario."""
    waveform: dict[str, Any]
    transmitters: list[int]
    """Those that the chirps use, from 0, in the order of their first chirps."""
    turns: list[int]
    """The transmitter of each chirp of a loop. It is empty if any chirp is coded, or uses several."""
    receivers: int | None
    gains: Complex
    """Of each virtual channel, (transmitters, receivers)."""
    alike: bool
    """Whether the profile gives every transmitter in use the same power and phase."""

    def applied_to(self, scenario: Scenario) -> Scenario:
        """The scenario with the board's turns and calibrations, unless it states its own."""
        transmitter = scenario.ends[0]
        size, receivers = (array.size for array in scenario.manifolds)
        if self.receivers not in (None, receivers):
            raise InputError(f"it enables {self.receivers} receivers, and the scenario has {receivers}")
        channel_of = self._channels(size)
        corrected = bool(np.any(self.gains != self.gains[0, 0]))
        takes_turns = bool(self.turns) and not transmitter.turns
        if not channel_of and (corrected or takes_turns):
            raise InputError(
                f"its chirps use {len(self.transmitters)} transmitters, and the scenario has {size}"
            )
        if transmitter.turns and not self.turns:
            warn(
                f"{self.path}: its chirps are coded, or use several transmitters at once, so they are not "
                "the scenario's turns; remove those, and give the precoder as a design"
            )
        if self.turns and not self.alike and transmitter.calibration is None:
            warn(
                f"{self.path}: its profileCfg gives the transmitters different phase shifts or power "
                "back-offs, which are left out; give the transmitter a calibration"
            )
        keys = {}
        if corrected:
            if self.gains.shape[1] != receivers:
                raise InputError("its corrections need a channelCfg line to say which receivers are enabled")
            keys = calibration_keys(
                scenario, self.gains, [channel_of[k] for k in self.transmitters], self.path
            )
        if takes_turns:
            turns = [channel_of[k] + 1 for k in self.turns]
            keys["transmitter"] = keys.get("transmitter", transmitter).replace(turns=turns)
        with quietly():  # the scenario has given its warnings once
            return scenario.replace(**keys) if keys else scenario

    def _channels(self, size: int) -> dict[int, int]:
        """The scenario's channel for each transmitter in use, or nothing if it has too few.

        A scenario lists either the transmitters that the chirps use, or all up to the last of them.
        """
        if size == len(self.transmitters):
            return {number: k for k, number in enumerate(sorted(self.transmitters))}
        return {number: number for number in self.transmitters} if size > max(self.transmitters) else {}


def read_board(path: Path) -> Board:
    with about(path):
        commands = read_commands(path)
        last = {name: lines[-1] for name, lines in commands.items()}
        _check_mode(last)
        first, final, loops = map(int, last["frameCfg"][:3])
        if not 0 <= first <= final < 512 or loops < 1:
            raise InputError("frameCfg needs its first chirp, its last one and 1 or more loops")
        chirps = [_chirp(commands, number) for number in range(first, final + 1)]
        profile = _shared_profile(commands, chirps)
        sending = [_bits(chirp[7]) for chirp in chirps]
        transmitters = list(dict.fromkeys(number for each in sending for number in each))
        receivers, enabled = map(_bits, last.get("channelCfg", [15, 15])[:2])
        if not transmitters or not receivers:
            raise InputError("its chirps use no transmitter, or channelCfg enables no receiver")
        if not set(transmitters) <= set(enabled):
            raise InputError("a chirp uses a transmitter that channelCfg does not enable")
        take_turns = all(len(each) == 1 for each in sending) and not _is_coded(commands, first, final)
        settings = {(_byte(profile.backoffs, k), _byte(profile.phase_shifts, k) >> 2) for k in transmitters}
        keys, waveform = _timing(profile, last["frameCfg"], len(chirps) * loops)
        if _is_q_first(last, path):
            waveform["q_first"] = True
        if bias := last.get("compRangeBiasAndRxChanPhase", [0])[0]:
            waveform["range_offset_m"] = bias
        return Board(
            path,
            keys,
            waveform,
            transmitters,
            turns=[each[0] for each in sending] if take_turns else [],
            receivers=len(receivers) if "channelCfg" in last else None,
            gains=channel_gains(commands, transmitters, receivers, path),
            alike=len(settings) == 1,
        )


def _bits(mask: float) -> list[int]:
    """The antennas that a mask enables. No chip has more than four of a kind."""
    return [k for k in range(4) if int(mask) >> k & 1]


def _byte(word: float, number: int) -> int:
    return int(word) >> 8 * number & 0xFF


def _buffer(last: dict[str, list[float]]) -> list[float]:
    """The ADC buffer's format, swap of I and Q, interleaving, and chirps in a packet.

    The lvds_stream firmware takes them from `testFmkCfg`, and does not know `adcbufCfg`.
    """
    command = "testFmkCfg" if last.keys() & {"testFmkCfg", "setProfileCfg"} else "adcbufCfg"
    return last.get(command, [0, 0, 0, 1])[:4]


def _check_mode(last: dict[str, list[float]]) -> None:
    if last.get("dfeDataOutputMode", [1])[0] != 1:
        raise InputError(f"has advanced frames or chirps, or a continuous wave; {_BY_HAND}")
    if missing := [name for name in ("profileCfg", "chirpCfg", "frameCfg") if name not in last]:
        raise InputError(f"has no {missing[0]} line; give the .cfg file that was sent to the board")
    if last.get("adcCfg", [2, 1])[1] not in (1, 2) or _buffer(last)[0]:
        raise InputError(
            "asks for real samples, and priorbeam needs complex ones; if the chip can give those, use "
            "adcCfg 2 1 and a buffer format of 0"
        )
    if any(last.get("channelCfg", [])[2:3]):
        raise InputError(f"is for a cascade of chips, whose chirps it does not state in full; {_BY_HAND}")


def _chirp(commands: Commands, number: int) -> list[float]:
    for line in commands["chirpCfg"][::-1]:
        if line[0] <= number <= line[1]:
            return line
    raise InputError(f"frameCfg uses chirp {number}, which no chirpCfg line describes")


def _shared_profile(commands: Commands, chirps: list[list[float]]) -> Profile:
    profiles = {line[0]: Profile(*line[1:14]) for line in commands["profileCfg"]}
    profile, *others = {profiles.get(chirp[2]) for chirp in chirps}
    if profile is None or others or any(any(chirp[3:7]) for chirp in chirps):
        raise InputError(f"its chirps must share one profileCfg, with no variations; {_BY_HAND}")
    return profile


def _is_coded(commands: Commands, first: int, final: int) -> bool:
    """Whether binary phase modulation inverts a transmitter in any of these chirps."""
    inverted = (line[:2] for line in commands.get("bpmCfgAdvanced", []) if line[2])
    return bool(commands.get("bpmCfg", [[0]])[-1][0]) or any(a <= final and first <= b for a, b in inverted)


def _seconds(microseconds: float) -> float:
    """A time in the chip's steps of 10 ns, which the firmware counts in single precision."""
    return int(np.float32(microseconds) * np.float32(1000) / np.float32(10)) / 1e8


def _timing(profile: Profile, frame: list[float], symbols: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of the scenario and of its waveform. The carrier is the frequency at the middle sample."""
    samples, rate_hz = int(profile.samples), 1e3 * int(profile.rate_ksps)
    middle_s = _seconds(profile.adc_start_us) + samples / 2 / (rate_hz or 1)
    period_ms = frame[5 if len(frame) > 7 else 4]  # the AWR294x's firmware puts a number of samples before it
    keys = {
        "symbols": symbols,
        "carrier_hz": profile.start_ghz * 1e9 + profile.slope_hz_per_s * middle_s,
        "symbol_period_s": _seconds(profile.idle_us) + _seconds(profile.ramp_end_us),
    }
    waveform = {
        "kind": "fmcw",
        "samples": samples,
        "sample_rate_hz": rate_hz,
        "slope_hz_per_s": profile.slope_hz_per_s,
        "frame_period_s": period_ms * 1e-3,
    }
    return keys, waveform


def _is_q_first(last: dict[str, list[float]], path: Path) -> bool:
    """Whether the stream has Q before I, with a warning if it holds more than the chirps, one by one.

    A header before each chirp needs no warning, since a capture shows it.
    """
    _, swapped, _, chirps_in_packet = _buffer(last)
    command = "setProfileCfg" if "setProfileCfg" in last else "lvdsStreamCfg"
    _, contents, has_user_data = last.get(command, [0, 0, 0])[:3]
    if contents > 1 or (contents and has_user_data):
        warn(
            f"{path}: its {command} streams other data among the samples, and a capture that holds them "
            "cannot be read; stream the ADC's samples alone"
        )
    if contents and chirps_in_packet != 1:
        warn(
            f"{path}: its ADC buffer may hold several chirps in a packet, and a capture is read as if it "
            "held one; set the chirp threshold, the last number of adcbufCfg or testFmkCfg, to 1"
        )
    return bool(swapped)
