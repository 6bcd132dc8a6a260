"""The stages before a state's recent ones as a few arrays, whose size does not grow with their number."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam.inference.joints import exact
from priorbeam.inference.joints.drift import everywhere
from priorbeam.inference.joints.space import Carried, Unknown
from priorbeam.inference.likelihood import Observation, Totals, observe
from priorbeam.inference.state import State


def possible(state: State) -> bool:
    """A sampler's drifted marginals are not stored, so such a run is kept whole."""
    return state.stages > len(state.recent) and (exact(state.spaces) or not state.scenario.drifting)


def _folded(state: State) -> bool:
    return state.spaces[0].carried is not None


def version_of(state: State) -> int:
    """Version 2 knows only sums and folds, at a given noise power."""
    return 2 if state.total is not None or (_folded(state) and not state.residue.samples) else 3


def arrays_of(state: State) -> dict[str, Any]:
    arrays: dict[str, Any] = {"earlier_stages": state.stages - len(state.recent)}
    if state.total is not None:
        earlier, basis = state.total.plus(observe(state.reduced, state.last), -1), state.reduced.basis
        arrays |= {f"earlier_{name}": value for name, value in earlier._asdict().items()}
        return arrays | {"atoms_transmit": basis.transmit, "atoms_receive": basis.receive}
    if not _folded(state):
        return arrays
    if state.residue.samples:
        arrays["earlier_residue"] = state.residue[:2]
    arrays["earlier_odds"] = [space.log_odds for space in state.spaces]
    for k, space in enumerate(state.spaces, 1):
        if space.carried is not None:
            arrays[f"earlier_factor_{k}"] = space.carried.log_factor.astype(np.float32)
            arrays |= {
                f"earlier_edges_{k}_{axis}": edges for axis, edges in enumerate(space.carried.edges, 1)
            }
    return arrays


def restored(start: State, read: Callable[[str], Any], has: Callable[[str], bool]) -> State:
    """The state before its recent stages."""
    state, scenario = replace(start, forgotten=int(read("earlier_stages").item())), start.scenario
    if has("earlier_gram"):
        # Another machine may pick other atoms, so express ours by the stored ones.
        ours = start.reduced.basis.transmit, start.reduced.basis.receive
        theirs = [
            np.reshape(read(f"atoms_{end}"), (len(own), -1))
            for end, own in zip(("transmit", "receive"), ours, strict=True)
        ]
        change = np.eye(start.reduced.rank)
        if not all(a.shape == b.shape and np.allclose(a, b) for a, b in zip(ours, theirs, strict=True)):
            stored, wanted = ((t[:, None] * r).reshape(-1, t.shape[1]) for t, r in (theirs, ours))
            change = np.linalg.lstsq(stored, wanted)[0]
        g, z, energy, samples = (read(f"earlier_{name}") for name in Observation._fields)
        total = Observation(
            adjoint(change) @ g @ change, z @ change.conj(), float(energy.item()), int(samples.item())
        )
        return replace(state, total=total)
    if not has("earlier_odds"):
        return state
    if has("earlier_residue"):
        energy, samples = np.ravel(read("earlier_residue"))
        state = replace(state, residue=Totals(float(energy), int(samples), 0.0))
    spaces = []
    for k, (space, odds) in enumerate(zip(start.spaces, np.ravel(read("earlier_odds")), strict=True), 1):
        edges = [np.ravel(read(f"earlier_edges_{k}_{axis + 1}")) for axis in range(len(space.unknowns))]
        carried = None
        if edges:  # a known Doppler may be stored as a further axis, along which nothing changes
            factor = np.reshape(read(f"earlier_factor_{k}"), [*(len(axis) - 1 for axis in edges), -1])
            carried = Carried(edges, factor[..., factor.shape[-1] // 2].astype(float))
        for group in space.twins:  # their circle may have been cut elsewhere
            space = space.cut_at({Unknown(m): min(axis[0] for axis in edges) for m in group})
        drifted = {
            u: everywhere(scenario)
            for u in space.unknowns
            if scenario.targets[u.target].drift_deg and not u.doppler
        }
        spaces.append(
            replace(
                space,
                priors=space.priors | drifted,
                log_odds=float(odds),
                carried=carried,
                ordered=not drifted,
            )
        )
    return replace(state, spaces=tuple(spaces))
