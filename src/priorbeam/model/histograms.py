"""The smooth density behind a table that is a histogram.

A prior's information is 4 ∫ (√p)′², so a histogram's steps and noise would count as information. The work is
done on √p, since the root of a count has the same noise in every bin.
"""

import numpy as np

from priorbeam._types import Real
from priorbeam.model.series import smooth

_FEWEST_ROWS, _FEWEST_STEPS = 16, 6
"""A table with fewer rows, or a staircase with fewer levels, was probably typed as it is meant."""
_EXCESS = 1.2
"""A table is left alone unless it has so many times the information of its smoothed form."""
_MOST_CHANGE = 0.35
"""Smoothing that changes √p by more than this share has removed real peaks, or had too few counts."""
_MANY_PEAKS = 6
"""From so many, peaks that smoothing cannot keep are taken for sparse counts."""


def denoised(angles: Real, roots: Real) -> tuple[Real, Real] | None:
    """Angles and √p without a histogram's steps and noise.

    They are the given arrays if there are none, and the result is None if the counts are too few to smooth.
    """
    angles, roots = _without_steps(angles, roots)
    slopes = np.diff(roots)
    peaks = np.sum(np.diff(np.sign(slopes[slopes != 0])) < 0)
    # In noise, the slope changes from each row to the next. In a finely sampled curve it hardly does.
    if len(roots) < _FEWEST_ROWS or peaks < 3 or np.sum(np.diff(slopes) ** 2) < 0.4 * np.sum(slopes**2):
        return angles, roots
    series, _ = smooth(angles, roots[:, None].astype(complex))  # by cross-validation
    fitted = np.maximum(series(angles)[:, 0].real, 0.0)
    if np.linalg.norm(fitted - roots) > _MOST_CHANGE * np.linalg.norm(roots):
        return None if peaks >= _MANY_PEAKS else (angles, roots)
    before, after = (np.sum(np.diff(x) ** 2 / np.diff(angles)) for x in (roots, fitted))
    return angles, fitted if before > _EXCESS * after else roots


def _without_steps(angles: Real, roots: Real) -> tuple[Real, Real]:
    """If the table is a staircase, with several rows for each bin, one row in the middle of each step."""
    firsts = np.flatnonzero(np.diff(roots, prepend=-1.0))
    lasts = np.append(firsts[1:], len(roots)) - 1
    lit = roots[firsts] > 0
    if len(np.unique(roots)) < _FEWEST_STEPS or np.mean(lasts[lit] > firsts[lit]) < 0.8:
        return angles, roots
    return (angles[firsts] + angles[lasts]) / 2, roots[firsts]
