"""Raw I and Q. Only the user can say their type and layout, but the samples can show that to be wrong."""

from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex, Real
from priorbeam.files.recordings.source import (
    LAYOUTS,
    SAMPLE_TYPES,
    Encoding,
    Extent,
    Request,
    Segment,
    Source,
    whole_samples,
)

_EXAMINED = 2**14
"""The bytes whose type is checked, and the samples of each channel whose layout is."""
_BIG_ENDIAN = (">f4", ">f8", ">i2")


def read_raw(path: Path, request: Request) -> list[Source]:
    data, given = Extent.of(path), request.sample_type or ""
    _check_type(data, given, path)
    if request.channels > 1 and request.layout is None:
        raise InputError(
            f"one raw file does not say how its {request.channels} channels are laid out; give --layout "
            "interleaved (sample by sample) or blocks (channel after channel), or for TI's card "
            "dca1000-2lane or dca1000-4lane"
        )
    if request.channels > 1 and given == "int16" and path.name.lower().startswith("adc_data"):
        warn(
            f"{path} is named as a DCA1000's capture, whose I and Q are in another order than "
            f"{request.layout}; if it is one, give --layout dca1000-2lane or dca1000-4lane"
        )
    encoding = Encoding.of(SAMPLE_TYPES[given])
    if request.channels == 1 or request.layout == "interleaved":  # blocks that were cut cannot be told apart
        data = whole_samples(data, encoding.size * request.channels, path)
    stream = Segment.of(data, encoding)
    return [laid_out(Source(str(path), 1, [stream]), request, request.layout or "interleaved")]


def laid_out(stream: Source, request: Request, layout: str) -> Source:
    """The channels that one stream holds, with a warning if its samples show the other layout."""
    whole = Segment(0, stream.samples, stream.read, stream.centre_hz)
    segment = whole.split(request.channels, layout)
    listening = request.scenario is None or request.scenario.passive
    if request.channels > 1 and _has_other_layout(whole, request.channels, layout, listening):
        other = LAYOUTS[1 - LAYOUTS.index(layout)]
        warn(
            f"{stream.name} is read with --layout {layout}, but its channels look as if they were stored the "
            f"other way; try --layout {other}"
        )
    return Source(stream.name, request.channels, [segment])


