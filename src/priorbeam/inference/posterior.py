"""What the echoes so far say of the targets, and of the scatterers that mask them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, wraps
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np

from priorbeam._errors import InputError, whole
from priorbeam._html import page, row_of, table
from priorbeam._types import Real
from priorbeam.inference.blind_spots import mirrors_fit, on_interferers
from priorbeam.inference.fit import Fit, fit_of
from priorbeam.inference.joints.hypothesis import Unknown
from priorbeam.inference.listening.distortions import SCATTERED
from priorbeam.inference.stage import Stage
from priorbeam.inference.state import RunState
from priorbeam.model.coordinates import Elevation, Range, keyed_kinds
from priorbeam.model.priors import Histogram
from priorbeam.model.reduced import threads_for
from priorbeam.model.scenario import Scenario

Result = TypeVar("Result")


@dataclass(frozen=True)
class _AngleEstimate:
    """The fields that every target has. `TargetEstimate` describes them."""

    name: str
    mean_deg: float
    map_deg: float
    std_deg: float
    interval_deg: tuple[float, float]
    modes_deg: tuple[float, ...]
    _: KW_ONLY
    presence: float = 1.0
    snr_db: float | None = None
    elevation_deg: float | None = None
    elevation_std_deg: float | None = None
    elevation_interval_deg: tuple[float, float] | None = None
    radius_deg: float | None = None


_Keyed: Any = type("_Keyed", tuple(kind.Estimate for kind in keyed_kinds()), {})


@dataclass(frozen=True)
class TargetEstimate(_Keyed, _AngleEstimate):
    """What the echoes say of one target.

    Every figure except `presence` assumes that the target exists. A field that does not apply is None.
    Intervals hold 95 %, with 2.5 % on either side.

    Attributes:
        name: The target's name.
        mean_deg: The posterior mean of its azimuth.
        map_deg: Its azimuth at the peak of the joint posterior.
        std_deg: The azimuth's standard deviation.
        interval_deg: The azimuth's interval. On a circle, an end may lie past the seam, and so may a peak.
        modes_deg: The separate peaks, heaviest first. With more than one, the mean may lie where no target
            is.
        presence: The probability that it exists.
        snr_db: The mean power that its echo has had. It is None if no likely scene has this target.
        elevation_deg: With `mean_deg`, the direction of the posterior's mean unit vector, which stays right
            near the zenith.
        elevation_std_deg: The elevation's standard deviation.
        elevation_interval_deg: The elevation's interval.
        radius_deg: The radius of the circle about the mean direction that holds 95 %.
        doppler: The mean of its Doppler, in cycles per symbol.
        doppler_interval: The Doppler's interval.
        velocity_mps: The mean of its speed towards the array.
        velocity_interval_mps: The speed's interval.
        range_m: The mean of its range.
        range_std_m: The range's standard deviation.
        range_interval_m: The range's interval.
    """

    def _row(self) -> dict[str, Any]:
        """A target that is probably absent shows only its presence."""
        return row_of(self) if self.presence >= 0.5 else {"name": self.name, "presence": self.presence}

    def _repr_html_(self) -> str:
        return page(table("TargetEstimate", [self._row()]))


def estimate_of(state: RunState, m: int) -> TargetEstimate:
    joint = state.joint
    further: dict[str, Any] = {"presence": joint.presence(m)}
    if power := joint.power(m):
        further["snr_db"] = float(10 * np.log10(power))
    for each in state.scenario.regions[m].keyed:
        own = joint.marginals[Unknown(m, each.name)]
        for (_, mean, interval), scale in each.scales.items():
            further |= {mean: scale * own.moments[0], interval: _interval(own, scale)}
        further |= {"range_std_m": own.moments[1]} if isinstance(each, Range) else {}
    angle, peak = joint.marginals[Unknown(m)], joint.peak(Unknown(m))
    name, (mean_deg, std_deg) = state.scenario.names[m], angle.moments
    if cloud := joint.clouds.get(m):
        mean_deg, rise = (
            float(joint.within(Unknown(m), cloud.mean[0])),
            joint.marginals[Unknown(m, Elevation.name)],
        )
        further |= {"elevation_deg": float(cloud.mean[1]), "elevation_std_deg": rise.moments[1]}
        further |= {"elevation_interval_deg": _interval(rise), "radius_deg": cloud.radius}
    return TargetEstimate(name, mean_deg, peak, std_deg, _interval(angle), angle.modes(), **further)


@dataclass(frozen=True)
class ScattererEstimate:
    """What the echoes say of one scatterer.

    The fields are None if it was not examined, because it is stated to be diffuse, stands at a known angle,
    or masks no target. Its position assumes that it is a point.

    Attributes:
        name: The scatterer's name.
        point: The probability that it is one point, and not diffuse.
        mean_deg: The posterior mean of its azimuth.
        interval_deg: The azimuth's 95 % interval.
        elevation_deg: The mean of its elevation, if that is unknown.
        elevation_interval_deg: The elevation's interval.
        range_m: The mean of its range, if it has one.
        range_interval_m: The range's interval.
    """

    name: str
    point: float | None = None
    mean_deg: float | None = None
    interval_deg: tuple[float, float] | None = None
    elevation_deg: float | None = None
    elevation_interval_deg: tuple[float, float] | None = None
    range_m: float | None = None
    range_interval_m: tuple[float, float] | None = None


def _interval(marginal: Histogram, scale: float = 1.0) -> Any:
    return tuple(sorted((scale * marginal.quantile(np.array([0.025, 0.975]))).tolist()))


class _NoSuchTarget(InputError, IndexError):
    """Programs may catch it as either."""


class Saved(NamedTuple):
    """The parts of an opened file: its stages, which have not yet been applied, and its results."""

    stages: list[Stage]
    examines: bool
    results: Mapping[str, Any]
    """The values of the posterior's properties by name. An older file has none."""


