"""TI's `.cfg` files and a DCA1000's captures, from files that are written here word by word."""

import csv
import struct

import numpy as np
import pytest
from chirps import cube, frame

import priorbeam as pb

CFG = """% Two transmitters, the third one first
sensorStop
dfeDataOutputMode 1
channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 0 1 1
profileCfg 0 77 30 7 62 0 0 30 1 64 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 4
chirpCfg 1 1 0 0 0 0 0 1
frameCfg 0 1 8 0 50 1 0
sensorStart
"""
SCENE = """angles = "broadside"
[waveform]
cfg = "radar.cfg"
[transmitter]
positions = [0, 2]
[receiver]
elements = 4
[[target]]
uniform = [-50, 50]
range_m = [1, 10]
velocity_mps = [-4, 4]
count = [0, 2]
"""


def board(folder, cfg=CFG, scene=SCENE):
    (folder / "radar.cfg").write_bytes(cfg if isinstance(cfg, bytes) else cfg.encode())
    (folder / "s.toml").write_text(scene)
    return pb.load_scenario(folder / "s.toml")


def frames(scenario, count):
    """(frames, receivers, chirps, samples) of a reflector that recedes."""
    rng, precoder = np.random.default_rng(0), np.sqrt(2) * np.tile([[0, 1], [1, 0]], 8)
    return np.round([20 * frame(scenario, precoder, [(0, 25, 4 + 0.1 * k, 0.09)], rng) for k in range(count)])


def words(y, lanes):
    found = []
    for chirp in (each[:, n] for each in y for n in range(y.shape[2])):
        if lanes == 4:
            found += [x for instant in chirp.T for x in (*instant.real, *instant.imag)]
        else:
            found += [
                x for row in chirp for a, b in row.reshape(-1, 2) for x in (a.real, b.real, a.imag, b.imag)
            ]
    return np.array(found, "<i2")


@pytest.mark.parametrize(
    "saved", [CFG, CFG.replace("\n", " % a note\r\n").replace(" ", "\t").encode("utf-8-sig")]
)
def test_a_cfg_gives_the_waveform_and_the_turns(tmp_path, saved):
    scenario = board(tmp_path, saved)
    assert (scenario.symbols, scenario.transmitter.turns, scenario.waveform.samples) == (16, (2, 1), 64)
    own = scenario.waveform
    found = (
        scenario.carrier_hz,
        scenario.symbol_period_s,
        own.slope_hz_per_s,
        own.sample_rate_hz,
        own.frame_period_s,
    )
    assert found == pytest.approx((77e9 + 29.981732e6 * (7 + 12.8), 92e-6, 29.981732e12, 2.5e6, 0.05))
    assert board(tmp_path, scene=SCENE.replace("[0, 2]", "[0, 1, 2]", 1)).transmitter.turns == (3, 1)
    assert board(tmp_path, scene="symbols = 4\n" + SCENE).symbols == 4


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("adcCfg 2 1", "adcCfg 2 0", "real samples"),
        ("Mode 1", "Mode 3", "advanced frames"),
        ("frameCfg 0 1", "frameCfg 0 2", "chirp 2"),
        ("channelCfg 15", "channelCfg 3", "enables 2 receivers"),
        ("77 30", "77,5 30", "line 7: profileCfg"),
        ("chirpCfg 1 1 0 0", "chirpCfg 1 1 0 5", "no variations"),
        ("profileCfg", "%", "no profileCfg"),
        ("sensorStart", "flushCfg", "no profileCfg"),
        ("adcCfg 2 1", "adcCfg 2 3", "real samples"),
        ("adcbufCfg -1 0", "adcbufCfg -1 1", "real samples"),
        ("channelCfg 15 5 0", "channelCfg 15 5 1", "cascade"),
        ("sensorStart", "antPhaseRot 1 -1", "each of the 8 virtual channels"),
        ("sensorStart", "chirpComnCfg 8 0 0 256 1 23 2", "xWRL"),
    ],
)
def test_a_cfg_that_cannot_serve_is_refused(tmp_path, old, new, words):
    with pytest.raises(pb.InputError, match=words):
        board(tmp_path, CFG.replace(old, new))


