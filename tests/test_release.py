"""The names, signatures and flags of every release, which programs may rely on. `surface.py` finds them."""

import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from surface import surface

import priorbeam as pb

TESTS = Path(__file__).parent
RELEASES = ("4e73d51", "4a83553", "4f46589")


def recorded(release):
    return json.loads((TESTS / f"samples/releases/{release}.json").read_text())


def accepts_every_call(now, released):
    """Whether every call that the released signature took still means the same."""
    if any(name.startswith("_") for name, *_ in released):  # only priorbeam could construct this
        return True
    positional = [each[:2] for each in released if each[1] != "KEYWORD_ONLY"]
    if [each[:2] for each in now if each[1] != "KEYWORD_ONLY"] != positional:
        return False
    defaults = {name: default for name, _, default in now}
    for name, _, default in released:
        if name not in defaults or default not in (None, defaults.pop(name)):
            return False
    return None not in defaults.values()


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_keeps_its_names_arguments_and_flags(release):
    now, released = surface(), recorded(release)
    assert sorted(released.keys() - now.keys()) == []
    called = {name: arguments for name, arguments in released.items() if arguments}
    assert [name for name, arguments in called.items() if not accepts_every_call(now[name], arguments)] == []


@pytest.mark.parametrize("release", RELEASES)
def test_the_record_of_a_release_is_what_inspecting_it_finds(release, tmp_path):
    try:
        command = ["git", "archive", "--format=zip", release, "src"]
        archive = subprocess.run(command, cwd=TESTS.parent, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the history is not at hand")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(tmp_path)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "src")}
    found = json.loads(subprocess.check_output([sys.executable, TESTS / "surface.py"], env=environment))
    assert found.keys() == recorded(release).keys()


def test_the_inspection_reaches_inherited_methods_and_the_parts_of_results():
    assert recorded("4f46589").keys() >= {
        "priorbeam.track",
        "priorbeam.Track.rows",
        "priorbeam.Waveform.cell_m",
        "priorbeam.Recording.pieces",
        "priorbeam.Simulator.__call__",
        "priorbeam.Status.CONVERGED",
        "priorbeam track --every-s",
        "Row.time_s",
        "TargetEstimate.range_m",
        "TargetScore.doppler_rmse",
    }


RELEASED = [["x", "POSITIONAL_OR_KEYWORD", None], ["seed", "KEYWORD_ONLY", "0"]]


@pytest.mark.parametrize(
    "now",
    [
        RELEASED[:1],
        [["y", "POSITIONAL_OR_KEYWORD", None], RELEASED[1]],
        [RELEASED[0], ["seed", "KEYWORD_ONLY", "1"]],
        [RELEASED[0], ["more", "POSITIONAL_OR_KEYWORD", "1"], RELEASED[1]],
        [*RELEASED, ["more", "KEYWORD_ONLY", None]],
    ],
    ids=["removed", "renamed", "another default", "positional", "required"],
)
def test_a_broken_signature_would_be_noticed(now):
    assert not accepts_every_call(now, RELEASED)
    assert accepts_every_call([*RELEASED, ["more", "KEYWORD_ONLY", "1"]], RELEASED)


def test_a_recording_gives_its_pieces_for_a_number_of_chains(tmp_path):
    samples = (np.random.default_rng(0).standard_normal((4, 300_000, 2)) @ [1, 1j]).astype("c8")
    samples.T.tofile(tmp_path / "a.iq")
    pieces = list(pb.Recording(tmp_path / "a.iq", "complex64", "interleaved").pieces(4))
    assert len(pieces) > 1 and np.array_equal(np.hstack(pieces), samples)
