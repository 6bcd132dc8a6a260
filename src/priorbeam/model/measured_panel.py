"""An array's response from a table over azimuth and elevation.

Element n responds with exp(j k_n · u) r_n(u) to the unit vector u. Its phase centre k_n is found from the
steps of phase between neighbouring rows. What is left, r, changes slowly, and is smoothed by radial basis
functions of u, which have no seam and no pole. As for one cut, each row's common phase is replaced, so that
neither noise nor the origin of the phases counts as information.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex, Index, Real
from priorbeam.model.directions import AZIMUTH, ELEVATION, every, spoken, unit_vectors
from priorbeam.model.series import best_regression

FEWEST_ROWS = 30
_CENTRES = (6, 12, 24, 48, 96, 192, 384)
_NEIGHBOURS = 6
_HOLE_DEG = 20.0
"""No element's own pattern can be interpolated across a hole of a larger radius."""
_FAINT = 1e-6
"""A row with this share of the strongest one's amplitude has no phase to speak of."""


@dataclass(frozen=True, eq=False)
class MeasuredPanel:
    phases: Real
    """k, (elements, 3), in radians."""
    centres: Real
    """Those of the radial functions exp(κ(centre · u − 1)), (functions, 3), each times its κ."""
    coefficients: Complex
    """(functions, elements)."""
    ripple: float
    """How fast r can turn, in radians per radian."""
    azimuths: tuple[float, float]
    elevation_view: tuple[float, float]
    reference: str = "endfire"
    turned: bool = False
    """The scenario's reference, and whether the table's azimuths are in the other one."""

    @property
    def size(self) -> int:
        return len(self.phases)

    @property
    def aperture_phase(self) -> float:
        return float(np.hypot(*np.ptp(self.phases[:, :2], axis=0))) + self.ripple

    @property
    def elevation_phase(self) -> float:
        return float(np.linalg.norm(np.ptp(self.phases, axis=0))) + self.ripple

    @property
    def view(self) -> tuple[float, float]:
        low, high = self.azimuths
        if high - low >= 360:
            return (0.0, 360.0) if self.reference == "endfire" else (-180.0, 180.0)
        if not self.turned:
            return low, high
        turns = 360 * round((180 - low - high) / 720)
        return 90 - high - turns, 90 - low - turns

    def _vectors(self, directions: Real, by: int | None = None) -> Real:
        both = directions if directions.ndim > 1 else np.column_stack([directions, 0 * directions])
        return unit_vectors(both, "broadside" if self.turned else "endfire", by)

    def response(self, directions: Real) -> Complex:
        u = self._vectors(directions)
        return np.exp(1j * self.phases @ u) * (self.coefficients.T @ _radial(self.centres, u))

    def derivative(self, directions: Real, axis: int = AZIMUTH) -> Complex:
        u, turn = self._vectors(directions), self._vectors(directions, axis)
        slopes = self.coefficients.T @ (self.centres @ turn * _radial(self.centres, u))
        return np.exp(1j * self.phases @ u) * slopes + 1j * self.phases @ turn * self.response(directions)


def _radial(centres: Real, u: Real) -> Real:
    return np.exp(centres @ u - np.linalg.norm(centres, axis=1, keepdims=True))


def spread_evenly(vectors: Real, most: int) -> tuple[Index, Real]:
    """Some of the unit vectors (3, rows), each the farthest from those before it, and how far that was."""
    chosen, gaps, nearest = [0], [np.pi], vectors[:, 0] @ vectors
    while len(chosen) < most and nearest.min() < 1 - 1e-12:
        chosen.append(int(nearest.argmin()))
        gaps.append(np.arccos(max(nearest.min(), -1.0)))
        np.maximum(nearest, vectors[:, chosen[-1]] @ vectors, out=nearest)
    return np.array(chosen), np.array(gaps)