@pytest.mark.parametrize(("lanes", "bits", "swapped"), [(2, 16, 0), (4, 16, 0), (2, 12, 1), (4, 14, 1)])
def test_captures_are_read_exactly(tmp_path, lanes, bits, swapped):
    scenario = board(tmp_path, CFG.replace("-1 0 0 1 1", f"-1 0 {swapped} 1 1"))
    y = frames(scenario, 2)
    (words(y.imag + 1j * y.real if swapped else y, lanes).astype(int) % 2**bits).astype("<u2").tofile(
        tmp_path / "a.bin"
    )
    read = np.hstack(
        list(pb.Recording(tmp_path / "a.bin", layout=f"dca1000-{lanes}lane").pieces(4, scenario=scenario))
    )
    assert np.array_equal(read, y.swapaxes(0, 1).reshape(4, -1))


def test_a_capture_is_tracked_frame_by_frame(tmp_path, cli):
    words(frames(board(tmp_path), 4), 2).tofile(tmp_path / "adc_data.bin")
    given = "s.toml adc_data.bin --noise-power auto"
    cli(f"track {given} --layout dca1000-2lane -o t.csv --plot t.png")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if float(row["presence"]) > 0.5]
    found = [[float(row[name]) for name in ("time_s", "range_m", "mean_deg")] for row in rows]
    assert np.all(
        np.abs(np.subtract(found, [[0.025 + 0.05 * k, 4 + 0.1 * k, 25] for k in range(4)]))
        < [1e-9, 0.005, 0.5]
    )
    last = cli(f"estimate {given} --layout dca1000-2lane --time-s 0.15 0.2 --plot p.png --json")["targets"][0]
    assert last["range_m"] == pytest.approx(4.3, abs=0.005)
    assert last["velocity_interval_mps"][0] < last["velocity_mps"] == pytest.approx(-1.89, abs=0.03)
    assert "--layout dca1000-2lane" in cli(f"estimate {given} --layout blocks --sample-type int16").stderr


def warning(text):
    return pytest.warns(pb.PriorbeamWarning, match=text)


def with_lines(*lines):
    return CFG.replace("sensorStart", "\n".join([*lines, "sensorStart"]))


def comp_line(corrections, bias=0.0):
    return f"compRangeBiasAndRxChanPhase {bias} " + " ".join(
        f"{x.real:.5f} {x.imag:.5f}" for x in np.ravel(corrections)
    )


@pytest.mark.parametrize(
    ("start", "asked", "sent"), [(76, 4.007, 3.95894), (60, 1.8, 1.77428), (77, -70, -69.9574)]
)
def test_the_slope_is_a_whole_number_of_the_chips_steps(tmp_path, start, asked, sent):
    cfg = CFG.replace("0 77 30 7 62 0 0 30", f"0 {start} 30 7 62 0 0 {asked}")
    scenario = board(tmp_path, cfg, SCENE.replace("[1, 10]", "[1, 5]"))
    assert scenario.waveform.slope_hz_per_s == pytest.approx(1e12 * sent, rel=3e-6)


@pytest.mark.parametrize(
    ("lines", "q_first"),
    [
        (["adcbufCfg -1 0 1 1 1"], True),
        (["adcbufCfg 0 1 0 1"], True),
        (["adcbufCfg 1 0 1 1 1"], None),
        (["adcbufCfg 0 1 0 1", "setProfileCfg disable ADC disable"], None),
        (["testFmkCfg 0 1 0 1", "setProfileCfg Disable adc Disable"], True),
    ],
)
def test_i_and_q_are_swapped_by_the_line_that_the_firmware_knows(tmp_path, lines, q_first):
    assert board(tmp_path, with_lines(*lines)).waveform.q_first is q_first


