"""Unnamed real and imaginary columns, which may alternate in pairs or stand in two blocks."""

from collections.abc import Callable

import numpy as np

from priorbeam._errors import warn
from priorbeam._types import Complex, Real

Merit = Callable[[Complex], float]
"""How likely one reading of a table is to be right. A lead of 1 over the other reading decides."""
_ROWS = 2**14
"""Only this many rows are used to choose a reading. No design has more."""
_PAIRS, _BLOCKS = "pairs (re, im, re, im, …)", "blocks (all real parts, then all imaginary ones)"


def one_modulus(values: Complex) -> float:
    """Phase shifters' weights have one modulus, and so has each channel in line of sight."""
    sizes = np.abs(values)
    return 2.0 * any(
        sizes.shape[axis] > 2 and np.all(np.ptp(sizes, axis=axis) < 0.03 * sizes.mean(axis=axis))
        for axis in (0, 1)
    )


def few_directions(values: Complex) -> float:
    """Echoes come from few directions, and pairing them wrongly spreads their energy over twice as many.

    The merit is the log-likelihood of circular Gaussian samples, −log det ZᴴZ for each of them. Its unit is
    four standard deviations of the two readings' difference for noise alone, where ZᴴZ is a Wishart matrix.
    Samples that are plainly not circular get the least merit, so BPSK, which is so either way, is a tie.
    """
    values = values if len(values) > values.shape[1] else values.T
    samples, size = values.shape
    white, amplitudes, _ = np.linalg.svd(values / (np.linalg.norm(values) or 1.0), full_matrices=False)
    terms = size * (size + 1)
    if samples * np.sum(np.abs(white.T @ white) ** 2) > terms + 8 * np.sqrt(2 * terms):
        return -1e9
    variance = np.sum(1 / (samples - np.arange(size) - 0.5)) - size / samples
    return float(-np.sum(np.log(amplitudes**2 + 1e-9)) / (4 * np.sqrt(2 * variance)))


def readings(values: Real) -> tuple[Complex, Complex]:
    """As pairs, and as blocks."""
    real, imaginary = np.hsplit(values, 2)
    return values[:, ::2] + 1j * values[:, 1::2], real + 1j * imaginary


def paired(values: Real, source: object, merit: Merit | None = None) -> Complex:
    """The reading with more merit, or else pairs. Only pairs that are beyond doubt get no warning."""
    pairs, blocks = readings(values)
    merit = merit or one_modulus
    lead = merit(pairs[:_ROWS]) - merit(blocks[:_ROWS]) if values.shape[1] > 2 else np.inf
    advice = "to be sure, save complex numbers such as 1+2i, or name the columns re1, im1, …"
    if lead < -1:
        warn(f"{source}: its columns are read as {_BLOCKS}, which fit better than {_PAIRS}; {advice}")
        return blocks
    if lead <= 1:
        warn(f"{source}: its columns are read as {_PAIRS}, but could be {_BLOCKS}; {advice}")
    return pairs
