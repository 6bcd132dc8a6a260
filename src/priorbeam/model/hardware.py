"""The transmitter and the receiver as the user describes them."""

from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from priorbeam._errors import InputError
from priorbeam.model.arrays import IdealArray, Manifold
from priorbeam.model.measured import MeasuredArray, fit_pattern
from priorbeam.model.validation import Checked, Forgiving, Number, Whole

MOST_ELEMENTS = 2048
MOST_APERTURE = 2048.0
_LIGHT_SPEED = 299_792_458.0
Positions = Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=MOST_ELEMENTS)]


class Pattern(Checked):
    """Measured responses: for each angle, a row with the real or imaginary part at each element."""

    angles: tuple[float, ...]
    real: tuple[tuple[float, ...], ...]
    imag: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        widths = {len(row) for row in self.real + self.imag}
        if not len(self.angles) == len(self.real) == len(self.imag) or len(widths) != 1:
            raise InputError("a pattern needs one row of equal length for each angle")
        if not 1 <= widths.pop() <= MOST_ELEMENTS:
            raise InputError(f"a pattern must have from 1 to {MOST_ELEMENTS} elements")
        return self

    @cached_property
    def manifold(self) -> MeasuredArray:
        return fit_pattern(np.array(self.angles), np.array(self.real) + 1j * np.array(self.imag))


class _Array(Checked):
    elements: Annotated[Whole, Field(ge=1, le=MOST_ELEMENTS)] | None = None
    spacing: Annotated[Number, Field(gt=0)] | None = None
    positions: Positions | None = None
    positions_m: Positions | None = None
    pattern: Pattern | None = None
    phase_bits: Annotated[Whole, Field(ge=1, le=10)] | None = None

    examples: ClassVar = {
        "positions": f"positions = [0, 0.5, …] or [[x, y], …], with at most {MOST_ELEMENTS} elements",
        "positions_m": f"positions_m = [0, 0.002, …] or [[x, y], …], with at most {MOST_ELEMENTS} elements",
        "pattern": 'pattern = "pattern.csv" in a file, or load_pattern(…) in Python',
    }

    @field_validator("positions", "positions_m", mode="before")
    @classmethod
    def _as_pairs(cls, value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray) and all(np.isscalar(x) for x in value):
            return [(x, 0.0) for x in value]
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("elements", "positions", "positions_m", "pattern")
        if self.spacing is not None and self.elements is None:
            raise InputError("spacing belongs with elements; remove it")
        return self

    def _manifold(self, reference: str, carrier_hz: float | None) -> Manifold:
        if self.pattern is not None:
            return self.pattern.manifold
        spacing = None
        if self.elements is not None:
            spacing = self.spacing or 0.5
            positions = np.outer(np.arange(self.elements), [spacing, 0.0])
        elif self.positions is not None:
            positions = np.array(self.positions)
        elif carrier_hz is None:
            raise InputError("positions_m needs the wavelength; add carrier_hz = 77e9, say, at the top")
        else:
            positions = np.array(self.positions_m) * (carrier_hz / _LIGHT_SPEED)
        aperture = np.hypot(*np.ptp(positions, axis=0))
        if aperture > MOST_APERTURE:
            raise InputError(
                f"the array spans {aperture:.4g} wavelengths, past the limit of {MOST_APERTURE:g}; "
                "check the units of spacing or positions"
            )
        return IdealArray(positions, reference, spacing)


class Transmitter(_Array):
    """One of `elements` (with `spacing`), `positions`, `positions_m` or `pattern`, and its control."""

    control: Annotated[Literal["phase-only", "phase-amplitude"], Forgiving] = "phase-only"


class Receiver(_Array):
    """As a transmitter. Unless it is `digital`, it has one RF chain behind a combiner."""

    control: Annotated[Literal["digital", "phase-only", "phase-amplitude"], Forgiving] = "digital"

    @model_validator(mode="after")
    def _check_bits(self) -> Self:
        if self.control == "digital" and self.phase_bits is not None:
            raise InputError("a digital receiver has no phase shifters; remove phase_bits or change control")
        return self
