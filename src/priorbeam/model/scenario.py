"""The scenario: two arrays, and roughly where the targets and the scatterers are."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from priorbeam._errors import InputError, about
from priorbeam._types import Complex, Real
from priorbeam.model.arrays import IdealArray, Manifold, uncalibrated
from priorbeam.model.coordinates import MODULATIONS, Angle, Elevation, Keyed, Range, keyed_kinds
from priorbeam.model.directions import arcs
from priorbeam.model.hardware import LIGHT_SPEED, Receiver, Transmitter
from priorbeam.model.imperfections import Imperfections
from priorbeam.model.priors import Normal, Point, Prior
from priorbeam.model.receivers import ReceiveChain
from priorbeam.model.reflectors import MOST_TARGETS, Scatterer, Target
from priorbeam.model.region import Region
from priorbeam.model.scenario_checks import check_scenario
from priorbeam.model.strength import Strength
from priorbeam.model.users import User
from priorbeam.model.validation import Checked, ComplexVector, Forgiving, Number, Whole
from priorbeam.model.waveform import Waveform

MOST_SYMBOLS = 16_384
MOST_SCATTERERS = 1024
MOST_USERS = 256
_SIMULATED_SNAPSHOTS = 100
_LONE = Transmitter(elements=1)

_FLAT = 0.01
"""An array thinner than this, in rms wavelengths, counts as flat. Mirror images then correlate by 0.99."""

_UNUSED = {"chains": 1, "wiring": "subarrays", "power": "total", "presence": 1, "drift_deg": 0, "users": ()}


def _without_unused(value: Any) -> Any:
    if isinstance(value, tuple) and value and isinstance(value[0], dict):
        return tuple(map(_without_unused, value))
    if not isinstance(value, dict):
        return value
    return {key: _without_unused(item) for key, item in value.items() if _UNUSED.get(key) != item}


class Scenario(Checked):
    """The arrays, and what is known of the scene. It holds what a scenario file does.

    It and its parts never change; `replace` makes a checked copy. Any part may be given as a dictionary of
    its keys. Angles are in degrees, and powers in dB over the noise at one antenna.

    Args:
        format_version: The version of the scenario format, which is 1.
        angles: Where angles count from: `endfire`, along the array, or `broadside`, at right angles to it.
        symbols: N, the number of symbols in a stage. For a digital array that listens, it is only the number
            of snapshots to simulate.
        carrier_hz: The carrier frequency, which `positions_m` and velocities need.
        transmitter: A `Transmitter`. Without one the receiver listens, and the targets are emitters.
        receiver: A `Receiver`.
        targets: One `Target` or more.
        scatterers: Any number of `Scatterer`.
        users: Any number of `User`.
        symbol_period_s: The time from one symbol to the next, which velocities need.
        waveform: A `Waveform`, to measure range.
        virtual_calibration: The known complex gain of each pair of antennas, beyond the two arrays' own
            calibrations, (N_T × N_R,), with all receivers of the first transmitter first. Echoes are divided
            by it, which needs a digital receiver and one transmitter in each symbol.
    """

    format_version: Whole = 1
    angles: Annotated[Literal["endfire", "broadside"], Forgiving]
    symbols: Annotated[Whole, Field(ge=1, le=MOST_SYMBOLS)] | None = None
    carrier_hz: Annotated[Number, Field(gt=0)] | None = None
    transmitter: Transmitter | None = None
    receiver: Receiver
    targets: Annotated[tuple[Target, ...], Field(min_length=1, max_length=MOST_TARGETS)]
    scatterers: Annotated[tuple[Scatterer, ...], Field(max_length=MOST_SCATTERERS)] = ()
    users: Annotated[tuple[User, ...], Field(max_length=MOST_USERS)] = ()
    symbol_period_s: Annotated[Number, Field(gt=0)] | None = None
    waveform: Waveform | None = None
    virtual_calibration: ComplexVector | None = None

    file_keys: ClassVar = {"targets": "target", "scatterers": "scatterer", "users": "user"}
    examples: ClassVar = {
        "angles": 'angles = "endfire" (0 to 180, from the axis) or "broadside" (-90 to 90) at the top',
        "symbols": "symbols = 10, say, at the top",
        "transmitter": "a [transmitter] table",
        "receiver": "a [receiver] table",
        "waveform": "a [waveform] table",
        "virtual_calibration": 'virtual_calibration = "pairs.csv", or load_calibration(…) in Python',
        "targets": f"a [[target]] table, in double brackets, for each of 1 to {MOST_TARGETS} targets",
        "scatterers": f"a [[scatterer]] table, in double brackets, for each of at most {MOST_SCATTERERS}",
        "users": f"a [[user]] table, in double brackets, for each of at most {MOST_USERS}",
    }

    @field_validator("format_version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != 1:
            raise InputError(f"this priorbeam reads version 1, not {version}; upgrade it")
        return version

    @property
    def ends(self) -> tuple[Transmitter, Receiver]:
        """Listening is sensing with one transmit antenna that sends a constant."""
        return self.transmitter or _LONE, self.receiver

    @cached_property
    def manifolds(self) -> tuple[Manifold, Manifold]:
        """The responses of the transmitter and of the receiver."""
        built = []
        for key, end in zip(("transmitter", "receiver"), self.ends, strict=True):
            with about(key):
                built.append(end._manifold(self.angles, self.carrier_hz))
        return built[0], built[1]

    @cached_property
    def reception(self) -> ReceiveChain:
        size = self.manifolds[1].size
        with about("receiver"):
            return self.receiver._reception(size)

    @property
    def analog(self) -> bool:
        """Whether the receiver has a combiner, with one RF chain or several."""
        return self.reception.weights > 0

    @property
    def passive(self) -> bool:
        """Whether there is nothing to design: no transmitter and no combiner."""
        return self.transmitter is None and not self.reception.weights

    @property
    def _designed(self) -> bool:
        """Whether echoes must come with their sequence."""
        return not self.passive and (self.analog or not self.ends[0].turns)

    @property
    def length(self) -> int:
        """The symbols in a sequence. Each of a passive array's samples is a snapshot of its own."""
        return 1 if self.passive else self.symbols or 1

    @property
    def samples(self) -> int:
        """K, the samples in each symbol."""
        return self.waveform.size if self.waveform else 1

    @property
    def _sample_axis(self) -> tuple[int, ...]:
        """The axis that a waveform puts before the chains in an array of echoes."""
        return (self.samples,) if self.waveform else ()

    @property
    def _span(self) -> int:
        """The samples that each chain takes in one sequence."""
        return self.length * self.samples

    @property
    def _keyed(self) -> list[type[Keyed]]:
        """The further coordinates that its simulations draw."""
        return [kind for kind in keyed_kinds() if self.waveform or kind is not Range]

    @property
    def snapshots(self) -> int:
        """How often a simulated stage repeats its sequence."""
        return self.symbols or _SIMULATED_SNAPSHOTS if self.passive else 1

    @cached_property
    def imperfections(self) -> Imperfections:
        """A lone antenna's error is only a part of each reflector's gain."""
        levels = [(end.gain_error_db, end.phase_error_deg) for end in self.ends]
        if self.passive and self.receiver.phase_error_deg is None:
            levels[1] = self.receiver.gain_error_db, "auto"
        pairs = zip(levels, self.manifolds, strict=True)
        return Imperfections.of([level if array.size > 1 else (0, 0) for level, array in pairs])

    @property
    def doppler_per_mps(self) -> float | None:
        """f = 2vT/λ for an echo, and half of that for an emitter's own signal. Dechirping a rising chirp
        conjugates the echo, which gives f the other sign."""
        if self.carrier_hz is None or self.symbol_period_s is None:
            return None
        ways = 1 if not self.transmitter else -2 if self.waveform and self.waveform.step_hz > 0 else 2
        return ways * self.symbol_period_s * self.carrier_hz / LIGHT_SPEED

    @cached_property
    def each_target(self) -> tuple[Target, ...]:
        """The targets, each repeated as often as its `count` allows. Results are in this order."""
        return tuple(target for target in self.targets for _ in range(target._numbers[1]))

    @cached_property
    def elevated(self) -> bool:
        """Whether any reflector may lie outside the x-y plane. All directions then have an elevation."""
        return any(each._elevation != Point(0.0) for each in self.targets + self.scatterers)

    @cached_property
    def axes(self) -> int:
        """2 if any reflector's elevation is unknown, and else 1."""
        return max(each.sector.axes for each in self.regions)

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        """Each target's and then each scatterer's coordinates. A reflector's number is its place here."""
        regions, gain = [], self.manifolds[0].size * self.manifolds[1].size * self._span
        for each in self.each_target + self.scatterers:
            drift, height = getattr(each, "drift_deg", 0.0), each._elevation if self.elevated else None
            angle = Angle(each.prior, self, self.length, drift, height)
            walk = drift * (not isinstance(height, Point))
            elevation = None if height is None else Elevation(height, self, self.length, walk)
            further = tuple(filter(None, (kind.of(self, each) for kind in MODULATIONS)))
            # A certain target may not be unseen either, if an optional one could then take its echo.
            optional = isinstance(each, Target) and any(
                other._odds[-1] < 1 and np.diff(other.prior.cdf(np.array(each.prior.support)))[0] > 0.2
                for other in self.targets
            )
            strength = Strength.of(each._level, self.transmitter is None, gain, optional)
            span = Range.of(self, each)
            odds = (1.0, 0.0) if self.waveform and not span else each._odds  # it fills every range
            presence = sum(k * p for k, p in enumerate(odds)) / (len(odds) - 1)
            regions.append(
                Region(strength.nominal, strength, angle, further, presence, odds, elevation, span)
            )
        return tuple(regions)

    @property
    def dopplers(self) -> tuple[tuple[float, float] | None, ...]:
        """The span of each target's and then each scatterer's Doppler, in cycles per symbol."""
        return tuple({c.name: c.prior.support for c in r.modulations}.get("doppler") for r in self.regions)

    @cached_property
    def moving(self) -> bool:
        """Whether any reflector's echo may change from symbol to symbol."""
        return any(region.motion for region in self.regions)

    @cached_property
    def uncertain(self) -> bool:
        """Whether any target may be absent."""
        return any(target._odds[-1] < 1 for target in self.targets)

    def _check_powers(self, job: str) -> None:
        for name, each in zip(
            self.names + self.scatterer_names, self.each_target + self.scatterers, strict=True
        ):
            if each._level is None:
                key = "snr_db" if isinstance(each, Target) else "inr_db"
                raise InputError(
                    f"{name}: '{key}' is missing, and {job} needs it; write {key} = 10, say, or a span such "
                    "as [0, 20]"
                )

    @cached_property
    def drifting(self) -> bool:
        return any(target.drift_deg for target in self.targets)

    @cached_property
    def user_channels(self) -> Complex:
        """h as rows, (users, N_T)."""
        rows = np.zeros((len(self.users), self.manifolds[0].size), complex)
        for k, user in enumerate(self.users):
            with about(f"user {k + 1}"):
                rows[k] = user._response(self.manifolds[0])
        return rows

    @property
    def user_names(self) -> tuple[str, ...]:
        return tuple(user.name or f"user {k + 1}" for k, user in enumerate(self.users))

    @cached_property
    def aperture_phase(self) -> float:
        """2π times the round-trip aperture in wavelengths."""
        return sum(array.aperture_phase for array in self.manifolds)

    @cached_property
    def aperture_phases(self) -> tuple[float, float]:
        """How fast an echo can turn with the azimuth, and with the elevation."""
        return self.aperture_phase, sum(array.elevation_phase for array in self.manifolds)

    bandwidth = property(lambda self: self.aperture_phase, doc="Another name for `aperture_phase`.")

    @cached_property
    def beamwidth(self) -> float:
        """The finest angle that the arrays resolve, from a peak to its first null, in degrees."""
        return 360.0 / max(self.aperture_phase, 2.0)

    @cached_property
    def view(self) -> tuple[float, float]:
        """The least and the greatest azimuth at which a prior may lie, in degrees.

        They are within every measured pattern, and otherwise wherever either array sees. With elevations, a
        prior that reaches behind the arrays opens the whole circle.
        """
        lows, highs = zip(*(a.view for a in self._tables or self.manifolds), strict=True)
        if self._tables:
            return max(lows), min(highs)
        low, high = min(lows), max(highs)
        if self.elevated and not _all_within([x.prior for x in self.targets + self.scatterers], low, high):
            return (0.0, 360.0) if self.angles == "endfire" else (-180.0, 180.0)
        return low, high

    @cached_property
    def elevation_view(self) -> tuple[float, float]:
        """Likewise for elevations. Arrays with no height see only the side on which the priors are."""
        if self._tables:
            lows, highs = zip(*(getattr(x, "elevation_view", (0.0, 0.0)) for x in self._tables), strict=True)
            return max(lows), min(highs)
        flat = not np.any(self.positions_span[:, 2].round(2))
        priors = [each._elevation for each in self.targets + self.scatterers]
        halves = (x for x in ((0.0, 90.0), (-90.0, 0.0)) if flat and _all_within(priors, *x))
        return next(halves, (-90.0, 90.0))

    @cached_property
    def positions_span(self) -> Real:
        """Orthonormal rows that span the arrays' positions: one for a line, and two for a plane. A measured
        pattern counts as three."""
        if self._tables:
            return np.eye(3)
        arrays: list[Any] = [uncalibrated(array)[0] for array in self.manifolds]
        offsets = np.vstack([each.positions - each.positions.mean(axis=0) for each in arrays])
        _, lengths, directions = np.linalg.svd(offsets, full_matrices=False)
        return directions[lengths > _FLAT * np.sqrt(len(offsets))]

    @cached_property
    def circular(self) -> bool:
        """Whether the arrays see all round, so that angles wrap."""
        return self.view[1] - self.view[0] >= 360 - 1e-6

    def separation(self, angles: Any, others: Any) -> Any:
        """angles − others, the short way round if angles wrap."""
        return self.regions[0].angle.separation(angles, others)

    def distance(self, directions: Real, others: Real) -> Real:
        """The angle between directions, which broadcast together."""
        return arcs(directions, others) if self.elevated else np.abs(self.separation(directions, others))

    @property
    def _tables(self) -> list[Manifold]:
        bare = (uncalibrated(array)[0] for array in self.manifolds)
        return [array for array in bare if not isinstance(array, IdealArray)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each target, in the order of the results."""
        names: list[str] = []
        for target in self.targets:
            for k in range(most := target._numbers[1]):
                own = f"{target.name} {k + 1}" if most > 1 else target.name
                names.append(own if own and target.name else f"target {len(names) + 1}")
        return tuple(names)

    @property
    def scatterer_names(self) -> tuple[str, ...]:
        return tuple(each.name or f"scatterer {k + 1}" for k, each in enumerate(self.scatterers))

    def first_difference(self, other: "Scenario") -> str | None:
        """A key in which the two describe different worlds, and not only different wishes for a design."""
        wishes = {
            "control",
            "phase_bits",
            "power",
            "ports",
            "turns",
            "chains",
            "wiring",
            "name",
            "required_deg",
        }
        exclude: Any = {"symbols": True, "users": True, "transmitter": wishes, "receiver": wishes}
        exclude |= {"targets": {"__all__": wishes}, "scatterers": {"__all__": wishes}}
        ours, theirs = (each.model_dump(exclude=exclude) for each in (self, other))
        for end in (x[key] for x in (ours, theirs) for key in ("transmitter", "receiver") if x[key]):
            for key in ("positions", "positions_m") * (not self.elevated):  # where heights have no effect
                end[key] = end[key] and [position[:2] for position in end[key]]
        changed = [self.file_keys.get(key, key) for key in ours if ours[key] != theirs[key]]
        return next(iter(changed), "receiver" if self.reception != other.reception else None)

    def _record(self) -> dict[str, Any]:
        """The keys as they are stored. Features that are not used leave no trace."""
        return _without_unused(self.model_dump(exclude_none=True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_scenario(self)
        return self


def _all_within(priors: Sequence[Prior], low: float, high: float) -> bool:
    """A Gaussian counts by its mean."""
    parts = (part for prior in priors for part in prior.parts)
    ends = [end for x in parts for end in ((x.mean,) if isinstance(x, Normal) else x.support)]
    return low - 1e-9 <= min(ends) and max(ends) <= high + 1e-9
