"""Which of Numba's cached files an install uses, removes and speaks of. Nothing is compiled here."""

import inspect
import json
import sys
from pathlib import Path

import pytest
from numba.core import caching

import priorbeam as pb
from priorbeam import _engine
from priorbeam.synthesis.problem import climb_functions


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """A shared folder and the user's own, in a process that has loaded nothing."""
    monkeypatch.delenv("PRIORBEAM_JIT", raising=False)
    found = [tmp_path / "shared", tmp_path / "own"]
    monkeypatch.setattr(_engine, "_folders", lambda _: found)
    return found


def cached(folder, name=None):
    folder.mkdir(exist_ok=True)
    path = folder / f"problem.{name or _engine._name(climb_functions)}-1.py311.nbi"
    path.write_text("compiled")
    return path


def engine_of_a_new_process(monkeypatch, load):
    monkeypatch.setattr(_engine, "_loaded", {})
    monkeypatch.setattr(_engine, "_dispatcher", load)
    with _engine.using("cached"):
        return pb.design(pb.example("one-target"), certify=False, effort="quick").engine


def stale(*_):
    raise _engine._Stale


def test_the_folders_are_those_that_numba_tries(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    locators = caching.CacheImpl._locator_classes[:3]
    numbas = [each(climb_functions, inspect.getfile(climb_functions)).get_cache_path() for each in locators]
    assert _engine._folders(climb_functions) == list(map(Path, numbas))


def test_a_damaged_cache_is_removed_and_another_environments_is_not(folders, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "prefix", "another")
        others = cached(folders[0], _engine._name.__wrapped__(climb_functions))
    assert engine_of_a_new_process(monkeypatch, lambda *_: pytest.fail("it loaded")) == "numpy"
    assert not capsys.readouterr().err
    ours = cached(folders[0])
    assert engine_of_a_new_process(monkeypatch, lambda *_: json.loads("truncated")) == "numpy"
    assert "is damaged" in capsys.readouterr().err and others.exists() and not ours.exists()


def test_another_processors_cache_stays_and_is_mentioned_once(folders, monkeypatch, capsys):
    path = cached(folders[0])
    for _ in range(2):
        assert engine_of_a_new_process(monkeypatch, stale) == "numpy"
    assert capsys.readouterr().err.count("priorbeam warm-up") == 1 and path.exists()


def test_a_read_only_installs_solver_is_copied_to_where_numba_will_look(folders, monkeypatch):
    path, temporary_file = cached(folders[0]), _engine.tempfile.TemporaryFile

    def refusing_the_shared_folder(dir):  # a mode would not stop the superuser
        if dir == folders[0]:
            raise PermissionError
        return temporary_file(dir=dir)

    monkeypatch.setattr(_engine.tempfile, "TemporaryFile", refusing_the_shared_folder)
    (copy,) = _engine._on_disk(climb_functions)
    assert copy == folders[1] / path.name and copy.read_text() == path.read_text()


def test_warming_up_with_nowhere_to_keep_it_fails_before_it_compiles(cli, folders, monkeypatch):
    for folder in folders:
        folder.touch()
    monkeypatch.setattr(_engine, "_dispatcher", lambda *_: pytest.fail("it compiled"))
    assert "set NUMBA_CACHE_DIR" in cli("warm-up", status=1).stderr
