"""I/Q images within a band, of signals in the mirrored band.

Once the band's filter has removed such a signal, its image looks like an emitter. So images are measured and
taken out before the filter.

A channel with the imbalance μ gives the spectrum Y(f) = X(f) + μ X*(−f). The true X(f) and X(−f) are
uncorrelated. With c = Σ Y(f) Y(−f) and p = Σ |Y(f)|² over both bands, that makes c − 2μp + μ²c* = 0.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam._types import Complex
from priorbeam.inference.listening.samples import ROUNDING
from priorbeam.inference.radio.converters import LARGEST_IMAGE, iq_image
from priorbeam.inference.radio.monitor import Finding

_MAIN_LOBE = 2
"""The bins by which a Hann window spreads a tone to either side."""
_HANN_REDUNDANCY = 35 / 18
"""So many bins under a Hann window are worth one in an estimate of a covariance."""


def images_in_band(runs: Iterable[Complex], low: float, high: float) -> tuple[Complex, list[Finding]]:
    """Each channel's μ, and a finding if there are images at all.

    `runs` are unbroken samples, (channels, count), and the band's ends are in cycles per sample. Frequencies
    whose mirrors are in the band too are left to the checks that follow the filter.
    """
    covariance: Any = 0.0
    pseudo: Any = 0.0
    bins = 0
    for run in runs:
        count = run.shape[1]
        window = np.hanning(count + 1)[:-1]
        offsets = run @ window[:, None] / (window.sum() or 1.0)  # a DC offset is its own mirror image
        spectrum = np.fft.fft((run - offsets) * window)
        frequencies, margin = np.fft.fftfreq(count), _MAIN_LOBE / count
        inside = (low - margin <= frequencies) & (frequencies <= high + margin)
        mirrors = -np.arange(count)
        either = inside != inside[mirrors]
        own, mirrored = spectrum[:, either], spectrum[:, mirrors[either]]
        covariance = covariance + own @ adjoint(own)
        pseudo = pseudo + own @ mirrored.T
        bins += int(either.sum())
    p, c = covariance.diagonal().real, pseudo.diagonal()
    images, live = np.zeros(len(p), complex), np.flatnonzero(p > ROUNDING * p.max())
    if len(live) < 2 or bins < 2 * len(live):
        return images, []
    pairs = np.ix_(live, live)
    _, findings = iq_image(covariance[pairs], pseudo[pairs], bins / _HANN_REDUNDANCY)
    images[live] = c[live] / (p + np.sqrt(np.maximum(p**2 - np.abs(c) ** 2, 0)))[live]
    if np.abs(images).max() > LARGEST_IMAGE:
        return images, []
    doubt = ". A steady tone at exactly the mirrored frequency of a stronger one would be taken out too"
    return images, [each._replace(text=each.text + doubt) for each in findings]


def without_images(samples: Complex, images: Complex) -> Complex:
    """y − μ y*, for samples of shape (channels, count)."""
    return samples - images[:, None] * samples.conj()
