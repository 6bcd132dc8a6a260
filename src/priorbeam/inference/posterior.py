"""What the echoes so far say of the targets' angles."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, choice, warn, whole
from priorbeam._types import Complex, Real
from priorbeam.inference import fit
from priorbeam.inference.grid import Grid, evaluated, first_edges, refined
from priorbeam.inference.likelihood import Evidence, Observation, joined, observe, whiten
from priorbeam.inference.sampler import PARTICLES, Sample, sample
from priorbeam.model.priors import Histogram
from priorbeam.model.reduced import Belief, Reduced, threads_for
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.result import fit_matrix, sequence_for

GAINS = ("independent", "tracked")
MOST_STAGES = 10_000


@dataclass(frozen=True)
class TargetEstimate:
    name: str
    mean_deg: float
    map_deg: float
    """This target's angle at the peak of the joint posterior."""
    std_deg: float
    interval_deg: tuple[float, float]
    """Holds 95 %, with 2.5 % on either side."""
    modes_deg: tuple[float, ...]
    """The separate peaks, heaviest first. With more than one, the mean may lie where no target is."""


class Stage(NamedTuple):
    precoder: Complex
    combiner: Complex | None
    echoes: Complex
    """At unit noise power for each antenna."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `estimate` or `Sensor.update`. It never changes: each stage makes a new one."""

    _reduced: Reduced
    gains: str
    _stages: tuple[Stage, ...] = ()
    _evidence: Evidence | None = None
    _total: Observation | None = None
    _particles: int = PARTICLES
    _edges: list[Real] = field(default_factory=list)

    @property
    def scenario(self) -> Scenario:
        return self._reduced.scenario

    @property
    def stages(self) -> int:
        return len(self._stages)

    @cached_property
    def targets(self) -> tuple[TargetEstimate, ...]:
        joint, levels = self._joint, np.array([0.025, 0.975])
        if isinstance(joint, Grid):
            means, deviations, peaks = joint.moments[0][0], joint.moments[1][0], joint.peaks()[0]
            intervals = np.array([marginal.quantile(levels) for marginal in self._marginals])
        else:
            means, deviations, peaks = joint.angles.mean(axis=0), joint.angles.std(axis=0), joint.peak
            intervals = np.quantile(joint.angles, levels, axis=0).T
        columns = (means.tolist(), peaks.tolist(), deviations.tolist(), map(tuple, intervals.tolist()))
        modes = [marginal.modes() for marginal in self._marginals]
        return tuple(TargetEstimate(*row) for row in zip(self.scenario.names, *columns, modes, strict=True))

    def density(self, target: int = 0) -> tuple[Real, Real]:
        """Angles, and one target's marginal density per degree at them."""
        marginal = self._marginals[target]
        return marginal.centres.copy(), marginal.mass / marginal.widths

    def joint_density(self) -> tuple[Real, Real, Real]:
        """For two targets: the angles of each, and the density per square degree as (first, second)."""
        joint = self._joint
        if not isinstance(joint, Grid) or len(joint.edges) != 2:
            raise InputError(f"a joint density needs two targets, not {len(self.scenario.targets)}")
        return joint.centres[0].copy(), joint.centres[1].copy(), joint.mass[0] / np.outer(*joint.widths)

    def after(self, stages: int) -> "Posterior":
        """The posterior as it stood after this many stages."""
        if whole("stages", stages, 1, self.stages) == self.stages:
            return self
        return Posterior(self._reduced, self.gains)._with_all(self._stages[:stages])

    def __repr__(self) -> str:
        return f"Posterior(stages={self.stages}, gains={self.gains!r}, targets={self.targets!r})"

    @cached_property
    def _joint(self) -> Grid | Sample:
        assert self._evidence is not None
        with threads_for(self.scenario):
            if len(self.scenario.targets) > 2:
                return sample(
                    self._reduced, self._evidence, np.random.default_rng(self.stages), self._particles
                )
            if not self._edges:  # one list serves every stage of a run
                self._edges.extend(first_edges(self._reduced))
            return refined(evaluated(self._reduced, self._evidence, self._edges), self._evidence)

    @cached_property
    def _marginals(self) -> list[Histogram]:
        return self._joint.histograms()

    def _belief_for(self, scenario: Scenario) -> Belief:
        """Tracked gains keep the earlier stages as G, so their information is not counted in the prior's."""
        initial = Belief.initial(self._adopt(scenario)._reduced)
        if self._total is None:
            return initial
        belief = replace(initial, priors=tuple(self._marginals))
        if self.gains == "tracked":
            return replace(belief, past=self._total.gram)
        return replace(belief, information=np.array([marginal.information for marginal in self._marginals]))

    def _adopt(self, scenario: Scenario) -> "Posterior":
        """The same evidence under a scenario that differs only in how the next sequence is designed."""
        if scenario is self.scenario:
            return self
        if key := scenario.first_difference(self.scenario):
            raise InputError(
                f"the prior was estimated under another scenario, whose {key} differs; use that scenario, "
                "or start again without the prior"
            )
        reduced = copy.copy(self._reduced)
        reduced.scenario = scenario
        return replace(self, _reduced=reduced)

    def _with(self, stage: Stage, known_gains: Complex | None = None) -> "Posterior":
        seen = total = observe(self._reduced, *stage)
        if self._total is not None:
            total = Observation(*(old + new for old, new in zip(self._total, seen, strict=True)))
        used = total if self.gains == "tracked" else seen
        evidence = whiten(self._reduced, used.gram, used.matched, known_gains)
        if self.gains == "independent" and self._evidence is not None:
            evidence = joined(self._evidence, evidence)
        return replace(self, _stages=(*self._stages, stage), _evidence=evidence, _total=total)

    def _with_all(self, stages: Iterable[Stage]) -> "Posterior":
        with threads_for(self.scenario):
            return reduce(Posterior._with, stages, self)

    def _checked(self, design: Any, echoes: Any, noise_power: float) -> Stage:
        scenario = self.scenario
        if not 0 < noise_power < np.inf:
            raise InputError(
                f"noise power must be a positive number, linear and not in dB, not {noise_power:g}"
            )
        precoder, combiner = sequence_for(scenario, design)
        if scenario.analog:
            echoes = fit_matrix("echoes", echoes, 1, scenario.symbols, "one output for each symbol")[0]
        else:
            echoes = fit_matrix(
                "echoes", echoes, scenario.manifolds[1].size, scenario.symbols, "receivers × symbols"
            )
        if np.abs(echoes).max() > 1e12 * np.sqrt(noise_power):
            raise InputError("echoes are over 240 dB above the noise; give the noise power in their units")
        return Stage(precoder, combiner, echoes / np.sqrt(noise_power))

    def _update(self, stage: Stage) -> "Posterior":
        """Add a user's stage, and warn if its echoes do not fit."""
        with threads_for(self.scenario):
            posterior = self._with(stage)
            if self._holds(stage):
                warn("these echoes are already in the prior, and now count twice; check that they are new")
            peak = np.array([target.map_deg for target in posterior.targets])
            fit.check_energy(self._reduced, observe(self._reduced, *stage), stage.echoes.size, peak)
            fit.check_edges(self.scenario, posterior._marginals)
        return posterior

    def _holds(self, stage: Stage) -> bool:
        return any(np.array_equal(stage.echoes, earlier.echoes) for earlier in self._stages)


def starting_point(scenario: Scenario, prior: Posterior | None, gains: str | None) -> Posterior:
    gains = None if gains is None else choice("gains", gains, GAINS)
    with threads_for(scenario):
        if prior is None:
            return Posterior(Reduced(scenario), gains or "independent")
    if not isinstance(prior, Posterior):
        raise InputError(f"prior must be a Posterior, not {type(prior).__name__}; see load_posterior")
    if gains not in (None, prior.gains):
        raise InputError(
            f"the prior was estimated with {prior.gains} gains, not {gains}; keep one kind for a run"
        )
    return prior._adopt(scenario)


def estimate(
    scenario: Scenario,
    design: Any,
    echoes: Any,
    *,
    prior: Posterior | None = None,
    gains: str | None = None,
    noise_power: float = 1.0,
) -> Posterior:
    """The posterior after one more stage of echoes: (N_R, N), or (N,) from an analog receiver.

    `gains` is `independent` (new in each stage, the default) or `tracked` (the same in all), and follows
    `prior` if there is one. `noise_power` is that of one antenna, in the units of |echoes|².
    """
    state = starting_point(scenario, prior, gains)
    return state._update(state._checked(design, echoes, noise_power))