def test_lines_that_change_nothing_pass_in_silence(tmp_path):
    harmless = [
        "cfarCfg -1 0 2 8 4 3 0 15 1",
        "guiMonitor -1 1 1 0 0 0 1",
        "GatingParam 4 3 2 0",
        "// a note",
    ]
    harmless += ["txPowerMonCfg 1 0 0", "bpmCfg -1 0 0 1", "lvdsStreamCfg -1 1 1 0", comp_line(np.ones(12))]
    assert board(tmp_path, with_lines(*harmless)) == board(tmp_path)
    longer = board(tmp_path, CFG.replace("frameCfg 0 1 8 0 50", "frameCfg 0 1 8 0 64 50"))
    assert longer.waveform.frame_period_s == 0.05


@pytest.mark.parametrize(
    ("cfg", "words"),
    [
        (with_lines("ddmPhaseShiftAntOrder 0 2 3 1"), r"does not know ddmPhaseShiftAntOrder \(line 11\)"),
        (with_lines("antennaCalibParams 0 1 0 1"), "does not know antennaCalibParams"),
        (with_lines("lvdsStreamCfg -1 1 4 0"), "other data among the samples"),
        (with_lines("setProfileCfg disable CP_ADC disable"), "other data among the samples"),
        (with_lines("lvdsStreamCfg -1 0 1 0", "adcbufCfg -1 0 0 1 8"), "several chirps in a packet"),
        (with_lines(comp_line(np.zeros(12))), "corrections of the channels are left out"),
        (with_lines(comp_line(np.ones(8))), "each of 3 transmitters"),
        (CFG.replace("62 0 0 30", "62 6 0 30"), "power back-offs"),
        (CFG.replace("62 0 0 30", f"62 0 {32 << 18} 30"), "phase shifts"),
        (CFG + "frameCfg 0 1 4 0 50 1 0\n", "again after sensorStart"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_line_that_is_not_obeyed_is_warned_of(tmp_path, cfg, words):
    with warning(words):
        board(tmp_path, cfg)


def through(gains, scenario, distance):
    """A frame at 30 dB through the gains (TX1 to TX3, receivers), with the third transmitter first."""
    rng, precoder = np.random.default_rng(1), np.sqrt(2) * np.tile([[0, 1], [1, 0]], 8)
    signal = 30 * cube(scenario, precoder, 25, distance, 0.09) * np.tile(gains[[2, 0]].T, 8)[..., None]
    return signal + frame(scenario, precoder, [], rng)


def test_measured_corrections_and_the_range_bias_are_undone_for_each_virtual_channel(tmp_path):
    rng = np.random.default_rng(0)
    corrections = rng.uniform(0.8, 1, (3, 4)) * np.exp(2j * np.pi * rng.random((3, 4)))
    scenario = board(tmp_path, with_lines(comp_line(corrections, 0.07)))
    posterior = pb.estimate(scenario, None, through(1 / corrections, scenario, 4.07), noise_power="auto")
    found, absent = posterior.targets
    assert (found.mean_deg, found.range_m) == pytest.approx((25, 4), abs=0.004) and absent.presence < 0.5
    pb.save_posterior(tmp_path / "p.npz", posterior)
    assert pb.load_posterior(tmp_path / "p.npz").scenario == scenario


def test_simulated_echoes_come_through_the_boards_channels(tmp_path):
    corrections = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 4)))
    loud = SCENE.replace("count = [0, 2]", "snr_db = 60")
    plain, corrected = (board(tmp_path, with_lines(comp_line(x)), loud) for x in (np.ones(12), corrections))
    ideal, skewed = (pb.Simulator(each, [25], fading="fixed-modulus")() for each in (plain, corrected))
    ratios = skewed * np.tile(corrections[[2, 0]].T, 8)[..., None] / ideal
    np.testing.assert_allclose(ratios, ratios.mean(), atol=0.01)
    with warning("a symbol uses several transmitters"):
        pb.Simulator(corrected)(np.ones((2, 16)))


INVERTED = np.array([1, -1, -1, 1])


