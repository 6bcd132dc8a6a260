"""Scenario files, and the scenarios that come with the package."""

import re
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from priorbeam._errors import InputError, about, choice, quietly, warn
from priorbeam.files.calibrations import load_calibration
from priorbeam.files.channels import load_channels
from priorbeam.files.disk import PathLike, read_text
from priorbeam.files.mmwave.board import Board, read_board
from priorbeam.files.patterns import load_pattern, load_prior_table
from priorbeam.model.scenario import Scenario
from priorbeam.model.validation import plain_key

_BUNDLED = resources.files("priorbeam") / "scenarios"
_HINTS = (
    (r"[“”‘’„]", "use straight quotes"),
    (r"\\", "write a path with / or in single quotes"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*[^\W\d]", "put text in double quotes"),
    (r"^\s*\[(target|scatterer)\]", "use double brackets"),
)


def example_names() -> list[str]:
    return sorted(
        entry.name.removesuffix(".toml") for entry in _BUNDLED.iterdir() if entry.name.endswith(".toml")
    )


def example_text(name: str) -> str:
    return (_BUNDLED / f"{choice('example', name.removesuffix('.toml'), example_names())}.toml").read_text(
        "utf-8"
    )


def example(name: str) -> Scenario:
    """Load one of the bundled scenarios, which `priorbeam example` lists.

    Args:
        name: Its name, such as `one-target` or `listening`.
    """
    return _parse(example_text(name), Path())


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario.

    Args:
        path: A TOML file. Relative paths in it start at its own folder.
    """
    with about(path):
        text, guessed = read_text(Path(path))
        scenario = _parse(text, Path(path).parent)
    if guessed and not all(name.isascii() for name in scenario.names + scenario.user_names):
        warn(f"{path} is not Unicode and was read as Windows-1252; if a name looks wrong, save it as UTF-8")
    return scenario


def _parse(text: str, folder: Path) -> Scenario:
    for found in re.finditer(r"(?im)^\s*positions(_m)?\s*=\s*\[([^]\[.#]*)\]", text):
        if re.search(r"\d,\d", found[2]) and re.search(r",\s+[-\d]", found[2]):
            raise InputError(
                "positions seems to have decimal commas; use points, and a space after every comma"
            )
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "correct that line")
        raise InputError(f"is not valid TOML: {error}, in {line.strip()[:60]!r}; {hint}") from None
    data, board = _with_board(_with_files(data, folder), folder)
    scenario = Scenario(**_users(data, folder))
    with about("waveform: cfg"):
        return board.applied_to(scenario) if board else scenario


def _with_board(data: dict[str, Any], folder: Path) -> tuple[dict[str, Any], Board | None]:
    """A waveform's `cfg` names a TI board's file, which gives the keys that the scenario leaves out."""
    keys = {plain_key(key): value for key, value in data.items()}
    waveform = keys.get("waveform")
    waveform = (
        {plain_key(key): value for key, value in waveform.items()} if isinstance(waveform, dict) else {}
    )
    if "cfg" not in waveform:
        return data, None
    with about("waveform: cfg"):
        if not isinstance(name := waveform.pop("cfg"), str):
            raise InputError('must name a file, as in cfg = "radar.cfg"')
        board = read_board(_beside(folder, name))
    return board.keys | keys | {"waveform": board.waveform | waveform}, board


def _with_files(value: Any, folder: Path) -> Any:
    """Replace the name of each file with its contents."""
    if isinstance(value, list):
        return [_with_files(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    result = {key: _with_files(item, folder) for key, item in value.items()}
    keys = {plain_key(key): key for key in result}
    readers: dict[str, Callable[[Any], Any]] = {
        "table": load_prior_table,
        "pattern": lambda path: load_pattern(path, result.pop(keys.get("pattern_format"), None)),
        "calibration": load_calibration,
        "virtual_calibration": load_calibration,
    }
    for name, key in keys.items():
        if name in readers and isinstance(result[key], str):
            with about(name):
                result[key] = readers[name](_beside(folder, result[key]))
        elif (
            name == "pattern"
            and isinstance(result[key], list)
            and all(isinstance(x, str) for x in result[key])
        ):
            with about(name):
                result[key] = readers[name]([_beside(folder, each) for each in result[key]])
    return result


def _beside(folder: Path, name: str) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


def _users(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Read each `channel` that names a file. A matrix there stands for several users with the same needs."""
    key = next((key for key in data if plain_key(key) in ("user", "users")), None)
    if (
        key is None
        or not isinstance(data[key], list)
        or not all(isinstance(user, dict) for user in data[key])
    ):
        return data
    users = []
    for user in ({plain_key(name): value for name, value in user.items()} for user in data[key]):
        if not isinstance(user.get("channel"), str):
            users.append(user)
            continue
        with quietly():
            alone: dict[str, Any] = data | {key: []}
            size = Scenario(**alone).manifolds[0].size
        with about("channel"):
            rows = load_channels(_beside(folder, user["channel"]), size)
        for k, row in enumerate(rows, 1):
            numbered = {"name": f"{user['name']} {k}"} if len(rows) > 1 and "name" in user else {}
            users.append(user | {"channel": row} | numbered)
    return data | {key: users}
