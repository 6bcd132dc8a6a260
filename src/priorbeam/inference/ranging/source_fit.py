"""`SourceFit` with a waveform.

The fitted echoes and all their derivatives lie in a small subspace of the K samples: that of the points'
responses and slopes, and of the clutter's fitted profiles. The fit works there, whatever K is.
"""

from typing import Any, NamedTuple

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Index, Real
from priorbeam.inference.channel_errors import information_and_score
from priorbeam.inference.source_fit import Points, SourceFit
from priorbeam.model.measurement import Measurement, Whitener
from priorbeam.model.range_clutter import clutter_of
from priorbeam.model.range_whitener import RangeWhitener
from priorbeam.model.region import Sources, joined


class _Both(NamedTuple):
    """Whitens the clutter, and then the points."""

    clutter: RangeWhitener
    points: Whitener

    def __call__(self, samples: Complex) -> Complex:
        if samples.ndim > 2:
            return np.array([self(each) for each in samples])
        return self.points(self.clutter(samples))

    @property
    def log_determinant(self) -> float:
        return float(self.clutter.log_determinant + self.points.log_determinant)


def _products(spatial: Complex, responses: Complex) -> Complex:
    """u ⊗ b, column by column."""
    return (spatial[:, None] * responses).reshape(len(spatial) * len(responses), spatial.shape[1])


