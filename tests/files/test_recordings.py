import json

import numpy as np
import pytest

import priorbeam as pb

SCENE = pb.example("listening")
SAMPLES = np.round(100 * pb.Simulator(SCENE, [-30, None])())
PAIRS = np.stack([SAMPLES.real, SAMPLES.imag], axis=2)


def write(folder, kind):
    if kind == "each":
        for k, channel in enumerate(PAIRS):
            channel.astype("<i2").tofile(folder / f"{k}.iq")
        return "0.iq 1.iq 2.iq 3.iq 4.iq --sample-type int16"
    if kind == "sigmf":
        PAIRS.swapaxes(0, 1).astype("<i2").tofile(folder / "0.sigmf-data")
        stated = {"core:datatype": "ci16_le", "core:num_channels": 5, "core:version": "1.2.0"}
        (folder / "0.sigmf-meta").write_text(
            json.dumps({"global": stated, "captures": [], "annotations": []})
        )
        return "0.sigmf-data"
    (SAMPLES if kind == "blocks" else SAMPLES.T).astype("<c8").tofile(folder / "0.iq")
    return f"0.iq --sample-type complex64 --layout {kind}"


@pytest.mark.parametrize("kind", ["each", "sigmf", "blocks", "interleaved"])
def test_every_layout_gives_one_bearing_from_what_is_whole(cli, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 333)
    arguments, expected = write(tmp_path, kind), pb.estimate(SCENE, None, SAMPLES)
    found = cli(f"estimate listening {arguments} -o p.mat --plot p.png --json")
    assert found["targets"][0]["interval_deg"] == pytest.approx(expected.targets[0].interval_deg, abs=1e-3)
    assert (
        found["targets"][0]["mean_deg"] == pytest.approx(-30, abs=0.5)
        and found["targets"][1]["presence"] < 0.01
    )
    assert (
        found["noise_power"]
        == pytest.approx(1e4, rel=0.1)
        == pb.load_posterior(tmp_path / "p.mat").noise_power
    )
    path = tmp_path / arguments.split()[0]
    whole = path.read_bytes()
    for lost, message in (
        (1, "ends inside a sample"),
        (8, "unequal length" if kind in ("each", "blocks") else "inside"),
    ):
        path.write_bytes(whole[:-lost])
        if kind == "blocks":  # nothing says where its later channels begin
            assert message in cli(f"estimate listening {arguments}", status=2).stderr
            continue
        cut = cli(f"estimate listening {arguments} --json")
        assert message in cut["warnings"][0] and cut["targets"][0]["mean_deg"] == pytest.approx(-30, abs=0.5)


def test_a_channel_of_half_the_length_is_refused(cli, tmp_path):
    arguments = write(tmp_path, "each")
    PAIRS[3].astype("i1").tofile(tmp_path / "3.iq")
    assert "one sample type" in cli(f"estimate listening {arguments}", status=2).stderr


def test_a_radars_recording_that_stops_within_a_sequence_gives_its_whole_ones(tmp_path):
    scenario = pb.example("one-target")
    echoes = pb.Simulator(scenario, snapshots=3)(design := pb.design(scenario, solver="sweep", certify=False))
    stream = echoes.transpose(2, 1, 0).reshape(-1, 8)
    stream[:-4].tofile(tmp_path / "y.iq")
    recording = pb.Recording(tmp_path / "y.iq", "complex128", "interleaved")
    with pytest.warns(pb.PriorbeamWarning, match="ends 6 samples into a sequence of 10 symbols. Those"):
        found = pb.estimate(scenario, design, recording)
    assert found.targets[0].mean_deg == pytest.approx(
        pb.estimate(scenario, design, echoes[..., :2]).targets[0].mean_deg
    )
    stream[:7].tofile(tmp_path / "y.iq")
    with pytest.raises(pb.InputError, match="holds no whole one"):
        pb.estimate(scenario, design, recording)


def test_a_layout_is_never_guessed(cli, tmp_path):
    write(tmp_path, "blocks")
    assert "--layout" in cli("estimate listening 0.iq --sample-type complex64", status=2).stderr
    assert "--sample-type" in cli("estimate listening 0.iq", status=2).stderr


def test_many_snapshots_leave_the_errors_floor():
    receiver = {"elements": 5, "phase_error_deg": 10, "gain_error_db": 1}
    scenario = SCENE.replace(
        symbols=16_000, receiver=receiver, targets=[{"uniform": [-40, 40], "snr_db": -10}]
    )
    (found,) = pb.estimate(scenario, None, pb.Simulator(scenario, [0])()).targets
    assert found.std_deg == pytest.approx(10 / (np.pi * np.sqrt(10)), rel=0.1)


def test_listening_in_the_loop_and_in_a_study(cli):
    scenario = SCENE.replace(
        symbols=4, receiver={"elements": 8, "control": "phase-only", "chains": 2}, targets=SCENE.targets[:1]
    )
    sensor, radio = pb.Sensor(scenario, effort="quick"), pb.Simulator(scenario, [-30], snapshots=20)
    for _ in range(2):
        (found,) = sensor.update(radio(sensor.next_design())).targets
    assert found.mean_deg == pytest.approx(-30, abs=0.4)
    rows = cli("study listening --trials 6 --jobs 1 -o out --json")["rows"]
    assert (rows[1]["detection_rate"], rows[1]["false_alarm_rate"]) == (1, 0)
    assert cli("evaluate listening --trials 3 --truth -20 30 --json")["targets"][1]["rmse_deg"] < 2
