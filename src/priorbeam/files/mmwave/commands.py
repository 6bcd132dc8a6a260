"""The lines of a `.cfg` file. Each is kept to be obeyed, is known to be harmless, or is warned of.

A line is a command and its arguments, and a later line overrides an earlier one.
"""

import re
from pathlib import Path

from priorbeam._errors import InputError, warn
from priorbeam.files.disk import read_text

Commands = dict[str, list[list[float]]]
"""For each command that is obeyed, the numbers of each of its lines."""

_FRONT_END = {
    "dfeDataOutputMode": 1,
    "channelCfg": 2,
    "adcCfg": 2,
    "profileCfg": 14,
    "chirpCfg": 8,
    "frameCfg": 5,
}
"""The commands that set up the chirps, with the least count of numbers that each has. `flushCfg` clears
them."""
_OBEYED = _FRONT_END | {
    "adcbufCfg": 4,
    "testFmkCfg": 4,
    "setProfileCfg": 3,
    "lvdsStreamCfg": 4,
    "bpmCfg": 4,
    "bpmCfgAdvanced": 3,
    "compRangeBiasAndRxChanPhase": 1,
    "antPhaseRot": 1,
}
_FOR_A_SUBFRAME = {"adcbufCfg": 5, "lvdsStreamCfg": 4, "bpmCfg": 4}
"""With so many numbers, these begin with a subframe, or with -1 for all. An ordinary frame is subframe 0."""
_WORDS = {"disable": 0, "enable": 1, "adc": 1, "cp_adc": 2, "adc_cp": 3, "cp_adc_cq": 4}
"""The words of `setProfileCfg`, as the numbers that `lvdsStreamCfg` has for them."""

_HARMLESS = {
    "the board's control, power and links": (
        "sensorStart sensorStop version help queryDemoStatus configDataPort baudRate powerOff pmicCfg "
        "setAsyncEventDir lowPower ldoBypass LdoBypassConfig ApllSynthBwConfig hsiClkCfg hsiClockConfig"
    ),
    "the board's own calibration and monitors": (
        r"calibData calibConfig \w+MonCfg \w+Monitor monCalibReportCfg gpAdcMeasConfig "
        "measureRangeBiasAndRxChanPhase"
    ),
    "detection on the chip, which comes after the raw samples": (
        r"\w*cfar\w*Cfg \w*fovCfg \w*AngleCfg aoaProcCfg doaCfg peakGrouping multiObjBeamForming "
        "clutterRemoval calibDcRangeSig extendedMaxVelocity nearFieldCfg fineMotionCfg heatmapGenCfg "
        "staticDetectionCfg RangeLimitCfg intfMitigCfg localMaxCfg dbscanCfg"
    ),
    "tracking and applications on the chip": (
        r"\w*BoundaryBox (app)?(Scenery|Gating|State|Alloc|Allocation|Acceleration)Params? "
        "sensorPosition maxAcceleration trackingCfg gtrack classifierCfg "
        "clusterCfg cuboidDef zoneDef coeffMatrixRow meanVector stdVector rowNoise oddemoParms "
        "vitalSignsCfg vitalsign VSRangeIdxCfg motionDetection"
    ),
    "the antennas' places, which the scenario gives": "antGeometry[01] antGeometryCfg",
    "modes that only dfeDataOutputMode turns on": "advFrameCfg subFrameCfg contModeCfg",
}
"""The commands that change neither the raw samples nor their meaning, as patterns, by the reason."""
_IS_HARMLESS = re.compile("|".join(" ".join(_HARMLESS.values()).split()), re.I)
_MOST_LISTED = 6


def read_commands(path: Path) -> Commands:
    lines = _lines(read_text(path)[0])
    if any(command.lower() in ("chirpcomncfg", "chirptimingcfg") for _, command, _ in lines):
        raise InputError(
            "is for one of TI's low-power xWRL boards, as its chirpComnCfg shows. Their converters give real "
            "samples, and priorbeam needs complex ones; convert each chirp with scipy.signal.hilbert, keep "
            "every second sample, and give the waveform's keys by hand, with half the samples and the rate"
        )
    names = {name.lower(): name for name in _OBEYED}
    commands: Commands = {}
    unknown: dict[str, int] = {}
    started = reconfigured = False
    for number, command, words in lines:
        if name := names.get(command.lower()):
            reconfigured = reconfigured or (started and name in _FRONT_END)
            _add(commands, name, _numbers(number, name, words))
        elif command.lower() == "flushcfg":
            commands = {name: kept for name, kept in commands.items() if name not in _FRONT_END}
        elif not _IS_HARMLESS.fullmatch(command):
            unknown.setdefault(command[:40], number)
        started = started or command.lower() == "sensorstart"
    if reconfigured:
        warn(
            f"{path} sets up the chirps again after sensorStart, and its last settings are used; keep only "
            "those of the capture"
        )
    if unknown:
        listed = [f"{command} (line {number})" for command, number in unknown.items()]
        warn(
            f"{path}: priorbeam does not know {', '.join(listed[:_MOST_LISTED])}"
            f"{' and others' * (len(listed) > _MOST_LISTED)}, and skips such lines; if they change neither "
            "the chirps nor the raw samples, put a % before them"
        )
    return commands


def _lines(text: str) -> list[tuple[int, str, list[str]]]:
    """The number, the command and the arguments of each line that is not blank or a comment."""
    found = []
    for number, line in enumerate(text.splitlines(), 1):
        if words := re.split("%|#|//", line)[0].split():
            found.append((number, words[0], words[1:]))
    return found


def _numbers(line: int, name: str, words: list[str]) -> list[float]:
    if name == "setProfileCfg":
        if len(words) < 3 or not all(word.lower() in _WORDS for word in words):
            raise InputError(f"line {line}: {name} needs three words, as in disable ADC disable")
        return [_WORDS[word.lower()] for word in words]
    try:
        values = [float(word) for word in words]
    except ValueError:
        values = []
    if len(values) < _OBEYED[name] or not all(abs(x) < 1e12 for x in values):
        raise InputError(f"line {line}: {name} needs {_OBEYED[name]} or more numbers, each with no comma")
    return values


def _add(commands: Commands, name: str, values: list[float]) -> None:
    """Keep a line, without any number of a subframe. A line for a later subframe has no effect."""
    if name in _FOR_A_SUBFRAME and len(values) >= _FOR_A_SUBFRAME[name]:
        subframe, *values = values
        if subframe > 0:
            return
    commands.setdefault(name, []).append(values)
