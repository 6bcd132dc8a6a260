"""Scenario files, and the scenarios that come with the package."""

import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from priorbeam._errors import InputError, choice, warn
from priorbeam.files.disk import PathLike, about, read_text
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
    """One of the bundled scenarios, such as `one-target` or `two-targets`."""
    return _parse(example_text(name), Path())


def load_scenario(path: PathLike) -> Scenario:
    """Read a TOML scenario. Paths in it start at its own folder."""
    with about(path):
        text, guessed = read_text(Path(path))
        scenario = _parse(text, Path(path).parent)
    if guessed and not all(name.isascii() for name in scenario.names):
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
    return Scenario(**_with_files(data, folder))


def _with_files(value: Any, folder: Path) -> Any:
    """Replace the name of each pattern or table with its contents."""
    if isinstance(value, list):
        return [_with_files(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    result = {key: _with_files(item, folder) for key, item in value.items()}
    keys = {plain_key(key): key for key in result}
    for name in keys.keys() & {"pattern", "table"}:
        if isinstance(result[keys[name]], str):
            path = folder / Path(result[keys[name]].replace("\\", "/")).expanduser()
            with about(name):
                if name == "table":
                    result[keys[name]] = load_prior_table(path)
                else:
                    result[keys[name]] = load_pattern(path, result.pop(keys.get("pattern_format"), None))
    return result
