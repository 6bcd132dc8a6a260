"""The waveform within a symbol, which turns a reflector's range into a ramp of phase over K samples."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from priorbeam._errors import InputError
from priorbeam._types import Complex, Real
from priorbeam.model.hardware import LIGHT_SPEED
from priorbeam.model.validation import Checked, Forgiving, Number, Whole

MOST_SAMPLES = 16_384
_Count = Annotated[Whole, Field(ge=2, le=MOST_SAMPLES)]
_Positive = Annotated[Number, Field(gt=0)]
_KEYS = {"fmcw": ("samples", "sample_rate_hz", "slope_hz_per_s"), "ofdm": ("subcarriers", "spacing_hz")}


class Waveform(Checked):
    """The K samples within each symbol, from which range is measured.

    Args:
        kind: `fmcw` or `ofdm`.
        samples: For FMCW, the complex samples of one dechirped chirp.
        sample_rate_hz: For FMCW, their rate.
        slope_hz_per_s: For FMCW, the chirp's slope. It is negative for a falling chirp.
        subcarriers: For OFDM, their number.
        spacing_hz: For OFDM, their spacing.
        frame_period_s: The time from one frame to the next, for tracks.
        q_first: Whether a DCA1000's capture holds Q before I.
        range_offset_m: The board's own delay, as the range that it adds to every echo. Results exclude it.
    """

    kind: Annotated[Literal["fmcw", "ofdm"], Forgiving]
    samples: _Count | None = None
    sample_rate_hz: _Positive | None = None
    slope_hz_per_s: Number | None = None
    subcarriers: _Count | None = None
    spacing_hz: _Positive | None = None
    frame_period_s: _Positive | None = None
    q_first: bool | None = None
    range_offset_m: Annotated[Number, Field(ge=-1e6, le=1e6)] | None = None

    examples: ClassVar = {"kind": 'kind = "fmcw" or "ofdm"'}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kind, keys in _KEYS.items():
            for key in keys:
                if kind == self.kind and not getattr(self, key):
                    raise InputError(f"'{key}' is missing or 0; an {kind} waveform needs {', '.join(keys)}")
                if kind != self.kind and getattr(self, key) is not None:
                    raise InputError(f'{key} belongs with kind = "{kind}"; remove it')
        if not 1e-4 < self.cell_m < 1e5:
            raise InputError(
                f"these figures give a range cell of {self.cell_m:.3g} m; they are in hertz and seconds, so "
                "write 60 MHz/µs as 60e12, 2500 ksps as 2.5e6 and 120 kHz as 120e3"
            )
        return self

    @property
    def size(self) -> int:
        """K."""
        return self.samples or self.subcarriers or 0

    @property
    def step_hz(self) -> float:
        """Δ: sample k of an echo from range r is turned by exp(j2πkΔ · 2r/c)."""
        return (
            -self.spacing_hz if self.spacing_hz else (self.slope_hz_per_s or 0) / (self.sample_rate_hz or 1)
        )

    @property
    def unambiguous_m(self) -> float:
        return LIGHT_SPEED / 2 / abs(self.step_hz)

    @property
    def cell_m(self) -> float:
        return self.unambiguous_m / self.size

    @property
    def _offset_m(self) -> float:
        return self.range_offset_m or 0.0

    @property
    def _rates(self) -> Real:
        """Each sample's radians per metre. They count from the middle one, whose phase is the gain's."""
        return 4 * np.pi * self.step_hz / LIGHT_SPEED * (np.arange(self.size) - (self.size - 1) / 2)

    def _response(self, ranges: Real) -> Complex:
        """b(r), (K, ranges), for true ranges. Each entry is the product of a coarse and a fine step, which
        spares most of the exponentials."""
        ranges = ranges + self._offset_m
        rates, step = self._rates, math.isqrt(self.size)
        coarse, fine = (np.exp(1j * np.outer(ranges, x)) for x in (rates[::step], rates[:step] - rates[0]))
        return (coarse[:, :, None] * fine[:, None]).reshape(len(fine), coarse.shape[1] * step).T[: self.size]