class RangeFit:
    """The points are the first sources. `white` has all K samples, and the other arrays only their
    coordinates in that subspace."""

    def __init__(
        self, measurement: Measurement, points: Points, white: Complex, scale: float = 1, gains: Any = None
    ) -> None:
        self.measurement, reduced, times, rows = (
            measurement,
            measurement.reduced,
            measurement.times,
            measurement.rows,
        )
        self._clutter = clutter = clutter_of(reduced, times)
        waveform, count = reduced.scenario.waveform, len(points)
        assert waveform is not None
        self.white, self.gains, self.leading = white, gains, len(white)
        self.index = {m: k for k, m in enumerate(points)}
        responses = waveform._response(
            np.array([reduced.regions[m].values(x)[-1][0] for m, x in points.items()])
        )
        slopes, y = 1j * waveform._rates[:, None] * responses, white.reshape(len(white), -1, waveform.size)
        everywhere = clutter.sources[0].echoes(rows)  # a column of zeros if no clutter fills every range
        seen = adjoint(np.linalg.qr(everywhere[:, everywhere.any(axis=0)])[0]) @ y
        spanned = np.hstack([clutter.basis, responses, slopes, seen.reshape(-1, waveform.size).T])
        self._subspace = np.linalg.qr(spanned if spanned.size else np.ones((waveform.size, 1)))[0]
        self.looks = (y @ self._subspace.conj()).reshape(len(white), -1)
        self.outside = white - self.in_full(self.looks[..., None])[..., 0]
        """The rest of the looks, which holds no source."""
        self.spare_energy = float(np.vdot(self.outside, self.outside).real)

        own = [reduced.sources_at(m, point[None], times) for m, point in points.items()]
        self._each = joined([*(Sources(scale * c, d) for c, d in own), *clutter.sources])
        self._spatial, (responses, slopes) = (
            self._each.echoes(rows),
            (adjoint(self._subspace) @ x for x in (responses, slopes)),
        )
        self.sources, self._responses = _products(self._spatial[:, :count], responses), responses
        self.random = np.array([gains is None or m >= gains.shape[1] for m in points], bool)
        means = np.array(
            [0 * white[:, 0] if free else gains[:, m] for m, free in zip(points, self.random, strict=True)]
        )
        means, whiten = means.reshape(count, len(white)), RangeWhitener(clutter, rows, self._subspace)
        self.whiten = _Both(whiten, Whitener(whiten(self.sources * self.random)))
        left = whiten(self.looks.T - self.sources @ means)
        self.amplitudes, self.residual = means + self.whiten.points.amplitudes(left), self.whiten.points(left)
        solved = whiten.solved(self.looks.T - self.sources @ self.amplitudes)
        self.solved = solved.T.reshape(len(white), -1, self._subspace.shape[1])
        """Σ⁻¹y, (looks, symbols × chains, subspace)."""

        ends = count + np.cumsum([0, *(each.vectors.shape[1] for each in clutter.sources)])
        self._groups = list(map(slice, ends, ends[1:]))
        self.diffuse = np.concatenate(
            [np.arange(x.start + k, x.stop) for x, k in zip(self._groups, clutter.anchored, strict=True)]
        )
        profiles = [self.amplitudes.T[..., None] * responses.T]
        for k, group in enumerate(self._groups):
            root = self._root(k)
            profiles.append(adjoint(self._spatial[:, group]) @ self.solved @ root.conj() @ root.T)
        self._profiles = np.concatenate(profiles, axis=1)
        """Each source's fitted amplitude over the samples, (looks, sources, subspace)."""

        columns, self._owners = [np.zeros((len(self.sources), 0), complex)], []
        for m, k in self.index.items():
            columns += [
                _products(scale * x.echoes(rows), responses[:, [k]])
                for x in reduced.slopes_at(m, points[m], times)
            ]
            span = reduced.regions[m].range
            columns += [_products(self._spatial[:, [k]], slopes[:, [k]])] if span and not span.known else []
            self._owners += [k] * len(points[m])
        self._slopes = np.hstack(columns)

    def _root(self, group: int) -> Complex:
        """A factor of a group's R, within the subspace."""
        if not group:
            return np.eye(self._subspace.shape[1])
        return adjoint(self._subspace) @ self._clutter.basis @ self._clutter.profiles[group]

    def in_full(self, columns: Complex) -> Complex:
        """(looks, samples, columns), from the subspace to all K samples."""
        split = columns.reshape(len(columns), -1, self._subspace.shape[1], columns.shape[2])
        return (self._subspace @ split).reshape(len(columns), -1, columns.shape[2])

    def by_points(self) -> Complex:
        return self.amplitudes.T[:, None, self._owners] * self._slopes

    def left_by_points(self, more: Complex) -> Complex:
        """The looks less the points' echoes, after a small change of each unknown and of any `more` real
        parameters with these derivatives. The clutter is still in them."""
        columns = np.concatenate([self.by_points(), more], axis=2)
        information, score = information_and_score(self.whiten(columns), self.residual.T)
        steps = np.linalg.solve(information + np.diag(1e-9 * np.diag(information) + 1e-30), score)
        left = self.looks.T - (columns @ steps).T
        left -= self.sources @ self.whiten.points.amplitudes(self.whiten.clutter(left))
        return self.outside + self.in_full(left.T[..., None])[..., 0]

    def _each_by_errors(self, sources: slice | Index) -> Complex:
        phases, vectors = self._each.phases.T[sources], self._each.vectors.T[sources]
        return self.measurement.by_errors(phases[:, :, None] * vectors[:, None])

    def by_errors(self, sources: slice | Index = slice(None)) -> Complex:
        each = self._each_by_errors(sources).swapaxes(0, 1)
        return (self._profiles[:, None, sources].mT @ each).reshape(len(self.white), -1, each.shape[2])

    def log_determinant_slopes(self) -> tuple[Complex, Real]:
        """As for `SourceFit`, with the clutter's rows taken as if there were no points."""
        whiten, clutter = self.whiten.clutter, self._clutter
        white = self.whiten.points(self.whiten(self.sources * self.random))
        solved = 2 * whiten.everywhere(whiten.ranged(white, True)).conj()
        split = solved.reshape(len(self._spatial), *self._responses.shape)
        weights = [np.einsum("nkm,km->nm", split, self._responses)]
        weights += [
            2 * whiten.mean_solved(self._spatial[:, x], own).conj()
            for x, own in zip(self._groups, clutter.profiles, strict=True)
        ]
        by_points = np.sum(solved[:, self._owners] * self._slopes, axis=0).real
        return np.einsum("nk,kne->ke", np.hstack(weights), self._each_by_errors(slice(None))), by_points

    def shown(self, sources: Sources, span: object) -> tuple[float, float]:
        """For some of the clutter, the energy of its fitted amplitudes over all looks, and how many
        dimensions of one look it fills."""
        samples, group = sources.echoes(self.measurement.rows), self._clutter.spans.index(span)  # type: ignore[arg-type]
        amplitudes = adjoint(samples) @ self.solved @ self._root(group).conj()
        filled = np.vdot(samples, self.whiten.clutter.mean_solved(samples, self._clutter.profiles[group]))
        return float(np.linalg.norm(amplitudes) ** 2), float(filled.real)

    @property
    def filled(self) -> float:
        """The dimensions of one look that the clutter fills."""
        return sum(
            self.shown(*each)[1] for each in zip(self._clutter.sources, self._clutter.spans, strict=True)
        )


Fitted = SourceFit | RangeFit


def fit_sources(
    measurement: Measurement, points: Points, white: Complex, scale: float = 1, gains: Any = None
) -> Fitted:
    kind = RangeFit if measurement.reduced.scenario.waveform else SourceFit
    return kind(measurement, points, white, scale, gains)