@pytest.mark.parametrize("also_in_the_table", [False, True])
def test_antphaserot_inverts_channels_once_in_the_order_of_the_chirps(tmp_path, also_in_the_table):
    signs = np.outer([1, 1, -1], INVERTED)
    table = signs if also_in_the_table else np.ones((3, 4))
    line = "antPhaseRot " + " ".join(map(str, [*signs[2], *signs[0], 1, 1, 1, 1]))
    scenario = board(tmp_path, with_lines(line, comp_line(table)))
    found = pb.estimate(scenario, None, through(signs, scenario, 4)).targets[0]
    assert found.mean_deg == pytest.approx(25, abs=0.01) and scenario.virtual_calibration is None


def test_a_calibration_takes_the_place_of_the_cfgs_inversions_and_says_so(tmp_path):
    cfg, signs = with_lines(comp_line(np.tile(INVERTED, 3))), np.tile(INVERTED, (3, 1))
    stated = SCENE.replace("elements = 4", 'elements = 4\ncalibration = "rx.csv"')
    pb.save_calibration(tmp_path / "rx.csv", INVERTED + 0j)
    with warning("nothing is inverted twice"):
        scenario = board(tmp_path, cfg, stated)
    found = pb.estimate(scenario, None, through(signs, scenario, 4)).targets[0]
    assert found.mean_deg == pytest.approx(25, abs=0.01)
    pb.save_calibration(tmp_path / "rx.csv", np.ones(4, complex))
    with warning("disagree on whether to invert channels 2 and 3"):
        board(tmp_path, cfg, stated)


def test_coded_chirps_ask_for_a_design_only_if_none_is_given(tmp_path, cli):
    cfg = with_lines("bpmCfg -1 1 0 1", "chirpCfg 0 1 0 0 0 0 0 5")
    precoder = np.tile([[1, 1], [1, -1]], 8)
    y = np.round(20 * frame(board(tmp_path, cfg), precoder, [(0, 25, 4, 0.09)], np.random.default_rng(0)))
    words(y[None], 2).tofile(tmp_path / "a.bin")
    np.save(tmp_path / "x.npy", precoder)
    options = "a.bin --layout dca1000-2lane --noise-power auto"
    result = cli(f"estimate s.toml x.npy {options} --json")
    assert not result["warnings"] and result["targets"][0]["mean_deg"] == pytest.approx(25, abs=0.3)
    assert "bpmCfg" in cli(f"estimate s.toml {options}", status=2).stderr


def captured(folder, content, lanes=2, name="a.bin"):
    """The samples that are read from these bytes, as (frames, receivers, chirps, samples)."""
    (folder / name).write_bytes(content)
    pieces = pb.Recording(folder / name, layout=f"dca1000-{lanes}lane").pieces(4, scenario=board(folder))
    return np.hstack(list(pieces)).reshape(4, -1, 16, 64).swapaxes(0, 1)


@pytest.mark.parametrize("lanes", [2, 4])
@pytest.mark.parametrize(
    ("cut", "zeros", "kept", "message"),
    [
        (1, 0, 2, "last 16,383 bytes are left out, and its 2 whole frames"),
        (5000, 0, 2, "ends within a frame"),
        (5000, 5000, 2, "ends within a frame"),
        (0, 352, 3, "352 zero bytes, which are left out as padding"),
        (0, 40_000, 3, "padding"),
    ],
)
def test_a_capture_gives_its_whole_frames_however_it_ends(tmp_path, lanes, cut, zeros, kept, message):
    y = frames(board(tmp_path), 3)
    with warning(message):
        found = captured(tmp_path, words(y, lanes).tobytes()[: -cut or None] + bytes(zeros), lanes)
    assert np.array_equal(found, y[:kept])


def with_headers(y, order):
    """Chirps as the firmware sends them, with I and Q in turn, and as the card then stores them."""
    header = struct.pack("<QHH4xHH", 0x0CDA0ADC0CDA0ADC, 1072, 0, 0x780, 32).ljust(64, b"\x0f")
    chirps = np.stack([y.real, y.imag], axis=-1).transpose(0, 2, 1, 3, 4).astype("<i2").reshape(-1, 512)
    sent = np.hstack([np.tile(np.frombuffer(header, "<i2"), (len(chirps), 1)), chirps])
    return (sent if order == "as sent" else sent.reshape(-1, 2, 2).swapaxes(1, 2)).tobytes()


