"""What `simulate` writes, read back by the readers and by other people's libraries."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
from scipy.io import loadmat, wavfile

import priorbeam as pb

RATE = "--sample-rate-hz 1e6"
RADAR = "--truth 20 nan nan nan nan nan --range-m 30 0 0 0 0 0 --velocity-mps -4 0 0 0 0 0"
FORMATS = [
    f"y.{suffix}" for suffix in ("npz", "npy", "mat", "h5", "csv", "tsv", "txt", "sigmf", "sigmf-data")
]
FORMATS += [f"y.wav {RATE}", "y.sigmf-meta --sample-type uint8", "y.bin --sample-type int8 --layout blocks"]
FORMATS += ["y.raw --sample-type complex128 --layout interleaved"]


def _read_back(file, scenario):
    name, *options = file.split()
    options = dict(zip(options[::2], options[1::2], strict=True))
    recording = pb.Recording(name, options.get("--sample-type"), options.get("--layout"))
    return np.hstack(list(recording.pieces(scenario.reception.chains, scenario=scenario)))


@pytest.mark.parametrize("file", FORMATS)
def test_a_listeners_samples_come_back_from_every_format(cli, file):
    scenario = pb.example("listening")
    written = cli(f"simulate listening --truth -30 nan --snapshots 64 --seed 3 --json -o {file}")
    samples = pb.Simulator(scenario, [-30, None], seed=3, snapshots=64)()
    found = _read_back(file, scenario) / np.sqrt(written["noise_power"])
    np.testing.assert_allclose(found, samples, atol=0.1 if "int8" in file else 1e-5)
    assert (written["truth_deg"][0], written["present"]) == (-30, [True, False])


def test_other_libraries_read_the_same_samples(cli):
    samples = pb.Simulator(pb.example("listening"))()
    for name in ("y.sigmf-meta", "y.sigmf", "y.wav"):
        cli(f"simulate listening {RATE} -o {name}")
    for name in ("y.sigmf-meta", "y.sigmf"):
        (recording := sigmf.fromfile(name)).validate()
        np.testing.assert_allclose(recording.read_samples().reshape(-1, 5).T, samples, atol=1e-5)
    rate, pairs = wavfile.read("y.wav")
    np.testing.assert_allclose(pairs[:, ::2].T + 1j * pairs[:, 1::2].T, samples, atol=1e-5)
    assert rate == 1e6


@pytest.mark.parametrize("name", ["one-target", "analog", "hybrid"])
@pytest.mark.parametrize("file", ["y.mat", "y.sigmf-meta"])
def test_a_radars_snapshots_give_the_estimate_that_python_gives(cli, name, file):
    scenario = pb.example(name)
    pb.save_design("x.npz", design := pb.design(scenario, solver="sweep", certify=False))
    cli(f"simulate {name} x.npz --snapshots 3 --gains tracked -o {file}")
    echoes = pb.Simulator(scenario, snapshots=3, hold=True)(design)
    (found,) = cli(f"estimate {name} x.npz {file} --gains tracked --json")["targets"]
    right = pb.estimate(scenario, design, echoes, gains="tracked").targets[0]
    assert found["interval_deg"] == pytest.approx(right.interval_deg, abs=1e-3)


@pytest.mark.parametrize("layout", ["dca1000-2lane", "dca1000-4lane"])
def test_frames_of_a_capture_card_hold_the_stated_reflector(cli, layout):
    cli(f"simulate automotive {RADAR} --fading fixed-modulus --snapshots 2 --layout {layout} -o y.bin")
    rows = cli(f"track automotive y.bin --layout {layout} --noise-power auto --json")["rows"]
    for target in (max(row["targets"], key=lambda each: each["presence"]) for row in rows):
        found = [target[key] for key in ("mean_deg", "range_m", "velocity_mps")]
        assert found == pytest.approx([20, 30, -4], abs=0.8)
    assert len(rows) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("one-target -o y.npz", "give the DESIGN"),
        ("listening -o y.png", "the extension picks the format"),
        ("listening -o y.wav", "WAV needs a whole --sample-rate-hz"),
        ("listening -o y.npz --sample-type int16", "--sample-type is for SigMF or raw"),
        ("listening -o y.bin --layout dca1000-2lane", "at most 4 receivers"),
        ("listening -o y.npz --velocity-mps 1 2", "needs targets with a velocity_mps"),
        ("listening -o y.npz --gains tracked", "tracked gains need a known waveform"),
        ("listening -o y.npz --truth nan 20", "a target that surely exists"),
        ("automotive -o y.npy --range-m -3 1 1 1 1 1e1", "cannot be -3"),
        ("automotive -o y.csv", "a table holds two"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(cli, arguments, message):
    assert message in cli(f"simulate {arguments}", status=2).stderr and not list(Path().iterdir())


@pytest.mark.parametrize("file", FORMATS)
def test_a_file_written_in_pieces_holds_the_same_samples(cli, monkeypatch, file):
    command = f"simulate listening --snapshots 100 --stage 2 --json -o {file}"
    whole = cli(command), _read_back(file, pb.example("listening"))
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 5 * 33)
    assert cli(command) == whole[0]
    np.testing.assert_allclose(_read_back(file, pb.example("listening")), whole[1], rtol=1e-7)


@pytest.mark.parametrize("name", ["moving", "analog", "automotive"])
@pytest.mark.parametrize("gains", ["independent", "tracked"])
def test_a_radars_frames_in_pieces_are_read_by_other_libraries(cli, monkeypatch, name, gains):
    scenario = pb.example(name)
    pb.save_design("x.npz", design := pb.design(scenario, solver="random", certify=False))
    with monkeypatch.context() as patch:
        patch.setattr("priorbeam.inference.echoes.PIECE", 2**30)
        expected = pb.Simulator(scenario, snapshots=2, hold=gains == "tracked")(design)
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 1)
    for suffix, load in ((".npz", np.load), (".mat", loadmat), (".h5", h5py.File)):
        cli(f"simulate {name} x.npz --snapshots 2 --gains {gains} -o y{suffix}")
        np.testing.assert_allclose(load(f"y{suffix}")["echoes"], expected, atol=1e-9)


def test_the_stages_of_one_seed_are_those_of_one_simulator(cli):
    scenario = pb.example("imperfect")
    pb.save_design("x.npz", design := pb.design(scenario, solver="sweep", certify=False))
    radio = pb.Simulator(scenario, hold=True, seed=4)
    for stage in (1, 2):
        cli(f"simulate imperfect x.npz --gains tracked --seed 4 --stage {stage} -o y.npy")
        np.testing.assert_allclose(np.load("y.npy"), radio(design))


def test_a_planted_value_that_would_be_taken_for_its_alias_is_named():
    scenario = pb.example("automotive")
    most, rest = scenario.waveform.unambiguous_m, [None] * 5
    with pytest.warns(pb.PriorbeamWarning, match=r"Range \(m\).* the same as 30 "):
        pb.Simulator(scenario, [20, *rest], range_m=[most + 30, *rest])
    with pytest.warns(pb.PriorbeamWarning, match=r"Velocity.* the same as -4 "):
        pb.Simulator(scenario, [20, *rest], doppler=[1 - 4 * scenario.doppler_per_mps, *rest])
    with pytest.raises(pb.InputError, match="range_m must be finite"):
        pb.Simulator(scenario, [20, *rest], range_m=[np.inf, *rest])


def test_a_range_or_a_doppler_that_is_left_out_is_drawn():
    scenario, truth, given = pb.example("automotive"), [20, -10, *[None] * 4], [0.02, *[None] * 5]
    drawn, radio = (
        pb.Simulator(scenario, truth),
        pb.Simulator(scenario, truth, doppler=given, range_m=[None] * 6),
    )
    assert radio.range_m == drawn.range_m and radio.doppler == (0.02, *drawn.doppler[1:])
    assert np.isfinite(radio()).all()


def test_peaks_on_a_circle_are_printed_within_the_prior(cli):
    line = "receiver = { positions = [[0, 0], [0, 0.5], [0, 1], [0, 1.5]] }"
    Path("s.toml").write_text(
        f'angles = "broadside"\n{line}\n[[target]]\nuniform = [-180, 180]\nsnr_db = 10\n'
    )
    cli("simulate s.toml --truth 160 -o y.npy")
    modes = re.search(r"modes, at (\S+)°, (\S+)°", cli("estimate s.toml y.npy").stdout).groups()
    assert sorted(map(float, modes)) == pytest.approx([-160, 160], abs=3)
