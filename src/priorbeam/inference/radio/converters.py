"""Faults between the antenna and the samples: clipping, oversampled noise, DC offsets and I/Q imbalance."""

import numpy as np
from scipy.special import betainc, gammaincc

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Real
from priorbeam.inference.listening.samples import ROUNDING, signal_rank
from priorbeam.inference.radio.monitor import Finding, listed

UNLIKELY = 1e-4
"""The chance that each check finds a fault in a healthy radio."""
_CLIPPED, _FEWEST_CLIPPED = 0.01, 10
"""The share and the number of a channel's values at its rails that count as clipping."""
_OVERSAMPLED, _MOST_LAGS = 1.15, 512
_PLAIN_OFFSET = 0.05
"""From this share of the noise power, an offset that was taken out gets a warning and not a note."""
LARGEST_IMAGE = 0.35
"""Its amplitude. A real-valued signal at 0 Hz would pass for an image of 0.5."""


def clipping(samples: Complex) -> list[Finding]:
    """Clipped values pile up at one extreme, where those of any real signal thin out."""
    sizes = np.abs(np.hstack([samples.real, samples.imag]))
    sizes = sizes / (sizes.max(axis=1, keepdims=True) + 1e-300)
    # A signed converter's rails differ by one step, which is 1 / 128 at 8 bits.
    top, near = np.sum(sizes > 0.99, axis=1), np.sum((sizes > 0.8) & (sizes <= 0.99), axis=1)
    exact = np.sum(sizes == 1, axis=1) > top / 4
    # A tone's values pile up at its peaks too, but nearly as many lie one step further in.
    below = np.sum(sizes == np.max(sizes * (sizes <= 0.99), axis=1, keepdims=True), axis=1)
    piled = (top > near / 3) & (near > 2) & (top > 4 * below)
    clipped = exact & piled & (top >= max(_FEWEST_CLIPPED, _CLIPPED * sizes.shape[1]))
    if not clipped.any():
        return []
    text = (
        f"the samples are clipped: {top[clipped].mean() / sizes.shape[1]:.0%} of the values of "
        f"{listed(np.flatnonzero(clipped))} are at the converter's rails. Clipping bends bearings and makes "
        "ghosts; lower the radio's gain"
    )
    return [Finding("clipping", text)]


def oversampling(noise: Complex) -> float:
    """How many samples of this noise, as rows, are worth one: the sum of its squared autocorrelation."""
    count, lags = noise.shape[1], min(noise.shape[1] // 8, _MOST_LAGS)
    spectrum = np.sum(np.abs(np.fft.fft(noise, count + lags)) ** 2, axis=0)
    sums = np.fft.ifft(spectrum)[: lags + 1]
    squares, chance = np.abs(sums[1:] / (sums[0] + 1e-300)) ** 2, 1 / noise.size
    if gammaincc(2, squares[:2].sum() / chance) > UNLIKELY:
        return 1.0
    factor = float(
        (1 + 2 * squares.sum()) / (1 + 2 * lags * chance)
    )  # the estimates' own noise grows with it
    return factor if factor > _OVERSAMPLED else 1.0


def dc_offset(
    mean: Complex, covariance: Complex, snapshots: float, optional: bool
) -> tuple[bool, list[Finding]]:
    """Whether to take the channels' means out. `covariance` is that about them.

    A mean within the signal's subspace is a carrier, or a slow signal, so only the rest is tested. With no
    other signal it may be the emitter itself, and stays unless the emitters are all `optional`.
    """
    powers, directions = np.linalg.eigh(covariance)
    spare = len(mean) - signal_rank(powers[::-1], snapshots)
    noise = powers[:spare].mean() + ROUNDING * (powers[-1] + np.vdot(mean, mean).real)
    # The subspace is itself estimated, so some of a mean within it leaks out.
    inside, signal = np.abs(adjoint(directions[:, spare:]) @ mean) ** 2, powers[spare:]
    chance = noise * (1 + np.sum(inside * signal / ((signal - noise) ** 2 + 1e-300)))
    outside, freedom = (
        np.linalg.norm(adjoint(directions[:, :spare]) @ mean) ** 2,
        spare * (snapshots - len(mean)),
    )
    if freedom < 1 or betainc(freedom, spare, 1 / (1 + snapshots * outside / chance / freedom)) > UNLIKELY:
        return False, []
    ratio, remedy = np.mean(np.abs(mean) ** 2) / noise, "tune the radio so that no emitter lies at 0 Hz"
    if spare < len(mean):
        text = (
            f"the channels have a DC offset, at {10 * np.log10(ratio):.0f} dB over the noise, which was "
            "taken out"
        )
        return True, [Finding("offset", f"{text}; {remedy}", bool(ratio > _PLAIN_OFFSET))]
    done = "was taken out" if optional else "was taken for the emitter"
    text = f"the only signal is a constant at 0 Hz, which may be a DC offset and {done}; {remedy}"
    return optional, [Finding("offset", text, not optional or bool(ratio > _PLAIN_OFFSET))]


def iq_image(covariance: Complex, pseudo: Complex, snapshots: float) -> tuple[Complex, list[Finding]]:
    """The covariance, with any images μ y* undone. `pseudo` is the mean of y yᵀ.

    Images make that R M + M Rᵀ, for M = diag(μ). μ is fitted to it by generalised least squares, and is
    believed if it explains most of what is there. A real-valued modulation at 0 Hz has another pattern.
    """
    size, mended, images = len(covariance), covariance, np.zeros(len(covariance), complex)
    for first in (True, False, False):
        inverse = np.linalg.inv(mended + ROUNDING * mended.trace().real * np.eye(size))
        slope = 2 * np.diagonal(inverse @ pseudo)
        change = np.linalg.solve(2 * (np.eye(size) + inverse * mended), slope)
        if first:
            explained = snapshots * np.vdot(slope, change).real / 2
            whole = snapshots * np.trace(inverse @ pseudo @ inverse.conj() @ pseudo.conj()).real / 2
            plain = gammaincc(size, explained) < UNLIKELY and whole - size * (size + 1) / 2 < 2 * explained
            if not plain or np.abs(change).max() > LARGEST_IMAGE:
                return covariance, []
        mu, images = change[:, None], images + change
        mended, pseudo = (
            mended - mu * pseudo.conj() - pseudo * adjoint(mu) + mu * mended.conj() * adjoint(mu),
            pseudo - mu * mended.conj() - mended * mu.T + mu * pseudo.conj() * mu.T,
        )
    level = -10 * np.log10(np.mean(np.abs(images) ** 2))
    text = (
        f"the channels have an I/Q image, {level:.0f} dB down, which was taken out, since it would pass for "
        "a mirrored emitter; correct the radio's I/Q imbalance"
    )
    return mended, [Finding("image", text, bool(level < 30))]


def noise_of(samples: Complex, covariance: Complex) -> Complex | None:
    """The samples along the weaker half of the principal components, unless those are only rounding."""
    powers, directions = np.linalg.eigh(covariance)
    weak: Real = powers[: max(len(powers) // 2, 1)]
    return adjoint(directions[:, : len(weak)]) @ samples if weak[-1] > 100 * ROUNDING * powers[-1] else None