@pytest.mark.parametrize("order", ["as sent", "two lanes"])
def test_the_header_before_each_chirp_is_skipped(tmp_path, order):
    y = frames(board(tmp_path), 3)
    content = with_headers(y, order)
    assert np.array_equal(captured(tmp_path, content), y)
    with warning("lost some bytes in chirp 37"):
        assert np.array_equal(captured(tmp_path, content[:40_000] + content[41_456:] + content[:4000]), y[:2])
    with pytest.raises(pb.InputError, match="header every 576 bytes"):
        captured(tmp_path, b"".join(content[k : k + 576] for k in range(0, len(content), 1088)))
    with pytest.raises(pb.InputError, match="begins 88 bytes before the first one"):
        captured(tmp_path, content[1000:])


def test_a_capture_that_cannot_give_a_frame_is_refused_by_name(tmp_path):
    content = words(frames(board(tmp_path), 2), 2).tobytes()
    for bad, message in (
        (content[:9000], "one frame needs 16,384"),
        (bytes(40_000), "holds 0 bytes of samples"),
        (struct.pack("<II6x", 1, 1456) + content, "header of each network packet"),
    ):
        with pytest.raises(pb.InputError, match=message):
            captured(tmp_path, bad)
    with warning("later part of a capture"):
        captured(tmp_path, content, name="adc_data_Raw_1.bin")


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0, 1e20])
@pytest.mark.parametrize("in_a_file", [False, True])
def test_one_bad_frame_does_not_stop_a_track(tmp_path, bad, in_a_file):
    scenario = board(tmp_path)
    y = np.moveaxis(frames(scenario, 3), 0, -1)
    y[(1, 2, 3, 0) if bad else (..., 0)] = bad
    np.save(tmp_path / "y.npy", y)
    with warning("in 1 of 3 windows, first at 0.025 s: there is no estimate"):
        rows = pb.track(
            scenario, None, pb.Recording(tmp_path / "y.npy") if in_a_file else y, noise_power=400
        ).rows
    assert not rows[0].targets
    assert [row.targets[0].range_m for row in rows[1:]] == pytest.approx([4.1, 4.2], abs=0.005)


@pytest.mark.parametrize("number", [0, 2])
@pytest.mark.parametrize("kind", ["garbage", "constant"])
def test_a_bad_frame_is_no_prior_for_the_frames_after_it(tmp_path, number, kind):
    scenario = board(tmp_path, scene=SCENE.replace("count = [0, 2]", "drift_deg = 0.5"))
    y = frames(scenario, 6)
    y[number] = (
        3000 + 3000j
        if kind == "constant"
        else np.random.default_rng(1).uniform(-3e4, 3e4, (4, 16, 64, 2)) @ [1, 1j]
    )
    with pytest.warns(pb.PriorbeamWarning):
        rows = pb.track(scenario, None, np.moveaxis(y, 0, -1), noise_power="auto").rows
    for (target,) in (row.targets for row in rows[number + 1 :]):
        assert abs(target.mean_deg - 25) < 4 * target.std_deg < 0.4
    assert not rows[-1].warnings


def test_a_bad_first_frame_does_not_decide_the_width_of_the_samples(tmp_path):
    y = frames(board(tmp_path), 4)
    content = np.random.default_rng(0).bytes(16_384) + (words(y[1:], 2) % 2**12).tobytes()
    assert np.array_equal(captured(tmp_path, content)[1:], y[1:])


def test_another_boards_table_is_left_out_wholly_beside_a_calibration(tmp_path):
    corrections = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 4)))
    pb.save_calibration(tmp_path / "rx.csv", np.ones(4, complex))
    stated = SCENE.replace("elements = 4", 'elements = 4\ncalibration = "rx.csv"')
    with warning("left out for this array and for the pairs"):
        assert board(tmp_path, with_lines(comp_line(corrections)), stated).virtual_calibration is None
    with warning("seems to lack its inversions"):
        board(tmp_path, with_lines(comp_line([1, -1] * 6), "antPhaseRot" + " 1 -1 -1 1" * 2))
