"""Distributions of one coordinate, written for an angle in degrees. Fisher information is rad⁻²."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from priorbeam._types import Real
from priorbeam.model.histograms import denoised
from priorbeam.model.quadrature import piecewise_rule

PER_RADIAN = np.degrees(1.0) ** 2
"""Information in deg⁻² times this is information in rad⁻²."""
KNOWN_WIDTH = 1e-7
"""A narrower span is a known value."""
_UNDERFLOW = 37.0
"""A normal tail past so many deviations is under 10⁻²⁹⁹."""


class Prior(ABC):
    @abstractmethod
    def density(self, angles: Real) -> Real: ...

    @property
    @abstractmethod
    def corners(self) -> Real:
        """Ascending angles that span the support, between which the density is smooth."""

    @property
    def support(self) -> tuple[float, float]:
        return float(self.corners[0]), float(self.corners[-1])

    @property
    def width(self) -> float:
        return self.support[1] - self.support[0]

    @property
    def parts(self) -> tuple["Prior", ...]:
        return (self,)

    def spans(self, period: float | None) -> bool:
        """Whether it covers the whole of a circle, and so has no edge. A line has no period."""
        return period is not None and self.width >= period - 1e-6

    def rule(self, aperture_phase: float) -> tuple[Real, Real]:
        """Nodes and weights for the mean of a function whose phase turns at most so much per radian."""
        nodes, weights = piecewise_rule(self.corners, aperture_phase)
        return nodes, weights * self.density(nodes)

    @cached_property
    def _table(self) -> tuple[Real, Real]:
        """Fine cell edges, and the density in the middle of each cell."""
        pieces = len(self.corners) - 1
        cells = pieces * max(8, min(512, 2**15 // pieces))
        edges = np.interp(np.linspace(0, pieces, cells + 1), np.arange(pieces + 1), self.corners)
        return edges, self.density((edges[1:] + edges[:-1]) / 2)

    @cached_property
    def _cumulative(self) -> Real:
        edges, density = self._table
        total = np.concatenate([[0.0], np.cumsum(density * np.diff(edges))])
        return np.where(
            total > 1e-250, total / total[-1], 0.0
        )  # a denormal step would make a quantile infinite

    @property
    def ragged(self) -> bool:
        """Whether it is a table with the steps or the noise of a histogram."""
        return False

    @property
    def smoothed(self) -> "Prior":
        """The prior without the noise of any histogram in it, or itself if it has none."""
        return self

    @cached_property
    def information(self) -> float:
        """∫ p′²/p = 4 ∫ (√p)′². Noise in the density would count as information, and is left out."""
        if self.smoothed is not self:
            return self.smoothed.information
        nodes, weights = piecewise_rule(self.corners, 0.0, least=max(4, min(64, 2**14 // len(self.corners))))
        h = 1e-3 * weights
        slope = (np.sqrt(self.density(nodes + h)) - np.sqrt(self.density(nodes - h))) / (2 * h)
        return float(4 * PER_RADIAN * weights @ slope**2)

    def cdf(self, angles: Real) -> Real:
        return np.interp(angles, self._table[0], self._cumulative)

    def quantile(self, levels: Real) -> Real:
        return np.interp(levels, self._cumulative, self._table[0])

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        nodes, weights = self.rule(0.0)
        mean = weights @ nodes
        return float(mean), float(np.sqrt(weights @ (nodes - mean) ** 2))

    def middles(self, edges: Real) -> Real:
        """The angle that stands for each cell."""
        return (edges[1:] + edges[:-1]) / 2

    @lru_cache(maxsize=32)  # noqa: B019
    def edges(self, step: float, least: int) -> Real:
        """Edges of cells that are no wider than `step`, and hold about 1/`least` of the mass at most."""
        angles = self._table[0]
        progress = np.maximum(np.diff(angles) / step, least * np.diff(self._cumulative))
        progress = np.concatenate([[0.0], np.cumsum(progress)])
        edges = np.interp(np.linspace(0, progress[-1], int(np.ceil(progress[-1])) + 1), progress, angles)
        return distinct(np.concatenate([edges, *(part.support for part in self.parts)]))


def distinct(angles: Real) -> Real:
    """In ascending order, without those that differ only by rounding."""
    angles = np.sort(angles)
    return angles[np.diff(angles, prepend=-np.inf) > 1e-10]


def normal_shares(edges: Real, means: Real, deviations: Real | float) -> Real:
    """The mass of each normal distribution in each cell, (cells, distributions), exact in both tails."""
    from scipy.special import ndtr

    z = (edges[:, None] - means) / deviations
    near, above, tails = np.abs(z) < _UNDERFLOW, z > 0, np.zeros(z.shape)
    tails[near] = ndtr(-np.abs(z[near])) * np.where(above[near], -1, 1)
    return (above[1:] ^ above[:-1]) + (tails[1:] - tails[:-1])


def _raised_cosine(distance: Real, taper: float) -> Real:
    """0 outside an edge, rising to 1 at `taper` inside it."""
    if taper == 0:
        return (distance >= 0).astype(float)
    return np.sin(np.minimum(np.maximum(distance, 0.0), taper) * (np.pi / 2 / taper)) ** 2


@dataclass(frozen=True)
class Uniform(Prior):
    low: float
    high: float
    taper: float

    def density(self, angles: Real) -> Real:
        inside = np.minimum(angles - self.low, self.high - angles)
        return _raised_cosine(inside, self.taper) / (self.high - self.low - self.taper)

    @cached_property
    def corners(self) -> Real:
        return np.unique([self.low, self.low + self.taper, self.high - self.taper, self.high])

    @cached_property
    def information(self) -> float:
        if not self.taper:  # a full circle, which has no edge to tell anything; this keeps the bound finite
            return PER_RADIAN * 12 / (self.high - self.low) ** 2
        return PER_RADIAN * np.pi**2 / (self.taper * (self.high - self.low - self.taper))


@dataclass(frozen=True)
class Normal(Prior):
    mean: float
    std: float

    def density(self, angles: Real) -> Real:
        return np.exp(-0.5 * ((angles - self.mean) / self.std) ** 2) / (np.sqrt(2 * np.pi) * self.std)

    @cached_property
    def corners(self) -> Real:
        return self.mean + self.std * np.arange(-7.0, 8.0)

    @cached_property
    def information(self) -> float:
        return PER_RADIAN / self.std**2

    def cdf(self, angles: Real) -> Real:
        from scipy.special import ndtr  # slow to import, and only this prior needs it

        return ndtr((angles - self.mean) / self.std)

    def rule(self, aperture_phase: float) -> tuple[Real, Real]:
        """The trapezoid rule, which is exact until the two spectra together pass its sampling rate."""
        rate = np.radians(self.std) * (aperture_phase + 4 * aperture_phase ** (1 / 3)) + 7
        nodes = self.mean + self.std * np.linspace(-7, 7, int(14 * rate / (2 * np.pi)) + 2)
        return nodes, self.density(nodes) * (nodes[1] - nodes[0])


@dataclass(frozen=True)
class Point(Prior):
    """A known value. It has no density to speak of."""

    angle: float

    def density(self, angles: Real) -> Real:
        return np.zeros_like(angles, dtype=float)

    @cached_property
    def corners(self) -> Real:
        return np.array([self.angle])

    def rule(self, aperture_phase: float) -> tuple[Real, Real]:
        return self.corners, np.ones(1)

    def cdf(self, angles: Real) -> Real:
        return (angles >= self.angle).astype(float)

    def quantile(self, levels: Real) -> Real:
        return np.full(np.shape(levels), self.angle)


def uniform_or_known(low: float, high: float) -> Prior:
    return Uniform(low, high, 0.0) if high - low >= KNOWN_WIDTH else Point(low)


@dataclass(frozen=True)
class Tabulated(Prior):
    """√density is linear between the rows, which keeps the information finite where it reaches zero.

    An end at which the density is still above a thousandth of its peak gets the uniform prior's taper.
    """

    angles: tuple[float, ...]
    values: tuple[float, ...]
    taper: float

    @cached_property
    def _rows(self) -> tuple[Real, Real, Real]:
        """Angles and √density without the runs of zeros at the ends, and each end's taper."""
        roots = np.sqrt(np.array(self.values) / max(self.values))
        lit = np.flatnonzero(roots)
        kept = slice(max(lit[0] - 1, 0), lit[-1] + 2)
        return np.array(self.angles)[kept], roots[kept], self.taper * (roots[[0, -1]] ** 2 > 1e-3)

    def _shape(self, angles: Real) -> Real:
        rows, roots, tapers = self._rows
        window = _raised_cosine(angles - rows[0], tapers[0]) * _raised_cosine(rows[-1] - angles, tapers[1])
        return np.interp(angles, rows, roots) ** 2 * window

    @cached_property
    def _area(self) -> float:
        nodes, weights = piecewise_rule(self.corners, 0.0)
        return float(weights @ self._shape(nodes))

    def density(self, angles: Real) -> Real:
        return self._shape(angles) / self._area

    @cached_property
    def corners(self) -> Real:
        rows, _, tapers = self._rows
        return distinct(np.append(rows, [rows[0] + tapers[0], rows[-1] - tapers[1]]))

    @cached_property
    def _denoised(self) -> "Tabulated | None":
        """The table without the steps or the noise of a histogram, or None if that is too noisy to mend."""
        rows, roots, _ = self._rows
        if (found := denoised(rows, roots)) is None:
            return None
        if found[1] is roots:
            return self
        return _Denoised(
            tuple(found[0]), tuple(found[1] ** 2), max(self.taper, float(np.diff(found[0]).mean()))
        )

    @property
    def ragged(self) -> bool:
        return self._denoised is not self

    @property
    def smoothed(self) -> Prior:
        return self._denoised or self


