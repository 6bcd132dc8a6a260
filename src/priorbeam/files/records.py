"""What the files that we write have in common: a kind, a version and the scenario."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from priorbeam._errors import InputError, quietly
from priorbeam.files.arrays import Variables
from priorbeam.model.scenario import Scenario

FORMAT_VERSION = 1


def stamp(kind: str, scenario: Scenario | None) -> dict[str, Any]:
    record = {"format_version": FORMAT_VERSION, "kind": kind}
    return (
        record
        if scenario is None
        else record | {"scenario": json.dumps(scenario.model_dump(exclude_none=True))}
    )


def check_version(version: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this priorbeam reads {FORMAT_VERSION}; upgrade it"
        )


def kind_of_record(variables: Variables) -> str | None:
    """None for a user's own file."""
    if "format_version" not in variables:
        return None
    with well_formed():
        check_version(np.ravel(variables["format_version"])[0])
    return variables.text("kind") if "kind" in variables else None


def scenario_in(variables: Variables) -> Scenario | None:
    with quietly(), well_formed():
        return Scenario(**json.loads(variables.text("scenario"))) if "scenario" in variables else None


@contextmanager
def well_formed() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"has a damaged field ({error}); write the file again") from None