def _check_type(data: Extent, given: str, path: Path) -> None:
    """Compare the sample types by minimum description length: the right one compresses the bytes best.

    The middle of the file is examined, since a radio's first samples are often zeros or transients.
    """
    words = data.read(max(0, data.size - _EXAMINED) // 32 * 16, _EXAMINED)
    words = words[: len(words) // 16 * 16]
    part = SAMPLE_TYPES[given]
    if len(words) < 256 or _is_clipped(np.frombuffer(words, part)):
        return
    bits = {each: _bits_per_byte(words, each) for each in (*SAMPLE_TYPES.values(), *_BIG_ENDIAN)}
    possible = [each for each in bits if _is_possible(np.frombuffer(words, each))]
    best = min(possible, key=bits.__getitem__)
    # In simulations, a wrong type led by this much for fewer than 1 in 200 files, nearly all at full scale.
    if bits[part] - bits[best] < 0.15 + 4 / np.sqrt(len(words)):
        return
    name = Encoding.of(best).name
    advice = (
        f"try --sample-type {name}" if name in SAMPLE_TYPES else "swap its bytes, or describe it in SigMF"
    )
    if part not in possible:
        raise InputError(f"as {given} it has NaN or huge values, and its bytes look like {name}; {advice}")
    warn(f"{path} is read as {given}, but its bytes look like {name}; {advice}")


def _is_clipped(values: Real) -> bool:
    """Whether integers pile up at both rails. Small values of another type would also fill the next steps."""
    if values.dtype.kind == "f":
        return False
    low, high = np.iinfo(values.dtype).min, np.iinfo(values.dtype).max
    rails, inside = (np.sum(values[:, None] == [low + k, high - k], axis=0) for k in (0, 1))
    return bool(rails.min() > 3 * (inside.sum() + 1))


def _is_possible(values: Real) -> bool:
    """Other bytes that are read as floats give NaN, or values far above any radio's."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind != "f" or bool(np.all(np.abs(values) < 1e30))


def _bits_per_byte(data: bytes, part: str) -> float:
    """The description length of the bytes, if they are values of this type.

    Each value's binary exponent is entropy coded. Its sign and its lower bits cost one bit each, except for
    bits that are zero in every value.
    """
    values = np.frombuffer(data, part)
    if values.dtype.kind == "f":
        mantissa = np.finfo(values.dtype).nmant
        words = values.view(part.replace("f", "u")).astype(np.uint64)
        powers = (words >> np.uint64(mantissa)) % np.uint64(2 ** np.finfo(values.dtype).nexp)
        lower = np.where(words == 0, 0, mantissa)
    else:
        words = np.abs(values.astype(int) - 128 * (values.dtype.kind == "u"))
        powers = np.frexp(words)[1]
        lower = powers - 1
    used = int(np.bitwise_or.reduce(words))
    unused = (used & -used).bit_length() - 1 if used else 0
    shares = np.unique(powers, return_counts=True)[1] / len(values)
    spelt = np.mean(np.maximum(lower - unused, 0) + (words != 0))
    table = 16 * len(shares) / len(values)  # each power that occurs must be listed, with its frequency
    return float(spelt + table - shares @ np.log2(shares)) / values.itemsize


def _coherence(rows: Complex) -> float:
    """The mean squared correlation between channels, which is 1 / samples for independent noise."""
    unit = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    return float(np.mean(np.abs(unit @ unit.conj().T)[np.triu_indices(len(rows), 1)] ** 2))


def _has_other_layout(stream: Segment, channels: int, layout: str, listening: bool) -> bool:
    """The right layout makes the channels coherent. A narrowband signal is coherent in both, and is told
    by the correlation of each value with the next: that changes with the channel if they are interleaved,
    and breaks only between channels if they are blocks.

    The thresholds come from simulations of tones, bursts, PSK and noise on 2 to 16 channels, from -20 to
    40 dB, in which fewer than 1 in 200 right layouts were doubted.
    """
    samples = stream.samples // channels
    count = min(samples, _EXAMINED, 2**18 // channels)
    if count < 16:
        return False
    rows = {each: stream.split(channels, each).read((samples - count) // 2, count) for each in LAYOUTS}
    if not all(np.abs(each).max() < 1e100 and np.mean(each == 0) < 0.5 for each in rows.values()):
        return False
    coherence = {name: _coherence(each - each.mean()) for name, each in rows.items()}
    given, (other,) = coherence.pop(layout), coherence.values()
    pairs = channels * (channels - 1) / 2
    chance = (1 + 4 / np.sqrt(pairs) + 10 / pairs) / count  # the most that independent noise reaches
    if not listening:  # a sequence repeats, and so has correlations of its own under either layout
        return bool(given < chance and other > 4 * chance)
    if other < 2 * chance:
        return False
    # A wrong layout has fewer independent samples, since every channel repeats one signal.
    only_other = given < channels * chance and other > max(0.05, 4 * given)
    offset = rows["interleaved"].mean()
    values = rows["interleaved"] - offset
    earlier, later = values[:, :-1], np.vstack([values[1:, :-1], values[:1, 1:]])
    steps = np.mean(later * earlier.conj(), axis=1) / (np.mean(np.abs(values) ** 2) + 1e-300)
    noise = (channels + 3 * np.sqrt(channels) + 8) / count  # far in the tail of χ², for these steps
    if layout == "blocks":
        turning = np.abs(steps).min() > 0.5 and np.abs(np.angle(steps / steps[0])).max() > 0.3
        uneven = np.sum(np.abs(steps - steps.mean()) ** 2) > noise
        return bool(uneven and (only_other or (turning and other > 0.9 * given)))
    if np.sum((steps * np.exp(-1j * np.angle(steps.mean()))).imag ** 2) > channels * noise:
        return False
    joins = np.concatenate([stream.read(k * samples - 1, 2) for k in range(1, channels)]) - offset
    usual = np.quantile(np.abs(later - steps.mean() * earlier), 0.999)
    broken = np.median(np.abs(joins[:, 1] - steps.mean() * joins[:, 0])) > 1.5 * usual
    return bool(only_other or (np.abs(steps).mean() > 0.4 and (broken or other > 1.1 * given + 2 * chance)))
