"""The matched filter over a grid of ranges, Dopplers and directions, by FFTs."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from math import prod
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.fft at its first use, so that scenarios without a waveform do not wait for it

from priorbeam._errors import InputError
from priorbeam._types import Complex, Index, Real
from priorbeam.model import directions
from priorbeam.model.coordinates import Coordinate, Doppler, Range
from priorbeam.model.priors import Prior
from priorbeam.model.range_whitener import RangeWhitener
from priorbeam.model.region import Region

_FINE_CELLS, MOST_CELLS = 2**15, 2**26
"""A grid has from two to six cells in each resolution: as many as keep it within the first size."""
_CHUNK, _CACHED = 2**21, 2**17
"""The most numbers that are worked on at once: to bound the memory, and to stay within the cache."""
_FEW = 16
"""Up to so many ranges or Dopplers, a matrix product beats an FFT."""
_NOTCH = 1e-7
"""A cell in which the clutter leaves less than this share of an echo is treated as if it left that."""


class Axis(NamedTuple):
    coordinate: Coordinate
    values: Real
    levels: Real
    """The prior probability below each edge of the cells."""
    widths: Real
    bins: Index
    """Each value's place in an FFT, for range and Doppler."""

    @classmethod
    def of(cls, coordinate: Coordinate, prior: Prior, fineness: int) -> "Axis":
        if coordinate.known:
            return cls(coordinate, prior.corners, np.arange(2.0), np.ones(1), np.zeros(1, int))
        step = coordinate.resolution / fineness
        if isinstance(coordinate, Range | Doppler):
            first, last = np.round(prior.quantile(np.array([1e-7, 1 - 1e-7])) / step).astype(int)
            bins = np.arange(first, last + 1)
            values, edges = bins * step, np.clip(np.append(bins - 0.5, last + 0.5) * step, *prior.support)
        else:
            values, bins = prior.middles(edges := prior.edges(step, 4)), np.zeros(0, int)
        return cls(coordinate, values, prior.cdf(edges), np.diff(edges), bins)

    @property
    def log_density(self) -> Real:
        """Relative to its largest."""
        density = np.diff(self.levels) / (self.widths + 1e-300)
        return np.log(density / density.max() + 1e-30)


