"""The reduced form: everything that a sequence does to the echoes is one r × r matrix.

A reflector at θ with gain α returns α B c(θ), where the sequence fixes B. With P = XᵀT and Q = WᵀR/√N_R
the responses of the basis's atoms to each symbol,

    digital:  G = BᴴB = (PᴴP) ∘ (RᴴR)          analog:  B = P ∘ Q

The clutter's covariance is C = F Fᴴ, and K = BᴴΣ⁻¹B = G A with A = (I + CG)⁻¹. Noise power is 1.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from priorbeam._engine import blas_threads, kernel
from priorbeam._errors import InputError
from priorbeam._linalg import adjoint, assign, low_rank_factor, solve_positive
from priorbeam._types import Complex, Real
from priorbeam.model.basis import basis_for
from priorbeam.model.priors import Prior
from priorbeam.model.scenario import Scenario


class Atoms(NamedTuple):
    """The basis in the form that the kernels use."""

    transmit: Complex
    transmit_adjoint: Complex
    receive: Complex
    """R for a digital receiver, and R/√N_R for an analog one."""
    receive_adjoint: Complex
    overlap: Complex
    """RᴴR."""
    analog: bool


def pack(precoder: Complex, combiner: Complex | None) -> Real:
    """The solvers' real vector: the precoder symbol by symbol, then the combiner."""
    parts = [precoder] if combiner is None else [precoder, combiner]
    return np.concatenate([np.asarray(part, complex).T.ravel() for part in parts]).view(np.float64)


@kernel
def symbols_of(atoms: Atoms, point: Real) -> tuple[Complex, Complex]:
    """Xᵀ and Wᵀ as views of the solvers' vector. Wᵀ has no columns for a digital receiver."""
    entries = point.view(np.complex128)
    transmitters, combiners = len(atoms.transmit), len(atoms.receive) * atoms.analog
    symbols = len(entries) // (transmitters + combiners)
    split = symbols * transmitters
    return entries[:split].reshape(symbols, transmitters), entries[split:].reshape(symbols, combiners)


def unpack(atoms: Atoms, point: Real) -> tuple[Complex, Complex | None]:
    x, w = symbols_of(atoms, point)
    return x.T.copy(), w.T.copy() if atoms.analog else None


@kernel
def beams(atoms: Atoms, point: Real) -> tuple[Complex, Complex]:
    """P and Q, each (symbols, r). A digital receiver has no Q, and gets P again."""
    x, w = symbols_of(atoms, point)
    p = x @ atoms.transmit
    return p, w @ atoms.receive if atoms.analog else p


@kernel
def gram(atoms: Atoms, p: Complex, q: Complex) -> Complex:
    if atoms.analog:
        b = p * q
        return adjoint(b) @ b
    return (adjoint(p) @ p) * atoms.overlap


@kernel
def pull_back(atoms: Atoms, p: Complex, q: Complex, sensitivity: Complex, gradient: Real) -> None:
    """Fill `gradient` for a function with df = ½ tr(sensitivity · dG), the sensitivity being Hermitian."""
    entries = gradient.view(np.complex128)
    if atoms.analog:
        b = (p * q) @ sensitivity
        split = len(p) * len(atoms.transmit)
        assign(entries[:split], ((b * np.conj(q)) @ atoms.transmit_adjoint).ravel())
        assign(entries[split:], ((b * np.conj(p)) @ atoms.receive_adjoint).ravel())
    else:
        assign(entries, (p @ (sensitivity * np.conj(atoms.overlap)) @ atoms.transmit_adjoint).ravel())


@kernel
def suppress(g: Complex, clutter: Complex, vectors: Complex) -> Complex:
    """A · vectors = vectors − F (I + FᴴGF)⁻¹ FᴴG vectors, at the cost of the clutter's rank."""
    seen = adjoint(clutter) @ g
    return vectors - clutter @ solve_positive(seen @ clutter + np.eye(len(seen)), seen @ vectors)


def matched(atoms: Atoms, p: Complex, q: Complex, echoes: Complex) -> Complex:
    """z = Bᴴy for echoes of shape (…, N_R, N), or (…, N) at unit noise power when analog."""
    if atoms.analog:
        return echoes @ (p * q).conj()
    return np.sum((echoes @ p.conj()) * atoms.receive.conj(), axis=-2)


def threads_for(scenario: Scenario) -> AbstractContextManager[object]:
    """The context in which every public call works on a scenario."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {type(scenario).__name__}; see load_scenario")
    return blas_threads(sum(array.size for array in scenario.manifolds))


class Reduced:
    """A scenario in the coordinates of its basis."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.basis = basis_for(scenario)
        transmit, receive = self.basis.transmit, self.basis.receive
        self.rank = transmit.shape[1]
        if scenario.analog:
            receive = receive / np.sqrt(len(receive))
        matrices = transmit, adjoint(transmit), receive, adjoint(receive), adjoint(receive) @ receive
        t, t_adjoint, r, r_adjoint, overlap = (np.ascontiguousarray(matrix) for matrix in matrices)
        self.atoms = Atoms(t, t_adjoint, r, r_adjoint, overlap, scenario.analog)
        self.clutter = self.factor([(s.power, s.prior) for s in scenario.scatterers], self.basis.coordinates)

    def factor(self, reflectors: Sequence[tuple[float, Prior]], rows: Callable[[Real], Complex]) -> Complex:
        """A factor of Σ power · E[v vᴴ], where `rows` gives v(θ)."""
        if not reflectors:
            return np.zeros((self.rank, 1), complex)
        rules = [(power, *prior.rule(self.scenario.bandwidth)) for power, prior in reflectors]
        nodes = np.concatenate([nodes for _, nodes, _ in rules])
        weights = np.concatenate([power * weights for power, _, weights in rules])
        moment = 0.0
        for start in range(0, len(nodes), 2048):
            v = rows(nodes[start : start + 2048])
            moment = moment + (v.T * weights[start : start + 2048]) @ v.conj()
        return low_rank_factor(np.asarray(moment))


@dataclass(frozen=True)
class Belief:
    """What is known of the targets when a stage is designed."""

    reduced: Reduced
    priors: tuple[Prior, ...]
    information: Real
    """Each target's Fisher information from everything that is not in `past`."""
    past: Complex
    """G summed over the earlier stages whose gains were the same as the next one's."""

    @classmethod
    def initial(cls, reduced: Reduced) -> "Belief":
        priors = tuple(target.prior for target in reduced.scenario.targets)
        information = np.array([prior.information for prior in priors])
        return cls(reduced, priors, information, np.zeros((reduced.rank, reduced.rank), complex))
