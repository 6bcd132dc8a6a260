"""The public names, signatures and flags of the releases 4e73d51 and 4a83553, which programs may rely on."""

import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer

from priorbeam.cli import app

FIRST, SECOND, FLAGS = (
    json.loads((Path(__file__).parent / f"samples/releases/{name}.json").read_text())
    for name in ("first", "second", "flags")
)


@pytest.mark.parametrize("command", FLAGS)
def test_a_released_command_keeps_its_flags(command):
    options = typer.main.get_command(app).commands[command].params
    assert {flag for each in options for flag in each.opts + each.secondary_opts} >= set(FLAGS[command])


@pytest.mark.parametrize(("name", "released"), [*FIRST.items(), *SECOND.items()], ids=[*FIRST, *SECOND])
def test_a_released_name_keeps_its_members_and_arguments(name, released):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    members = {*dir(found), *getattr(found, "__dataclass_fields__", ()), *getattr(found, "model_fields", ())}
    assert members >= {*released.get("members", ()), *released.get("fields", ())}
    if "signature" in released:
        now = list(inspect.signature(found).parameters.values())
        for (word, kind, default), ours in zip(released["signature"], now, strict=False):
            assert (ours.name, ours.kind.name) == (word, kind) and default in (None, repr(ours.default))
        added = now[len(released["signature"]) :]
        assert len(now) >= len(released["signature"])
        assert all(each.kind == each.KEYWORD_ONLY and each.default is not each.empty for each in added)
