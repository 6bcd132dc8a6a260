"""The public names and signatures of the first release, which programs may rely on."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASE = json.loads((Path(__file__).parent / "samples/release.json").read_text())


@pytest.mark.parametrize("name", RELEASE)
def test_a_released_name_keeps_its_members_and_arguments(name):
    module, _, attribute = name.rpartition(".")
    found, released = getattr(importlib.import_module(module), attribute), RELEASE[name]
    members = {*dir(found), *getattr(found, "__dataclass_fields__", ()), *getattr(found, "model_fields", ())}
    assert members >= {*released.get("members", ()), *released.get("fields", ())}
    if "signature" in released:
        now = list(inspect.signature(found).parameters.values())
        for (word, kind, default), ours in zip(released["signature"], now, strict=False):
            assert (ours.name, ours.kind.name) == (word, kind) and default in (None, repr(ours.default))
        added = now[len(released["signature"]) :]
        assert len(now) >= len(released["signature"])
        assert all(each.kind == each.KEYWORD_ONLY and each.default is not each.empty for each in added)
