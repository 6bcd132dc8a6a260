"""Several files' channels as one source: in the array's order, over a common span, and at one tuning."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.files.recordings.source import Segment, Source, hertz

_LEAST_TUNING, _MOST_TUNING = 1e-3, 1e-2
"""Shares of the frequency. At 45° from broadside they move a bearing by 0.06° and by 0.6°."""


def joined(sources: list[Source], listed: bool) -> Source:
    """`listed` says that a file gave their order, and not the command line."""
    if len(sources) == 1:
        return sources[0]
    rates = [each for each in sources if each.sample_rate_hz]
    for one, other in pairwise(rates):
        first, second = one.sample_rate_hz or 0, other.sample_rate_hz or 0
        if abs(first - second) > 1e-9 * first:
            raise InputError(
                f"the channels differ in sample rate: {one.name} has {hertz(first)}, and {other.name} "
                f"{hertz(second)}; give the channels of one capture"
            )
    _check_copies(sources)
    sources = _by_index(sources) or _by_name(sources, listed)
    segments = [_stacked(sources, parts) for parts in _simultaneous(_on_one_count(sources))]
    whole = Source("the recording", sum(each.channels for each in sources), segments)
    if any(each.samples for each in sources) and not whole.samples:
        raise InputError(
            f"the channels share no samples: {_starts(sources)}; give the channels of one capture, or "
            "correct the core:offset, core:global_index or rx_time that numbers them"
        )
    if whole.samples < max(each.samples for each in sources):
        fault, condition = "are of unequal length", "began together"
        if any(each.counted for each in sources):
            fault, condition = "cover different spans", "share a counter or a clock"
        warn(
            f"the channels {fault}: {_starts(sources)}; only the {whole.samples:,} samples that they share "
            f"are used, which is right if they {condition}"
        )
    return replace(whole, sample_rate_hz=rates[0].sample_rate_hz if rates else None)


def _check_copies(sources: list[Source]) -> None:
    """Receivers' noise is never the same twice, so a few samples tell a copy."""
    seen: dict[bytes, Source] = {}
    for source in sources:
        middle = source.read(source.samples // 2, min(source.samples // 2, 1024))
        if middle.size > 8 and np.any(middle != middle[0, 0]):
            first = seen.setdefault(middle.tobytes(), source)
            if first is not source:
                warn(
                    f"{source.name} holds the same samples as {first.name}, and may be a copy; give each "
                    "channel once"
                )


def _by_index(sources: list[Source]) -> list[Source]:
    """In the order of SigMF's spatial:channel_index, or none if that does not settle it."""
    stated = [each for each in sources if each.first_channel is not None]
    ordered = sorted(stated, key=lambda each: each.first_channel or 0)
    steps = [(b.first_channel or 0) - (a.first_channel or 0) - a.channels for a, b in pairwise(ordered)]
    listing = ", ".join(f"{each.name} has {each.first_channel}" for each in stated[:8])
    if len(stated) < len(sources) or min(steps) < 0:
        places = zip(sources, accumulate((each.channels for each in sources), initial=0), strict=False)
        if any(each.first_channel not in (None, place) for each, place in places):
            warn(
                f"spatial:channel_index is repeated or missing ({listing}), so it does not order the channels"
            )
        return []
    if max(steps) > 0:
        warn(
            f"spatial:channel_index skips some elements ({listing}); the scenario must list only those "
            "recorded"
        )
    return ordered


def _by_name(sources: list[Source], listed: bool) -> list[Source]:
    """A shell sorts ch10 before ch2. Any other order is taken to be meant."""
    fields = [re.findall(r"\d+", each.name) for each in sources]
    if len(set(map(len, fields))) > 1:
        return sources
    for digits in map(list, zip(*fields, strict=True)):
        numbers = list(map(int, digits))
        # Most locales ignore the dot in ch1.iq, and so put it after ch10.iq.
        as_text = digits in (sorted(digits), sorted(digits, key=lambda text: f"{text}~"))
        if len(set(numbers)) < len(numbers) or numbers == sorted(numbers) or not as_text:
            continue
        k = next(k for k, (a, b) in enumerate(pairwise(numbers)) if a > b)
        fault = (
            f"the files' numbers are out of order, as a shell sorts them: {sources[k].name} is before "
            f"{sources[k + 1].name}"
        )
        if listed or np.ptp(numbers) >= len(numbers) or numbers == sorted(numbers, reverse=True):
            warn(f"{fault}; they are read as given, so list them in the array's order")
            return sources
        warn(
            f"{fault}; they are read in the order of their numbers, {min(numbers)} to {max(numbers)}, so "
            "rename them if the array has another order"
        )
        return [sources[k] for k in np.argsort(numbers)]
    return sources


def _starts(sources: list[Source]) -> str:
    def span(source: Source) -> tuple[int, int]:
        return source.segments[0].first, source.samples

    described = ((each.name, *span(each)) for each in (min(sources, key=span), max(sources, key=span)))
    return ", and ".join(
        f"{name} has {count:,} samples from number {first:,}" for name, first, count in described
    )


def _on_one_count(sources: list[Source]) -> list[Source]:
    """Files that do not number their samples must begin together, but may be stopped a little apart."""
    if any(each.counted for each in sources):
        return sources
    short, long = (pick(sources, key=lambda source: source.segments[-1].end) for pick in (min, max))
    if 2 * short.segments[-1].end <= long.segments[-1].end > 0:  # as another sample type would make it
        raise InputError(
            f"the channels are of unequal length: {short.name} has {short.samples:,} samples, and "
            f"{long.name} {long.samples:,}; check that they are of one capture and one sample type"
        )
    timed = sorted((each.start_s, each.name) for each in sources if each.start_s is not None)
    if timed and (late := timed[-1][0] - timed[0][0]) > 0.5 / (long.sample_rate_hz or np.inf):
        warn(
            f"{timed[-1][1]} begins {late:.3g} s after {timed[0][1]}, by core:datetime, and is read as if "
            "they began together; angles need simultaneous samples"
        )
    return sources


def _simultaneous(sources: list[Source]) -> list[Sequence[Segment]]:
    """Each span that every source covers, as a segment from each."""
    if len({tuple(each[:2] for each in source.segments) for source in sources}) == 1:
        return list(zip(*(source.segments for source in sources), strict=True))
    for source in sources:
        if any(b.first < a.end for a, b in pairwise(source.segments)):
            raise InputError(
                f"{source.name}: its core:global_index runs backwards, so the channels cannot be aligned; "
                "correct it"
            )
    found: list[Sequence[Segment]] = []
    places = [0] * len(sources)
    while all(k < len(source.segments) for k, source in zip(places, sources, strict=True)):
        parts = [source.segments[k] for k, source in zip(places, sources, strict=True)]
        first, end = max(each.first for each in parts), min(each.end for each in parts)
        if first < end:
            found.append([each.between(first, end) for each in parts])
        places = [k + (each.end == end) for k, each in zip(places, parts, strict=True)]
    return found


def _stacked(sources: list[Source], parts: Sequence[Segment]) -> Segment:
    tuned = sorted((x.centre_hz, each.name) for x, each in zip(parts, sources, strict=True) if x.centre_hz)
    if tuned and tuned[-1][0] - tuned[0][0] > 1:  # synthesisers report their frequency to within 1 Hz
        (low, one), (high, other) = tuned[0], tuned[-1]
        raise InputError(
            f"the channels differ in frequency: {one} is at {hertz(low)}, and {other} at {hertz(high)}; give "
            "the channels of one capture"
        )
    return parts[0]._replace(
        read=lambda start, count: np.concatenate([each.read(start, count) for each in parts]),
        centre_hz=tuned[0][0] if tuned else None,
    )


def at_one_tuning(source: Source, carrier_hz: float | None) -> Source:
    """Keep the segments at the scenario's carrier. A difference within the sample rate is ordinary tuning."""

    def near(one: float, other: float) -> bool:
        return abs(one - other) <= max(source.sample_rate_hz or 0, _LEAST_TUNING * other)

    centres = sorted({each.centre_hz for each in source.segments if each.centre_hz and each.samples})
    if not centres:
        return source
    wanted = [each for each in centres if carrier_hz and near(each, carrier_hz)]
    retuned = (
        f"{source.name}: its captures differ in frequency, from {hertz(centres[0])} to {hertz(centres[-1])}"
    )
    if carrier_hz and wanted:
        if wanted == centres:
            return source
        warn(f"{retuned}; only those at the scenario's {hertz(carrier_hz)} are used")
        return replace(source, segments=[each for each in source.segments if each.centre_hz in wanted])
    if not near(centres[0], centres[-1]):
        if centres[-1] - centres[0] > _MOST_TUNING * centres[-1]:
            raise InputError(f"{retuned}; set carrier_hz in the scenario to the one that is wanted")
        warn(f"{retuned}, and are read as one; set carrier_hz in the scenario to keep only one")
    if carrier_hz:
        warn(
            f"{source.name} was recorded at {hertz(centres[0])}, but the scenario's carrier_hz is "
            f"{hertz(carrier_hz)}; unless a converter stood before the radio, the angles are wrong, so "
            "correct carrier_hz"
        )
    return source
