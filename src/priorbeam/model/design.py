"""A sequence, designed here or elsewhere, and its check against a scenario."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, cast

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._html import page, row_of, table
from priorbeam._types import Complex, Real
from priorbeam.model.matrices import fit_matrix
from priorbeam.model.scenario import Scenario
from priorbeam.model.validation import as_complex
from priorbeam.optimize.result import Status


@dataclass(frozen=True)
class TargetBound:
    """What a design promises for one target.

    Attributes:
        name: The target's name.
        information: Its Bayesian Fisher information γ, in rad⁻².
        bound_deg: √BCRLB, which is γ^(−1/2) in degrees. It is a lower bound on the RMSE, and not the error to
            expect.
    """

    name: str
    information: float
    bound_deg: float


@dataclass(frozen=True)
class UserRate:
    """What a design gives one user.

    Attributes:
        name: The user's name.
        sinr_db: Its SINR.
        rate_bits: log₂(1 + SINR), in bits per symbol.
    """

    name: str
    sinr_db: float
    rate_bits: float

    @classmethod
    def of(cls, name: str, sinr: float) -> "UserRate":
        return cls(name, float(10 * np.log10(max(sinr, 1e-30))), float(np.log2(1 + sinr)))


@dataclass(frozen=True, eq=False)
class Design:
    """A sequence of beams, and what is known of it.

    To wrap a sequence of your own, give only `precoder`, and `combiner` if there is one. For a digital
    transmitter, `beamformers` and `sensing_beams` can stand in for the precoder.

    Attributes:
        precoder: The transmit weights, (N_T, N). Column x is sent in one symbol, and its beam is hᵀx.
        combiner: The receive weights, (N_R, N), or (N_R, chains, N) if fully wired. An output is wᵀy. It is
            None for a digital receiver.
        scenario: The scenario for which it was designed.
        targets: A `TargetBound` for each target.
        history: The best objective after each iteration: the worst information, or for `rmse` the worst error
            surrogate in degrees. For `auto` it covers only the start that won.
        status: Why the solver stopped, as a `Status`.
        gap: 1 − worst information / `ceiling`, or None if there is no proof.
        ceiling: An upper limit on the worst target's information under any sequence, in rad⁻².
        quantisation_loss: With `phase_bits`, the share of the objective that the phase grid cost.
        objective: As given to `design`.
        solver: As given to `design`.
        seed: As given to `design`.
        seconds: How long the design took.
        beamformers: A digital transmitter's V, (N_T, users). Column k carries user k's data at unit power.
        sensing_beams: Its beams S that carry no data, (N_T, beams). A symbol's covariance is VVᴴ + SSᴴ.
        users: A `UserRate` for each user.
        effort: As given to `design`.
        engine: `numpy` or `compiled`. They round differently, so a seed gives one design for each.
        notes: What the design, its bounds or its proof do not cover.
    """

    precoder: Complex = field(default=cast(Complex, None), repr=False)
    combiner: Complex | None = field(default=None, repr=False)
    scenario: Scenario | None = field(default=None, repr=False)
    targets: tuple[TargetBound, ...] = ()
    history: Real = field(default_factory=lambda: np.zeros(0), repr=False)
    status: Status = Status.NOT_OPTIMISED
    gap: float | None = None
    ceiling: float | None = None
    quantisation_loss: float | None = None
    objective: str | None = None
    solver: str | None = None
    seed: int | None = None
    seconds: float = 0.0
    _: KW_ONLY
    beamformers: Complex | None = field(default=None, repr=False)
    sensing_beams: Complex | None = field(default=None, repr=False)
    users: tuple[UserRate, ...] = ()
    effort: str | None = None
    engine: str | None = None
    notes: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        arrays = {
            name: getattr(self, name) for name in ("precoder", "combiner", "beamformers", "sensing_beams")
        }
        shapes = {name: " × ".join(map(str, np.shape(x))) for name, x in arrays.items() if x is not None}
        summary = table("Design", [shapes | row_of(self, "targets", "users", "notes")])
        targets, users = (
            table(name, list(map(row_of, getattr(self, name)))) for name in ("targets", "users")
        )
        return page(summary, targets, users, notes=self.notes)

    @property
    def iterations(self) -> int:
        """The length of `history`."""
        return len(self.history)

    @property
    def streams(self) -> Complex | None:
        """[V S], if the design has them."""
        if self.beamformers is None or self.sensing_beams is None:
            return None
        return np.hstack([self.beamformers, self.sensing_beams])


def why_designed(scenario: Scenario) -> str:
    """A sentence for the user of a board who is asked for a design, or an empty text."""
    if not scenario.waveform or scenario.waveform.kind != "fmcw" or scenario.analog:
        return ""
    return ". A .cfg gives the turns only if each chirp has one transmitter, and is not coded by bpmCfg"


def sequence_for(scenario: Scenario, design: Any) -> tuple[Complex, Complex | None]:
    """The precoder and combiner of a `Design`, a (precoder, combiner) pair or a bare precoder.

    With no transmitter, a bare array is the combiner, and a digital receiver takes None. So does a
    transmitter with `turns`.
    """
    precoder: Any
    if isinstance(design, Design):
        precoder, combiner = design.precoder, design.combiner
    else:
        precoder, combiner = design if isinstance(design, tuple) and len(design) == 2 else (design, None)
    if scenario.transmitter is None:
        if combiner is None and not scenario.passive:
            precoder, combiner = None, precoder
        constant = np.size(precoder) == scenario.length and np.all(np.asarray(precoder) == 1)
        if precoder is not None and not constant:
            raise InputError("the scenario has no [transmitter] to send a precoder; add one, or give none")
        precoder = np.ones((1, scenario.length))
    elif precoder is None and (turns := scenario.transmitter.turns):
        size = scenario.manifolds[0].size
        precoder = np.sqrt(size) * np.eye(size)[:, np.resize(turns, scenario.length) - 1]
    elif precoder is None:
        raise InputError(
            "the scenario has a transmitter, so give the precoder that it sent, or its turns, as in turns = "
            f"[1, 2]{why_designed(scenario)}"
        )
    shape = scenario.manifolds[0].size, scenario.length
    precoder = fit_matrix("precoder", precoder, *shape, "elements × symbols")
    return precoder, scenario.reception.checked(combiner, scenario.length)


def virtual_gains_for(scenario: Scenario, precoder: Complex) -> Complex | None:
    """The `virtual_calibration` of each echo, (receivers, symbols). It is None if there is none, or if a
    symbol mixes the echoes of several transmitters."""
    if scenario.virtual_calibration is None:
        return None
    gains = as_complex(scenario.virtual_calibration).reshape(len(precoder), -1)
    powers = np.abs(precoder) ** 2
    if np.all(powers.max(axis=0) >= (1 - 1e-6) * powers.sum(axis=0)):
        return gains[powers.argmax(axis=0)].T
    warn(
        f"the virtual channels' own gains, of {np.sqrt(np.mean(np.abs(gains - 1) ** 2)):.1%} rms in "
        "virtual_calibration or the .cfg, are left out, since a symbol uses several transmitters; only "
        "each antenna's calibration is applied"
    )
    return None
