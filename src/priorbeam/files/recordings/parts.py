"""The band and the span of a recording that are to be kept."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, about, positive, warn
from priorbeam._types import Complex
from priorbeam.files.recordings.source import Source, hertz
from priorbeam.inference.echoes import Stream
from priorbeam.inference.radio.band_images import images_in_band, without_images
from priorbeam.inference.radio.converters import clipping
from priorbeam.model.matrices import nan_where_bad
from priorbeam.model.scenario import Scenario

_EXAMINED = 2**14
_EXCERPTS, _EXCERPT = 256, 2**11
"""The number and the length of the runs of samples from which an I/Q imbalance is measured."""


def _ends(name: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"{name} must be two numbers, the lower one first, not {given!r}")
    return low, high


class Part(NamedTuple):
    band_hz: tuple[float, float] | None
    time_s: tuple[float, float] | None
    sample_rate_hz: float | None

    @classmethod
    def of(cls, band_hz: Any, time_s: Any, sample_rate_hz: Any) -> "Part":
        rate = None if sample_rate_hz is None else positive("sample_rate_hz", sample_rate_hz)
        return cls(_ends("band_hz", band_hz), _ends("time_s", time_s), rate)

    def of_source(
        self, source: Source, scenario: Scenario | None, read: Callable[[int, int], Iterator[Complex]]
    ) -> Stream:
        """`read` gives the pieces from one sample up to another."""
        rate = source.sample_rate_hz or self.sample_rate_hz
        if rate and self.sample_rate_hz and not math.isclose(rate, self.sample_rate_hz, rel_tol=1e-6):
            warn(
                f"{source.name} is read at the sample rate that it states, {hertz(rate)}, and not at "
                f"{hertz(self.sample_rate_hz)}; leave that out"
            )
        if scenario and (waveform := scenario.waveform):  # there are pauses between chirps and frames
            rate = waveform.frame_period_s and scenario._span / waveform.frame_period_s
            if self.sample_rate_hz or (self.time_s and not rate):
                raise InputError(
                    "with a waveform, times come from its frame_period_s; give that, and no sample rate"
                )
        if not (self.band_hz or self.time_s):
            return Stream(read(0, source.samples), rate)
        if not rate:
            raise InputError(
                f"{source.name} does not state its sample rate, which a band or a span needs; give "
                "--sample-rate-hz"
            )
        first, end = self._span(source, rate, scenario._span if scenario else 1)
        if not self.band_hz:
            return Stream(read(first, end), rate, first / rate)
        if scenario and not scenario.passive:
            raise InputError(
                "a band can be kept only for a digital array that listens, since a filter would mix the "
                "symbols of a sequence; leave out --band-hz"
            )
        from priorbeam.files.recordings.bands import band_with_gaps, without_ends

        low, high = _within(
            self.band_hz,
            -rate / 2,
            rate / 2,
            "band",
            "Hz",
            f"{source.name} covers {-rate / 2:g} to {rate / 2:g} Hz about its centre frequency",
        )
        if high - low >= rate:
            return Stream(read(first, end), rate, first / rate)
        if (high - low) * (end - first) / rate < 4:
            raise InputError(
                f"a band of {high - low:g} Hz holds next to no samples in {(end - first) / rate:g} s of "
                f"{source.name}, which covers {-rate / 2:g} to {rate / 2:g} Hz; widen the band, which is in "
                "Hz"
            )
        with about(source.name):
            middle = source.read(max((first + end - _EXAMINED) // 2, first), min(_EXAMINED, end - first))
        for each in clipping(np.nan_to_num(nan_where_bad(middle))):
            warn(each.text)  # the filter would hide it
        images, findings = images_in_band(_excerpts(source, first, end), low / rate, high / rate)
        pieces = (without_images(x, images) for x in read(first, end)) if findings else read(first, end)
        pieces, count, new_rate = band_with_gaps(pieces, end - first, rate, low, high)
        pieces, skipped = without_ends(pieces, count)
        return Stream(pieces, new_rate, first / rate, skipped, findings)

    def _span(self, source: Source, rate: float, symbols: int) -> tuple[int, int]:
        """In whole sequences."""
        if not self.time_s:
            return 0, source.samples
        covers = f"{source.name} covers 0 to {source.samples / rate:g} s"
        times = _within(self.time_s, 0.0, source.samples / rate, "span", "s", covers)
        first, end = (symbols * np.ceil(np.array(times) * rate / symbols - 1e-6)).astype(int).tolist()
        if (end := min(end, source.samples // symbols * symbols)) <= first:
            raise InputError(
                f"the span from {times[0]:g} to {times[1]:g} s holds no "
                f"{'sample' if symbols == 1 else 'whole sequence'}; {covers}"
            )
        return first, end


def _excerpts(source: Source, first: int, end: int) -> Iterator[Complex]:
    """Runs of samples that are spread evenly over a span, and cover it if it is short. A bad one is zeros."""
    step = max(_EXCERPT, -(-(end - first) // _EXCERPTS))
    for start in range(first, end, step):
        with about(source.name):
            samples = nan_where_bad(source.read(start, min(_EXCERPT, end - start)))
        yield np.zeros_like(samples) if np.isnan(samples).any() else samples


def _within(
    ends: tuple[float, float], least: float, most: float, kind: str, unit: str, covers: str
) -> tuple[float, float]:
    given, low, high = (
        f"the {kind} from {ends[0]:g} to {ends[1]:g} {unit}",
        max(ends[0], least),
        min(ends[1], most),
    )
    if low >= high:
        raise InputError(
            f"{given} is empty; {covers}" + ", and the lower end comes first" * (ends[0] >= ends[1])
        )
    if math.isfinite(ends[1] - ends[0]) and high - low < 0.99 * (ends[1] - ends[0]):
        warn(f"only a part of {given} is there; {covers}")
    return low, high
