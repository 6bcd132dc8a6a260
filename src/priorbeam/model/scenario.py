"""The scenario: two arrays, and roughly where the targets and the scatterers are."""

from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from priorbeam._errors import InputError, warn
from priorbeam.model.ambiguity import ambiguous_pair
from priorbeam.model.arrays import Manifold
from priorbeam.model.hardware import Receiver, Transmitter
from priorbeam.model.measured import MeasuredArray
from priorbeam.model.priors import Gaussian, Prior
from priorbeam.model.reflectors import Scatterer, Target
from priorbeam.model.validation import Checked, Forgiving, Number, Whole

MOST_SYMBOLS = 16_384
MOST_SETTINGS = 2**22
MOST_TARGETS = 64
MOST_SCATTERERS = 1024


class Scenario(Checked):
    """What a scenario file holds, with `targets` and `scatterers` as sequences.

    Angles are degrees in the reference that `angles` names, and powers are dB over the noise.
    """

    format_version: Whole = 1
    angles: Annotated[Literal["endfire", "broadside"], Forgiving]
    symbols: Annotated[Whole, Field(ge=1, le=MOST_SYMBOLS)]
    carrier_hz: Annotated[Number, Field(gt=0)] | None = None
    transmitter: Transmitter
    receiver: Receiver
    targets: Annotated[tuple[Target, ...], Field(min_length=1, max_length=MOST_TARGETS)]
    scatterers: Annotated[tuple[Scatterer, ...], Field(max_length=MOST_SCATTERERS)] = ()

    file_keys: ClassVar = {"targets": "target", "scatterers": "scatterer"}
    examples: ClassVar = {
        "angles": 'angles = "endfire" (0 to 180, from the axis) or "broadside" (-90 to 90) at the top',
        "symbols": "symbols = 10, say, at the top",
        "transmitter": "a [transmitter] table",
        "receiver": "a [receiver] table",
        "targets": f"a [[target]] table, in double brackets, for each of 1 to {MOST_TARGETS} targets",
        "scatterers": f"a [[scatterer]] table, in double brackets, for each of at most {MOST_SCATTERERS}",
    }

    @field_validator("format_version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != 1:
            raise InputError(f"this priorbeam reads version 1, not {version}; upgrade it")
        return version

    @cached_property
    def manifolds(self) -> tuple[Manifold, Manifold]:
        """The responses of the transmitter and of the receiver."""
        built = []
        for key in ("transmitter", "receiver"):
            try:
                built.append(getattr(self, key)._manifold(self.angles, self.carrier_hz))
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        return built[0], built[1]

    @property
    def analog(self) -> bool:
        return self.receiver.control != "digital"

    @property
    def bandwidth(self) -> float:
        """2π times the round-trip aperture in wavelengths."""
        return sum(array.bandwidth for array in self.manifolds)

    @property
    def beamwidth(self) -> float:
        """The finest angle that the arrays resolve, from a peak to its first null, in degrees."""
        return 360.0 / max(self.bandwidth, 2.0)

    @property
    def view(self) -> tuple[float, float]:
        """The angles at which a prior may lie: within every table, and otherwise where either array sees."""
        lows, highs = zip(*(a.view for a in self._tables or self.manifolds), strict=True)
        return (max(lows), min(highs)) if self._tables else (min(lows), max(highs))

    @property
    def _tables(self) -> list[Manifold]:
        return [array for array in self.manifolds if isinstance(array, MeasuredArray)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(target.name or f"target {m + 1}" for m, target in enumerate(self.targets))

    def first_difference(self, other: "Scenario") -> str | None:
        """A key in which the two describe different worlds, and not only different wishes for a design."""
        wishes = {"control", "phase_bits", "name", "required_deg"}
        exclude: Any = {"symbols": True, "transmitter": wishes, "receiver": wishes}
        exclude |= {"targets": {"__all__": wishes}, "scatterers": {"__all__": wishes}}
        ours, theirs = (each.model_dump(exclude=exclude) for each in (self, other))
        changed = [self.file_keys.get(key, key) for key in ours if ours[key] != theirs[key]]
        return next(iter(changed), "receiver" if self.analog != other.analog else None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        largest = max(array.size for array in self.manifolds)
        if largest * self.symbols > MOST_SETTINGS:
            raise InputError(
                f"symbols = {self.symbols} on {largest} elements passes the limit of {MOST_SETTINGS:,} "
                "for their product; use fewer symbols in more stages"
            )
        if len(set(self.names)) < len(self.names):
            raise InputError("two targets have the same name; rename one")
        for kind, reflectors in (("target", self.targets), ("scatterer", self.scatterers)):
            for number, reflector in enumerate(reflectors, 1):
                for part in reflector.prior.parts:
                    self._check_in_view(f"{kind} {number}", part)
        for name, target in zip(self.names, self.targets, strict=True):
            if pair := ambiguous_pair(self.manifolds, target.prior, self.beamwidth):
                warn(
                    f"{name}: the arrays cannot tell {pair[0]:.1f}° from {pair[1]:.1f}° (a grating lobe or a "
                    "mirror image), and the prior holds both; narrow the prior or change the arrays"
                )
        return self

    def _check_in_view(self, label: str, prior: Prior) -> None:
        low, high = self.view
        first, last = prior.support
        where = "the pattern's table" if self._tables else "the field of view"
        where += f", {low:g}° to {high:g}°"
        if isinstance(prior, Gaussian):
            first = last = prior.mean
            outside = 1 - np.diff(prior.cdf(np.array([low, high])))[0]
            if low <= prior.mean <= high and outside > 0.01:
                message = f"{label}: {outside:.0%} of the gaussian prior lies outside {where}"
                if self._tables:
                    raise InputError(f"{message}; narrow it or measure more angles")
                warn(f"{message}, where it is mirrored; narrow it or use uniform")
        if first < low - 1e-9 or last > high + 1e-9:
            remedy = "move the prior inside it"
            if self.angles == "endfire" and first < 0:
                remedy = 'endfire angles are never negative, so you may want angles = "broadside"'
            elif self.angles == "broadside" and last > 90 and not self._tables:
                remedy = 'for angles from the axis of the array use angles = "endfire"'
            raise InputError(
                f"{label}: the angle {first if first < low else last:g}° is outside {where}; {remedy}"
            )
