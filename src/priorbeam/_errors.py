"""The exceptions and the warning that users meet, and checks on plain arguments."""

import difflib
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral


class InputError(ValueError):
    """A scenario, file or argument cannot be used. The command line exits with status 2."""


class JobError(RuntimeError):
    """The input is valid but the job could not be done. The command line exits with status 1."""


class RequirementError(JobError):
    """No sequence was found that meets every `required_deg`.

    `best_deg` maps the name of each target that fell short to the lowest bound found for it.
    """

    def __init__(self, message: str, best_deg: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.best_deg = best_deg or {}


class PriorbeamWarning(UserWarning):
    """The result stands, but may not mean what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, PriorbeamWarning, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back warnings that the user has already had."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PriorbeamWarning)
        yield


def suggestion(word: str, known: Collection[str]) -> str:
    """Name the nearest known word, or list them all."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(known)}"


def spelling(word: object) -> str:
    """A choice as we spell it: lower case, with hyphens."""
    return str(word).strip().lower().replace("_", "-").replace(" ", "-")


def choice(name: str, value: object, known: Collection[str]) -> str:
    word = spelling(value)
    if word not in known:
        raise InputError(f"unknown {name} {value!r}; {suggestion(word, known)}")
    return word


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    rule = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number {rule}, not {value!r}")
