import json
import os
import subprocess
import sys

import numpy as np
import pytest
from filelock import FileLock

import priorbeam as pb


def test_no_command_overwrites_what_a_scenario_reads(cli, tmp_path):
    angles = np.arange(0.0, 181, 3)
    np.savez(
        tmp_path / "a.npz",
        angles=angles,
        response=np.exp(1j * np.outer(np.cos(np.radians(angles)), [-2, 0, 2])),
    )
    (tmp_path / "prior.csv").write_text("angle,density\n40,0\n60,1\n80,0\n")
    text = cli("example no-scatterers").stdout.replace("elements = 8\nspacing = 0.5", 'pattern = "a.npz"', 1)
    (tmp_path / "s.toml").write_text(text.replace("uniform = [40, 80]", 'table = "prior.csv"'))
    cli("design s.toml -o d.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for command in (
        "design s.toml -o a.npz",
        "sense s.toml --stages 1 -o a.npz",
        "export d.npz --format csv -o prior.csv",
    ):
        assert "would be lost" in cli(command, status=2).stderr
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_two_studies_cannot_share_a_folder(cli, tmp_path):
    with FileLock(tmp_path / ".lock"):
        assert "another study is running" in cli("study one-target --trials 2 --jobs 1 -o .", status=2).stderr


def test_threads_leave_the_process_as_it_was():
    """In a process of its own, since the tests hold BLAS to one thread throughout."""
    program = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
import priorbeam as pb
from priorbeam._threads import blas_threads

def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

def design(seed):
    pb.design(pb.example("one-target"), solver="sweep", seed=seed)

design(0)
threadpool_limits(3)
before = counts(), list(warnings.filters)
with blas_threads():
    assert counts() <= {1}
with ThreadPoolExecutor(4) as pool:
    list(pool.map(design, range(8)))
assert (counts(), warnings.filters) == before and before[0] <= {3}
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"PRIORBEAM_JIT": "0"})


def test_a_long_job_says_that_it_is_working(cli, monkeypatch):
    monkeypatch.setattr("priorbeam.cli.progress._QUIET", 0.001)
    assert "working, after" in cli("design analog --effort quick").stderr


@pytest.mark.parametrize(
    "command, writer",
    [
        ("sense one-target --stages 1 -o a.npz", "numpy.savez"),
        ("design one-target -o a.mat", "scipy.io.savemat"),
        ("design one-target --plot a.png", "os.fsync"),
    ],
)
def test_an_interrupt_while_writing_leaves_the_earlier_file(cli, tmp_path, monkeypatch, command, writer):
    def interrupt(file, *_, **__):
        if hasattr(file, "write"):
            file.write(b"half")
        raise KeyboardInterrupt

    cli(command)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(writer, interrupt)
    cli(command, "--seed", 1, status=130)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_interrupted_study_says_how_to_resume(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pb, "study", interrupt)
    assert "the same command resumes" in cli("study one-target -o out", status=130).stderr


def test_the_cascade_goes_to_its_azimuth_chips_with_phases_enabled(cli, tmp_path):
    cli("design cascade --solver sweep --no-certify -o d.npz")
    for flag, chips in (("", [1, 2, 3]), ("--ports 9-1", [0, 1, 2])):
        cli(f"export d.npz --format ti -o t.json {flag}")
        devices = json.loads((tmp_path / "t.json").read_text())["mmWaveDevices"]
        assert [device["mmWaveDeviceId"] for device in devices] == chips
        assert all(int(device["rfConfig"]["rlRfMiscConf_t"]["miscCtl"]) & 1 for device in devices)


def test_the_summary_names_the_better_objective_only_where_it_is(cli):
    assert "--objective rmse" in cli("design no-scatterers").stdout
    assert "--objective rmse" not in cli("design narrow-prior").stdout


def test_a_small_design_loads_neither_the_compiler_nor_the_estimator():
    command = [sys.executable, "-X", "importtime", "-m", "priorbeam", "design", "users"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "priorbeam.synthesis.auto" in imported
    assert not any(name in imported for name in ("numba", "matplotlib", "priorbeam.inference.joints"))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize(
    "command",
    [
        "design one-target --solver sweep -o a.npz",
        "simulate listening -o a.npy",
        "array listening --plot a.png",
    ],
)
def test_a_replaced_file_keeps_its_permissions(cli, tmp_path, command):
    (path := tmp_path / command.split()[-1]).touch()
    for mode in (0o600, 0o664):
        path.chmod(mode)
        cli(command)
        assert path.stat().st_mode & 0o777 == mode and path.stat().st_size


@pytest.mark.skipif(os.name == "nt", reason="Windows has no named pipes among its files")
@pytest.mark.parametrize(
    "command",
    [
        "estimate listening pipe",
        "estimate listening pipe.npy",
        "track listening pipe.dat --sample-type int16 --layout interleaved --every-s 1",
        "evaluate one-target pipe.npz",
        "design one-target --prior pipe.mat",
    ],
)
def test_a_pipe_is_refused_as_a_pipe_without_waiting_for_it(cli, tmp_path, command):
    os.mkfifo(tmp_path / (name := next(word for word in command.split() if word.startswith("pipe"))))
    assert f"{name}: is a pipe" in cli(command, status=2).stderr


@pytest.mark.parametrize(("rate", "window"), [("1e300", "1e300"), ("1e-320", "1e300"), ("1e6", "1e-300")])
def test_absurd_rates_and_windows_are_refused(cli, rate, window):
    cli("simulate listening -o y.npy")
    command = f"track listening y.npy --sample-rate-hz {rate} --every-s {window}"
    assert "check its unit" in cli(command, status=2).stderr


def test_a_window_far_longer_than_the_recording_gives_one_row(cli):
    cli("simulate listening --sample-rate-hz 1e300 -o y.sigmf")
    assert len(cli("track listening y.sigmf --every-s 1e99 --json")["rows"]) == 1
