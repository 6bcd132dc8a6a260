"""Synthetic files in the forms of boards, radios and field solvers, in `samples/devices`.

Each folder has a `command`, and the truth in `expected.json`. No code of priorbeam's made them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

SAMPLES = Path(__file__).parents[1] / "samples/devices"
FIELDS = {
    "angle": ("mean_deg", 0.6),
    "elevation": ("elevation_deg", 0.6),
    "range": ("range_m", 0.01),
    "velocity": ("velocity_mps", 0.03),
}
"""For each true value, the result's field and how near it must be."""


@pytest.fixture
def run(cli, tmp_path):
    """Run a sample's commands, each with --json."""

    def each_command(name, status=0):
        shutil.copytree(SAMPLES / name, tmp_path, dirs_exist_ok=True)
        commands = (tmp_path / "command").read_text().split("&&")
        return [cli(each.strip().removeprefix("priorbeam"), "--json", status=status) for each in commands]

    return each_command


def assert_true(result, name):
    truths = json.loads((SAMPLES / name / "expected.json").read_text())["truth"]
    present = [each for each in result["targets"] if each["presence"] > 0.5]
    for target, truth in zip(present, truths, strict=True):
        for key, value in truth.items():
            assert target[FIELDS[key][0]] == pytest.approx(value, abs=FIELDS[key][1])


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("cfg-inverted-receivers", None),
        ("range-bias", None),
        ("cfg-slope-steps", None),
        ("cfg-lvds-stream", None),
        ("cfg-chirp-headers", None),
        ("heimdall-padding", None),
        ("hfss-element-origins", None),
        ("cst-linear-directivity", None),
        ("iq-image-in-band", None),
        ("stopped-mid-chirp", "its 2 whole frames are used"),
        ("gnuradio-unequal-ends", "only the 936 samples that they share"),
    ],
)
def test_a_devices_file_gives_the_truth(run, name, warned):
    (result,) = run(name)
    assert_true(result, name)
    assert warned in result["warnings"][0] if warned else not result["warnings"]


def test_an_image_that_was_taken_out_of_a_band_is_noted(run):
    (result,) = run("iq-image-in-band")
    assert any("I/Q image" in note for note in result["notes"])


def test_a_low_power_board_is_refused_for_its_real_samples(run):
    (result,) = run("cfg-iwrl6432", status=2)
    assert "xWRL" in result["error"] and "real samples" in result["error"]


def test_four_axes_are_refused_with_the_reshaping_that_mends_them(run, cli):
    (refusal,) = run("four-axes", status=2)
    np.save("mended.npy", eval(refusal["error"].partition(", use ")[2], {"echoes": np.load("echoes.npy")}))
    assert_true(cli("estimate scenario.toml mended.npy --noise-power auto --json"), "four-axes")


def test_a_histogram_gives_the_bound_of_the_prior_that_it_was_drawn_from(run):
    smooth, ragged = run("histogram-prior")
    assert ragged["targets"][0]["bound_deg"] == pytest.approx(smooth["targets"][0]["bound_deg"], rel=0.05)
    assert "ragged" in ragged["warnings"][0] and not smooth["warnings"]