class Scan:
    """A grid over one reflector's priors. Maps have the axes (modulations, range, directions), each flat.

    `respond` gives the samples of a still echo from each direction, (blocks, symbols, chains, directions).
    """

    def __init__(
        self,
        region: Region,
        priors: Sequence[Prior],
        whiten: RangeWhitener,
        times: Real,
        respond: Callable[[Real], Complex],
        snapshots: Real,
    ) -> None:
        self._region, self._whiten, self._times, self._snapshots = region, whiten, times, snapshots
        given = iter(priors)
        self._priors = [each.prior if each.known else next(given) for each in region.coordinates]
        pairs = list(zip(region.coordinates, self._priors, strict=True))
        cells = prod(1 + min(x.width, 8 * x.moments[1]) / c.resolution for c, x in pairs if not c.known)
        self._fineness = int(np.clip((_FINE_CELLS / cells) ** (1 / len(region.unknown)), 2, 6))
        axes = [Axis.of(*pair, self._fineness) for pair in pairs]
        count = len(region.angles)
        self._angles, self._motion, self._range = axes[:count], axes[count:-1], axes[-1]
        self._axes = [*self._motion, self._range, *self._angles]
        self._places = [*range(len(axes) - count, len(axes)), *range(len(axes) - count)]
        """For each coordinate, its place among those axes."""
        self._shape = tuple(len(each.values) for each in self._axes)
        if (size := prod(self._shape)) > MOST_CELLS:
            raise InputError(
                f"a target's priors span {size:,} cells of range, Doppler and direction, which passes the "
                f"limit of {MOST_CELLS:,}; narrow them, or use fewer symbols in more stages"
            )
        self._patterns = respond(directions.every([each.values for each in self._angles]))
        self.size, self.values = size, {each.coordinate.name: each.values for each in axes}

    @cached_property
    def _phases(self) -> Complex | None:
        """(symbols, every combination of the modulations), or None where an FFT can stand for them."""
        regular = np.array_equal(self._times, np.arange(len(self._times)))
        many = len(self._motion) == 1 and len(self._motion[0].bins) > _FEW
        if regular and many and self._motion[0].coordinate.symbols == len(self._times):
            return None
        values = [x.ravel() for x in np.meshgrid(*(each.values for each in self._motion), indexing="ij")]
        return self._region.phases([*(each.values for each in self._angles), *values], self._times)

    def _beams(self, block: int, columns: Complex) -> Complex:
        """uᴴ · columns for every modulation and direction, from (symbols × chains, columns)."""
        patterns = self._patterns[block].conj().astype(columns.dtype)
        if (phases := self._phases) is not None and phases.shape[1] == 1:
            return (columns.T @ (patterns * phases.conj()[..., None]).reshape(len(columns), -1))[None]
        by_symbol = columns.reshape(*patterns.shape[:2], -1).mT @ patterns
        if phases is not None:
            return np.tensordot(phases.conj().T.astype(columns.dtype), by_symbol, 1)
        size = self._fineness * len(by_symbol)
        return scipy.fft.fft(by_symbol, size, axis=0, overwrite_x=True)[self._motion[0].bins % size]

    @cached_property
    def _responses(self) -> Complex:
        return self._range.coordinate.scenario.waveform._response(self._range.values)

    @cached_property
    def _everywhere(self) -> Real:
        """The energy of u after the first step of whitening, (blocks, modulations, 1, directions)."""
        spatial, found = self._whiten.spatial, []
        for block, patterns in enumerate(self._patterns):
            whole = np.sum(np.abs(patterns) ** 2, axis=(0, 1))
            filters = spatial.directions[block] * np.sqrt(1 - 1 / (1 + spatial.powers[block]))
            lost = np.sum(np.abs(self._beams(block, filters)) ** 2, axis=1, keepdims=True)
            found.append(np.maximum(whole - lost, _NOTCH * whole + 1e-12 * whole.max() + 1e-30))
        return np.array(found)

    @cached_property
    def _energies(self) -> Real:
        """sᴴΣ⁻¹s, (blocks, modulations, ranges or 1, directions)."""
        whiten, whole = self._whiten, self._whiten.size * self._everywhere
        if not whiten.cells:
            return whole.astype(np.float32)
        found = np.empty((*whole.shape[:2], len(self._range.values), whole.shape[3]), np.float32)
        spans, profiles = whiten.spatial(whiten.span), whiten.profiles(self._responses)
        along = np.array([self._beams(*each).conj() for each in enumerate(spans)])[:, :, None]
        step = max(1, _CHUNK // along.size)
        for own in (slice(k, k + step) for k in range(0, profiles.shape[1], step)):
            lost = np.sum(along.conj() * (whiten.losses(profiles[:, own])[:, None] @ along), axis=3).real
            found[:, :, own] = np.maximum(whole - lost, _NOTCH * whole)
        return found

    @cached_property
    def _offsets(self) -> Real:
        """The part of a score that does not depend on the echoes."""
        parts = (self._motion, [self._range], self._angles)
        motion, ranges, angles = (
            reduce(np.add.outer, [x.log_density for x in own], np.zeros(1)) for own in parts
        )
        found = np.add.outer(motion.ravel(), angles.ravel())[:, None].astype(np.float32)
        found = found + ranges.reshape(-1, 1).astype(np.float32) if ranges.min() < -1e-3 else found
        if self._region.strength.known:
            found = found - np.tensordot(self._snapshots.astype(np.float32), np.log1p(self._energies), 1)
        return found

    def _at_ranges(self, solved: Complex) -> Complex:
        """bᴴ times the looks, (blocks, ranges, symbols × chains, looks)."""
        size, bins, single = self._fineness * solved.shape[1], self._range.bins, solved.astype(np.complex64)
        if len(bins) <= _FEW:
            return np.einsum(
                "kr,bkml->brml", self._responses.conj().astype(np.complex64), single, optimize=True
            )
        waveform = self._range.coordinate.scenario.waveform
        if waveform.range_offset_m:  # b(0) takes the board's delay out, so that the bins are true ranges
            single *= waveform._response(np.zeros(1)).conj()[..., None].astype(np.complex64)
        return scipy.fft.fft(single, size, axis=1)[:, int(np.sign(waveform.step_hz)) * bins % size]

    def _scores(self, at_ranges: Complex, rows: Index) -> Real:
        offsets, weights = (x[..., rows, :] if x.shape[-2] > 1 else x for x in (self._offsets, self._weights))
        for block, look in np.ndindex(len(at_ranges), at_ranges.shape[3]):
            beams = self._beams(block, at_ranges[block, rows, :, look].T)
            offsets = offsets + (beams.real**2 + beams.imag**2) * weights[block]
        return offsets

    @cached_property
    def _weights(self) -> Real:
        return 1 / (self._energies + self._region.strength.known)

    def _in_chunks(self, rows: Index) -> list[Index]:
        return np.array_split(rows, min(len(rows), 1 + self.size // _CACHED))

    def scores(self, solved: Complex) -> Real:
        """About the log posterior of one more reflector in each cell, from Σ⁻¹ times some looks at unit
        noise, (blocks, K, symbols × chains, looks). If its power is unknown, the energy that it would explain
        stands for its log likelihood."""
        at_ranges = self._at_ranges(solved)
        return np.hstack([self._scores(at_ranges, x) for x in self._in_chunks(np.arange(at_ranges.shape[1]))])

    def highest(self, solved: Complex) -> tuple[int, float]:
        """The best cell and its score. No reflector can explain more than all the energy at its range, so
        most ranges need no scan while a strong echo is left."""
        at_ranges, spatial = self._at_ranges(solved), self._whiten.spatial
        bounds, best = np.full(at_ranges.shape[1], np.inf), (0, -np.inf)
        if self.size > _CACHED and not self._whiten.cells:
            rows = at_ranges.swapaxes(2, 3).reshape(len(at_ranges), -1, at_ranges.shape[2])
            along = rows @ (spatial.directions.conj() * np.sqrt(spatial.powers)[:, None]).astype(np.complex64)
            energies = (np.vecdot(rows, rows) + np.vecdot(along, along)).real.sum(axis=0)
            bounds = 1.01 * energies.reshape(len(bounds), -1).sum(axis=1) / self._whiten.size
        for own in self._in_chunks(np.argsort(-bounds, kind="stable")):
            if bounds[own[0]] < best[1]:
                break
            scores = self._scores(at_ranges, own)
            motion, row, angle = np.unravel_index(scores.argmax(), scores.shape)
            if (top := float(scores[motion, row, angle])) > best[1]:
                best = int((motion * len(bounds) + own[row]) * scores.shape[2] + angle), top
        return best

    def likeness(self, white: Complex) -> Real:
        """The squared correlation of one echo's u, (blocks, symbols × chains), with that of each modulation
        and direction, after the first step of whitening."""
        solved = self._whiten.spatial(white[..., None])
        found = np.array([np.abs(self._beams(*each)) ** 2 for each in enumerate(solved)])
        return np.sum(found / self._everywhere, axis=0) / (np.vdot(white, white).real + 1e-300)

    def offset_at(self, cell: int) -> float:
        shape = self._offsets.shape[0], len(self._range.values), self._offsets.shape[2]
        return float(np.broadcast_to(self._offsets, shape)[np.unravel_index(cell, shape)])

    def _unknown(self, cells: Index) -> list[tuple[Axis, Prior, Index]]:
        numbers = np.unravel_index(cells, self._shape)
        each = zip(self._places, self._priors, strict=True)
        return [(self._axes[k], x, numbers[k]) for k, x in each if not self._axes[k].coordinate.known]

    def points(self, cells: Index, levels: Real | None = None) -> Real:
        """(cells, unknowns), at these levels of the prior within each cell, or else at its median."""
        own = self._unknown(cells)
        levels = np.full((len(own), 1), 0.5) if levels is None else levels
        return np.column_stack(
            [
                x.quantile(axis.levels[k] + u * np.diff(axis.levels)[k])
                for (axis, x, k), u in zip(own, levels, strict=True)
            ]
        )

    def cells(self, points: Real) -> Index:
        numbers, given = [np.zeros(len(points), int)] * len(self._axes), iter(points.T)
        for k, prior in zip(self._places, self._priors, strict=True):
            if not self._axes[k].coordinate.known:
                numbers[k] = np.searchsorted(self._axes[k].levels[1:-1], prior.cdf(next(given)))
        return np.ravel_multi_index(numbers, self._shape)

    def log_mass(self, cells: Index) -> Real:
        """The prior's, in each of some cells."""
        return np.sum(
            [np.log(np.diff(axis.levels)[k] + 1e-300) for axis, _, k in self._unknown(cells)], axis=0
        )

    def at_range_of(self, point: Real, likeness: Real, floor: float) -> list[Real]:
        """The peaks of a `likeness` that pass a floor, as points at this one's range."""
        motion, _, angle = np.nonzero(likeness > floor)
        ranges = len(self._range.values)
        own = self.cells(point[None])[0] // likeness.shape[2] % ranges
        found = self.peaks((motion * ranges + own) * likeness.shape[2] + angle, likeness[likeness > floor])
        for each in found if not self._range.coordinate.known else ():
            each[-1] = point[-1]
        return found

    def peaks(self, cells: Index, heights: Real, most: int = 5) -> list[Real]:
        """The highest of some cells that are over a resolution apart, as points."""
        order = np.argsort(-heights)[:2000]
        points, found = self.points(cells[order]), list[Real]()
        while len(points) and len(found) < most:
            found.append(points[0])
            points = points[self._region.apart(points, points[0]).max(axis=1) > 0.8]
        return found