def phase_centres(u: Real, responses: Complex) -> Real:
    """Least squares on each element's step of phase to the neighbouring rows, less the common step.

    The rows are first thinned, since a grid's nearest neighbours may all lie along one axis.
    """
    from scipy.spatial import KDTree

    kept, _ = spread_evenly(u, u.shape[1] * 2 // 3)
    u, rows = u[:, kept], responses[kept] / np.linalg.norm(responses[kept], axis=1, keepdims=True)
    others = KDTree(u.T).query(u.T, _NEIGHBOURS + 1)[1][:, 1:].ravel()
    own = np.arange(len(kept)).repeat(_NEIGHBOURS)
    steps, products = (u[:, others] - u[:, own]).T, rows[others] * rows[own].conj()
    strengths = np.linalg.norm(responses[kept], axis=1)
    phases, weights = np.zeros((rows.shape[1], 3)), np.minimum(strengths[own], strengths[others])[:, None]
    for _ in range(4):
        left = products * np.exp(-1j * steps @ phases.T)
        left = np.angle(left * left.sum(axis=1, keepdims=True).conj())
        normal = (weights * steps).T @ (weights * steps)
        phases += np.linalg.solve(normal + 1e-6 * normal.trace() * np.eye(3), (weights**2 * steps).T @ left).T
    return phases - phases.mean(axis=0)


def _span(azimuths: Real) -> tuple[float, float]:
    """The sector that the table covers. One that lacks only the step across its seam is a whole circle, and
    one such as 0° to 60° and 300° to 360° is joined across the seam."""
    values = np.unique(azimuths.round(6))
    gaps = np.diff(values)
    if gaps.max() > max(3 * np.median(gaps), 360 - np.ptp(values), 2 * _HOLE_DEG):
        ends = values[gaps.argmax() + np.array([1, 0])] + [0, 360]
        low, high = ends - 360 * np.ceil((ends.mean() - 180) / 360)
        return float(low), float(high)
    closed = len(values) > 2 and np.ptp(values) + 1.5 * np.diff(values).max() >= 360
    return float(values[0]), float(values[0] + 360 if closed else values[-1])


def _spacing(measured: Real, azimuths: tuple[float, float], heights: tuple[float, float]) -> float:
    """Twice the median distance from a direction to its nearest row, in radians. A table that leaves a wide
    hole within its spans of the two angles, as two cuts do, is refused."""
    from scipy.spatial import KDTree

    probes = every([np.linspace(*azimuths, 73), np.linspace(*heights, 37)])
    chords = KDTree(unit_vectors(measured).T).query(unit_vectors(probes).T)[0]
    hole, area = np.degrees(2 * np.arcsin(chords.max() / 2)), np.ptp(azimuths) * np.ptp(heights)
    if hole > max(3 * np.sqrt(area / len(measured)), _HOLE_DEG):
        raise InputError(
            f"the pattern has a hole of {hole:.0f}° in radius about {spoken(probes[chords.argmax()], 0)}; "
            "measure each azimuth at each elevation, or keep one cut, without elevations"
        )
    return 2 * float(np.median(chords))


def fit_panel(directions: Real, responses: Complex) -> MeasuredPanel:
    """`responses` has a row for each direction, in any order."""
    order = np.lexsort(directions.T)
    directions, responses = directions[order], responses[order] / (np.abs(responses).max() or 1.0)
    lit = np.linalg.norm(responses, axis=1) > _FAINT
    if lit.sum() < FEWEST_ROWS or min(len(np.unique(x)) for x in directions[lit].T) < 3:
        raise InputError(
            f"a pattern over both angles needs {FEWEST_ROWS} or more usable directions, at three or more "
            "azimuths and elevations; or keep one cut, without elevations"
        )
    azimuths = _span(directions[:, AZIMUTH])
    heights = float(directions[:, ELEVATION].min()), float(directions[:, ELEVATION].max())
    u, responses = unit_vectors(directions[lit]), responses[lit]
    # Rows that are dense along one axis would predict each other, and hide a poor fit along the other axis.
    chosen, gaps = spread_evenly(u, u.shape[1])
    kept = np.sort(chosen[: max(np.sum(gaps > _spacing(directions, azimuths, heights)), FEWEST_ROWS)])
    u, responses = u[:, kept], responses[kept]
    phases = phase_centres(u, responses)
    rest = responses * np.exp(-1j * phases @ u).T
    guide = np.linalg.svd(rest, full_matrices=False)[2][0]
    rest *= np.exp(-1j * np.angle(rest @ guide.conj()))[:, None] / np.sqrt(np.mean(np.abs(rest) ** 2))
    chosen, gaps = spread_evenly(u, min(_CENTRES[-1], u.shape[1] // 2))
    sizes = [min(count, len(chosen)) for count in _CENTRES if count < 2 * len(chosen)]

    def centres(count: int) -> Real:
        return u[:, chosen[:count]].T * 0.4 / gaps[count - 1] ** 2

    def designs() -> Iterator[Real]:
        return (_radial(centres(count), u).T for count in sizes)

    k, coefficients, predicted = best_regression(designs(), rest, 1e-3)
    if np.linalg.norm(predicted - rest) > 0.4 * np.linalg.norm(rest):
        raise InputError(
            "the pattern's rows do not follow from their neighbours; measure in finer steps, and check "
            "whether the columns are real and imaginary parts or gain and phase"
        )
    ripple = float(2 / gaps[sizes[k] - 1])
    return MeasuredPanel(phases, centres(sizes[k]), coefficients, ripple, azimuths, heights)
