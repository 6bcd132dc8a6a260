import csv
import json

import numpy as np
import pytest
from cases import information

import priorbeam as pb
from priorbeam.files.calibrations import load_calibration


def decode(path, format, shape, end="transmit"):
    """What a device would be told, as amplitude · exp(j · phase)."""
    settings = np.zeros(shape, complex)
    if format == "ti":
        for device in json.loads(path.read_text())["mmWaveDevices"]:
            for entry in device["rfConfig"]["rlRfPhaseShiftCfgs"]:
                chirp, first = entry["rlRfPhaseShiftCfg_t"], 3 * device["mmWaveDeviceId"]
                for k in range(min(3, shape[0] - first)):
                    assert 0 <= chirp[f"tx{k}PhaseShift"] < 64
                    settings[first + k, chirp["chirpStartIdx"]] = np.exp(
                        1j * np.radians(5.625 * chirp[f"tx{k}PhaseShift"])
                    )
        return settings
    for row in csv.DictReader(path.read_text().splitlines()):
        assert 0 <= float(row["phase_deg"]) < 360
        if row["end"] == end:
            symbol = int(row["symbol"]) - 1 if format == "csv" else int(row["state"])
            weight = float(row.get("amplitude", 1)) * np.exp(1j * np.radians(float(row["phase_deg"])))
            settings[int(row["element"]) - 1, symbol] = weight
    return settings


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("format", ["csv", "adar1000", "ti"])
def test_decoding_an_export_gives_back_the_design(tmp_path, format, calibrated, sign):
    design = pb.design(
        pb.example("one-target").replace(transmitter={"elements": 8, "phase_bits": 6}), certify=False
    )
    gains = np.exp(1j * np.radians(5.625) * np.arange(8) ** 2) * (
        np.linspace(0.5, 2, 8) if format == "csv" else 1
    )
    path = tmp_path / ("e.json" if format == "ti" else "e.csv")
    loss = pb.export(path, design, format, calibration=gains if calibrated else None, sign=sign)
    told = decode(path, format, (8, 10))
    played = (told if sign == 1 else told.conj()) * (gains[:, None] if calibrated else 1)
    np.testing.assert_allclose(played, design.precoder, atol=1e-9)
    assert loss == pytest.approx(0, abs=1e-9)


def test_rounding_both_ends_warns_of_its_true_loss(tmp_path):
    scenario = pb.example("analog")
    design = pb.design(scenario, solver="linear-transform", max_iterations=300)
    with pytest.warns(pb.PriorbeamWarning, match="rounds phases .* a loss of"):
        loss = pb.export(path := tmp_path / "e.csv", design, "adar1000")
    played = tuple(decode(path, "adar1000", (8, 10), end) for end in ("transmit", "receive"))
    assert loss == pytest.approx(1 - information(scenario, played)[0] / design.targets[0].information)


@pytest.mark.parametrize(
    ("design", "format", "options", "message"),
    [
        (pb.Design(np.ones((4, 122))), "adar1000", {}, "121"),
        (pb.Design(np.ones((4, 513))), "ti", {}, "512"),
        (pb.Design(np.ones((13, 2))), "ti", {}, "12 transmitters"),
        (pb.Design(np.eye(3)), "adar1000", {}, "unequal amplitudes"),
        (pb.Design(np.ones((3, 2)), np.ones((3, 2))), "ti", {}, "combiner"),
        (pb.Design(np.ones((3, 2))), "csv", {"calibration": [1, 1]}, "3 × 1"),
        (pb.Design(np.ones((3, 2))), "csv", {"calibration": [1, 0, 1]}, "channel 2"),
        (pb.Design(np.ones((3, 2))), "csv", {"sign": 2}, "1 or -1"),
    ],
)
def test_what_a_device_cannot_play_is_refused(tmp_path, design, format, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.export(tmp_path / ("e.json" if format == "ti" else "e.csv"), design, format, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "phase_deg\n0\n90\n",
        "Channel;Gain (dB);Phase (deg)\n2;0,0;90\n1;0;0\n",
        "1+0i\n0+1i\n",
        "channel,phase_deg\nch2,90\nch1,0\n",
    ],
)
def test_calibration_files(tmp_path, text):
    (path := tmp_path / "c.csv").write_text(text)
    np.testing.assert_allclose(load_calibration(path).ravel(), [1, 1j], atol=1e-12)


def test_values_with_units_are_not_dropped_as_notes(tmp_path):
    (path := tmp_path / "c.csv").write_text("phase_deg,gain_db\n20,3 dB\n10,1 dB\n")
    with pytest.raises(pb.InputError, match="dB.* is not"):
        load_calibration(path)