class _Denoised(Tabulated):
    """A table that has been smoothed once, which is enough."""

    @property
    def smoothed(self) -> Prior:
        return self


@dataclass(frozen=True)
class Mixture(Prior):
    weights: tuple[float, ...]
    components: tuple[Prior, ...]

    @property
    def parts(self) -> tuple[Prior, ...]:
        return self.components

    @cached_property
    def smoothed(self) -> Prior:
        parts = tuple(part.smoothed for part in self.components)
        return self if parts == self.components else Mixture(self.weights, parts)

    def density(self, angles: Real) -> Real:
        return np.tensordot(self.weights, [part.density(angles) for part in self.components], 1)

    def cdf(self, angles: Real) -> Real:
        return np.tensordot(self.weights, [part.cdf(angles) for part in self.components], 1)

    @cached_property
    def corners(self) -> Real:
        return distinct(np.concatenate([part.corners for part in self.components]))

    def rule(self, aperture_phase: float) -> tuple[Real, Real]:
        nodes, weights = zip(*(part.rule(aperture_phase) for part in self.components), strict=True)
        scaled = [share * weight for share, weight in zip(self.weights, weights, strict=True)]
        return np.concatenate(nodes), np.concatenate(scaled)


class Histogram(Prior):
    """Mass in adjoining cells: a posterior's marginal, and so the next stage's prior."""

    def __init__(self, edges: Real, mass: Real) -> None:
        self._edges, self.mass = edges, mass
        self.centres, self.widths = (edges[1:] + edges[:-1]) / 2, edges[1:] - edges[:-1]

    @property
    def corners(self) -> Real:
        return self._edges

    @cached_property
    def _table(self) -> tuple[Real, Real]:
        return self._edges, self.mass / self.widths

    def density(self, angles: Real) -> Real:
        inside = (angles >= self._edges[0]) & (angles <= self._edges[-1])
        return np.interp(angles, self.centres, self._table[1]) * inside

    def rule(self, aperture_phase: float) -> tuple[Real, Real]:
        """The cells themselves, which their maker sizes to the arrays' resolution."""
        kept = self.mass > 1e-12
        return self.centres[kept], self.mass[kept]

    @cached_property
    def information(self) -> float:
        roots = np.concatenate([[0.0], np.sqrt(self._table[1]), [0.0]])
        nodes = np.concatenate([self._edges[:1], self.centres, self._edges[-1:]])
        return float(4 * PER_RADIAN * np.sum(np.diff(roots) ** 2 / np.diff(nodes)))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """A distribution within one cell has that cell's spread, and never none."""
        mean = self.mass @ self.centres
        variance = max(self.mass @ (self.centres - mean) ** 2, self.widths[self.mass.argmax()] ** 2 / 12)
        return float(mean), float(np.sqrt(variance))

    def middles(self, edges: Real) -> Real:
        """Medians, since a cell beside a narrow peak may hold all of its mass at one end."""
        levels = self.cdf(edges)
        return np.clip(self.quantile((levels[1:] + levels[:-1]) / 2), edges[:-1], edges[1:])

    def mass_in(self, edges: Real) -> Real:
        """The mass in other cells. Within each of its own, the density slopes towards the neighbours'."""
        fine = np.union1d(self._edges, np.clip(edges, *self.support))
        cell = np.searchsorted(self._edges, fine[:-1], side="right") - 1
        shape = (self.density((fine[1:] + fine[:-1]) / 2) + 1e-200) * np.diff(fine)
        cumulative = np.cumsum(self.mass[cell] * shape / np.bincount(cell, shape)[cell])
        return np.diff(np.interp(edges, fine, np.concatenate([[0.0], cumulative])))

    def on_circle(self, period: float, start: float) -> "Histogram":
        """The same distribution of a periodic value, with the circle cut where that gives the least variance.

        The mean is then the circle's own (Fréchet) mean. It lies within one period after `start`.
        """
        line = self._folded(period)
        edges, mass, moved = line._edges, line.mass, np.cumsum(line.mass)[:-1]
        # The change in variance from moving the first k cells up by one period.
        moment = np.cumsum(mass * (line.centres - line.moments[0]))[:-1]
        changes = period * (2 * moment + period * moved * (1 - moved))
        if changes.min(initial=0.0) < -1e-3 * line.moments[1] ** 2:
            cut, gap = changes.argmin() + 1, int(edges[0] + period - edges[-1] > 1e-9)
            edges = np.concatenate([edges[cut:], edges[1 - gap : cut + 1] + period])
            mass = np.concatenate([mass[cut:], np.zeros(gap), mass[:cut]])
        turns = (Histogram(edges, mass).moments[0] - start) // period
        return Histogram(edges - turns * period, mass)

    def _folded(self, period: float) -> "Histogram":
        """With cells that lie a whole number of periods apart added together."""
        (low, high), first = self.support, self.moments[0] - period / 2
        if high - low <= period + 1e-9:
            return self
        edges = distinct(np.append((self._edges - first) % period, [0.0, period]) + first)
        turns = np.arange((low - first) // period, (high - first) // period + 1)
        mass = np.sum([self.mass_in(edges + turn * period) for turn in turns], axis=0)
        return Histogram(edges, mass / mass.sum())

    def modes(self) -> tuple[float, ...]:
        """The peaks that a deep valley sets apart and that hold 3 % of the mass or more, heaviest first."""
        density = self._table[1]
        walls = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        if not (valley := density < 0.4 * walls).any():
            return (float(self.centres[density.argmax()]),)
        hill = np.cumsum(valley & ~np.roll(valley, 1))
        masses = np.bincount(hill, self.mass * ~valley)
        heavy = [k for k in np.argsort(-masses) if masses[k] >= min(0.03, masses.max())]
        return tuple(float(self.centres[np.argmax(density * (hill == k) * ~valley)]) for k in heavy)


def with_density(prior: Prior) -> Prior:
    """The prior with a narrow span in place of any known value among the parts of a mixture."""
    if not isinstance(prior, Mixture):
        return prior
    narrow = {p: Uniform(p.angle - 1e-6, p.angle + 1e-6, 0.0) for p in prior.parts if isinstance(p, Point)}
    return (
        Mixture(prior.weights, tuple(narrow[p] if isinstance(p, Point) else p for p in prior.parts))
        if narrow
        else prior
    )


def draw(prior: Prior, levels: Real) -> Real:
    """Angles distributed as the prior, from levels that are uniform on (0, 1)."""
    if not isinstance(prior, Mixture):
        return prior.quantile(levels)
    angles, passed = np.empty(np.shape(levels)), 0.0
    for weight, part in zip(prior.weights, prior.components, strict=True):
        reached = levels >= passed
        angles[reached] = part.quantile(np.minimum((levels[reached] - passed) / weight, 1.0))
        passed += weight
    return angles
