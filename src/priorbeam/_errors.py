"""The exceptions and the warning that users meet, and checks on plain arguments."""

import difflib
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real


class InputError(ValueError):
    """A scenario, file or argument cannot be used. The command line exits with status 2."""


class JobError(RuntimeError):
    """The input is valid but the job could not be done. The command line exits with status 1."""


class RequirementError(JobError):
    """No sequence was found that meets every requirement of the targets and the users.

    Args:
        message: What was out of reach.
        best_deg: For the name of each target that fell short, the lowest √BCRLB found.
        best_sinr_db: If users fell short, the highest SINR that all can have together.
        best_rate_bits: The same for users who need a rate.
    """

    def __init__(
        self,
        message: str,
        best_deg: dict[str, float] | None = None,
        *,
        best_sinr_db: float | None = None,
        best_rate_bits: float | None = None,
    ) -> None:
        super().__init__(message)
        self.best_deg, self.best_sinr_db, self.best_rate_bits = best_deg or {}, best_sinr_db, best_rate_bits


class PriorbeamWarning(UserWarning):
    """The result stands, but may not mean what the user expects."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    if (held := _held.get()) is None:
        warnings.warn(message, PriorbeamWarning, stacklevel=3)
    else:
        held.append(message)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Hold back warnings, in the list that this gives. Other threads and the filters are untouched."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or a key in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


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


def positive(name: str, value: object) -> float:
    """The bounds keep the product or the ratio of two such numbers finite."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    if not 1e-100 <= float(value) <= 1e100:
        raise InputError(f"{name} must lie between 1e-100 and 1e100, not {value!r}; check its unit")
    return float(value)