def _saved_or(compute: Callable[["Posterior"], Result]) -> "cached_property[Result]":
    """A property that is read from the saved results if they have it."""

    @wraps(compute)
    def either(self: "Posterior") -> Result:
        results = self._saved.results if self._saved else {}
        return results[compute.__name__] if compute.__name__ in results else compute(self)

    return cached_property(either)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What the stages so far say of the scene.

    It comes from `estimate`, `Sensor.update` or `load_posterior`, and is never constructed directly. The
    results are in `targets`, as in `posterior.targets[0].interval_deg`. It never changes: each stage makes a
    new one.
    """

    _start: RunState
    """The state before any saved stages. They are applied only if something other than a result is wanted."""
    _noise_power: float = 1.0
    """What the last echoes were divided by."""
    _fit: Fit | None = None
    _notes: tuple[str, ...] = ()
    _saved: Saved | None = None

    @cached_property
    def _state(self) -> RunState:
        if self._saved is None:
            return self._start
        return replace(self._start.with_stages(self._saved.stages), examines=self._saved.examines)

    @property
    def scenario(self) -> Scenario:
        """The scenario under which it was estimated."""
        return self._start.scenario

    @property
    def gains(self) -> str:
        """`independent` or `tracked`."""
        return self._start.gains

    @property
    def stages(self) -> int:
        """How many stages it holds."""
        return self._start.stages + (len(self._saved.stages) if self._saved else 0)

    @_saved_or
    def targets(self) -> tuple[TargetEstimate, ...]:
        """A `TargetEstimate` for each target, in the scenario's order."""
        return tuple(estimate_of(self._state, m) for m in range(len(self.scenario.each_target)))

    @_saved_or
    def scatterers(self) -> tuple[ScattererEstimate, ...]:
        """A `ScattererEstimate` for each scatterer."""
        joint, found = self._state.joint, []
        for k, name in enumerate(self.scenario.scatterer_names, len(self.scenario.each_target)):
            angle = joint.marginals.get(Unknown(k))
            figures: tuple[Any, ...] = (
                (joint.presence(k), angle.moments[0], _interval(angle)) if angle else ()
            )
            rise = (
                joint.marginals.get(Unknown(k, Elevation.name))
                if self.scenario.regions[k].sector.axes > 1
                else None
            )
            span = joint.marginals.get(Unknown(k, Range.name))
            for each in (rise, span) if angle else ():
                figures += (each.moments[0], _interval(each)) if each else (None, None)
            found.append(ScattererEstimate(name, *figures))
        return tuple(found)

    @_saved_or
    def fit(self) -> float:
        """The p-value of the test that the last stage's echoes fit the scenario, or NaN if they are too
        few."""
        with threads_for(self.scenario):
            return (self._fit or fit_of(self._state)).p_value

    @_saved_or
    def noise_power(self) -> float:
        """The noise power of one antenna, as given or as inferred, in the squared unit of the echoes."""
        return self._noise_power * self._state.noise_power

    @_saved_or
    def phase_error_deg(self) -> float:
        """The larger of the two arrays' rms phase errors, as stated or as inferred."""
        return float(np.degrees(self._state.error_deviations[:, 1].max()))

    @_saved_or
    def coherent(self) -> float | None:
        """The probability that a digital array's emitters are coherent paths. None unless it listens."""
        return self._state.probability_of(lambda each: each.coherent) if self._state.listens else None

    @_saved_or
    def multipath(self) -> float | None:
        """The probability that multipath, and not channel errors, distorts a listener's samples, or None."""
        return (
            self._state.probability_of(lambda each: each.scattered is not None)
            if self._state.listens
            else None
        )

    @_saved_or
    def notes(self) -> tuple[str, ...]:
        """What is worth knowing of the last stage and of the likeliest explanation, but is no fault."""
        notes, state = list(self._notes), self._state
        certain = [m for m, each in enumerate(self.targets) if each.presence == 1]
        for m in state.joint.unseen(certain) if state.reduced.infers_powers else ():
            notes.append(
                f"{self.targets[m].name} is too faint to be seen, so its angle says little; if it may be "
                "absent, say so with presence or a span of count"
            )
        if state.stages == 1 and mirrors_fit(state):
            notes.append(
                "the spans of range also hold these echoes' mirror images, so swapped I and Q would not be "
                "noticed"
            )
        if (coherent := self.coherent or 0.0) > 0.5:
            notes.append(
                "the emitters are coherent paths of the same signal, wholly or partly, with a probability "
                f"of {coherent:.2f}"
            )
        if (
            (level := self._state.scattered)
            and level > SCATTERED[1]
            and state.explanation
            and state.explanation.fit.samples.rank
        ):
            ratio = round(-20 * np.log10(level))
            strength = f"{abs(ratio)} dB {'below' if ratio > 0 else 'above'}" if ratio else "as strong as"
            notes.append(
                f"multipath explains the samples best, with a scattered field about {strength} the direct "
                "path; the intervals allow for it"
            )
        return (*notes, *on_interferers(state))

    def density(self, target: int = 0) -> tuple[Real, Real]:
        """Give the marginal density of one target's azimuth.

        Args:
            target: The target's number, from 0.

        Returns:
            Angles in degrees, and the density per degree at each.
        """
        angles, density = self._densities[self._number(target)]
        return angles.copy(), density.copy()

    @_saved_or
    def _densities(self) -> list[tuple[Real, Real]]:
        marginals = (self._state.joint.marginals[Unknown(m)] for m in range(len(self.scenario.each_target)))
        return [(each.centres, each.mass / each.widths) for each in marginals]

    def joint_density(self) -> tuple[Real, Real, Real]:
        """Give the joint density of two targets' azimuths.

        Returns:
            The angles of each in degrees, and the density per square degree as (first, second).
        """
        if len(self.scenario.each_target) != 2:
            raise InputError(f"a joint density needs two targets, not {len(self.scenario.each_target)}")
        return self._state.joint.density(Unknown(0), Unknown(1))

    def doppler_density(self, target: int = 0) -> tuple[Real, Real, Real]:
        """Give a moving target's joint density of azimuth and Doppler.

        Args:
            target: The target's number, from 0.

        Returns:
            Angles in degrees, Dopplers in cycles per symbol, and the density as (angles, Dopplers).
        """
        m = self._number(target)
        if not self.scenario.dopplers[m]:
            raise InputError(f"{self.scenario.names[m]} has no doppler or velocity_mps in the scenario")
        return self._state.joint.density(Unknown(m), Unknown(m, "doppler"))

    def direction_density(self, target: int = 0) -> tuple[Real, Real, Real]:
        """Give a target's joint density of azimuth and elevation.

        Args:
            target: The target's number, from 0.

        Returns:
            Azimuths and elevations in degrees, and the density per square degree as (azimuths, elevations).
        """
        m = self._number(target)
        if not self.scenario.regions[m].on_sphere:
            raise InputError(f"{self.scenario.names[m]} has no span of elevation in the scenario")
        return self._state.joint.density(Unknown(m), Unknown(m, Elevation.name))

    def after(self, stages: int) -> "Posterior":
        """Give the posterior as it stood earlier in the run.

        Args:
            stages: How many of the first stages it is to hold.
        """
        state = self._state
        if whole("stages", stages, 1, self.stages) == self.stages:
            return self
        if state.forgotten:
            raise InputError(
                f"the first {state.forgotten} stages were saved as a summary; to keep each, save with "
                "history=True or --history"
            )
        start = RunState.initial(state.reduced, state.gains, state.noise_known)
        start = replace(start, examines=state.examines)
        earlier = start.with_stages(state.own_history[:stages])
        return Posterior(earlier, earlier.last.noise_power)

    def _number(self, target: Any) -> int:
        """A target's number from 0. As in a list, a negative one counts from the end."""
        count = len(self.scenario.each_target)
        if not isinstance(target, Integral) or not -count <= int(target) < count:
            known = "only target 0" if count == 1 else f"targets 0 to {count - 1}"
            raise _NoSuchTarget(f"there is no target {target!r}; the scenario has {known}")
        return int(target) % count

    def _repr_html_(self) -> str:
        figures = "stages", "gains", "fit", "noise_power", "phase_error_deg", "coherent", "multipath"
        return page(
            table("Posterior", [{name: getattr(self, name) for name in figures}]),
            table("targets", [each._row() for each in self.targets]),
            table("scatterers", [row_of(each) for each in self.scatterers if each.point is not None]),
            notes=self.notes,
        )

    def __repr__(self) -> str:
        more = f", scatterers={self.scatterers!r}" if self._start.examined else ""
        return f"Posterior(stages={self.stages}, gains={self.gains!r}, targets={self.targets!r}{more})"


def state_of(posterior: Posterior, role: str = "prior") -> RunState:
    """The one way in for the rest of the package."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"{role} must be a Posterior, not {type(posterior).__name__}; see load_posterior")
    return posterior._state
