"""Cells so fine that no peak of the likelihood can hide between them.

A look explains the energy |⟨y, u(θ)⟩|², where u is the unit vector along (K^½ b, 1). Whatever the echoes
y are, that varies like cos² of the angle through which u has turned, and no faster. So cells across which
u turns little sample every peak on its smooth flanks, where slope and curvature reveal it. Near a null of
adaptive beams, u turns by up to π within a small part of a beam. But b itself is band-limited, and so
nearly straight across a sixth of a beam: the turn between a cell's edges shows all that happens inside.
"""

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints.space import Space, Unknown
from priorbeam.inference.likelihood import Evidence
from priorbeam.model.priors import distinct

_MOST_TURN = 0.6
"""In radians: five cells to a period of cos²."""
_ROUNDS = 5


def _with_needles(space: Space, evidence: Evidence, unknown: Unknown, edges: Real) -> Real:
    """With cells of one deviation on each needle, which double in width away from it."""
    middle = (edges[0] + edges[-1]) / 2
    for doppler, value, deviation in evidence.needles:
        if doppler == unknown.doppler:
            steps = deviation * (2.0 ** np.arange(40) - 0.5)
            steps = steps[steps < space.step(unknown) / 2]
            near = space.near(unknown, value + np.append(steps, -steps), middle)
            edges = distinct(np.append(edges, near[(edges[0] < near) & (near < edges[-1])]))
    return edges


def resolving_edges(space: Space, evidence: Evidence, unknown: Unknown, edges: Real, most: int) -> Real:
    """`edges`, with about `most` at most, split where an angle's response turns too far."""
    edges = _with_needles(space, evidence, unknown, edges)
    if unknown.doppler:
        return edges
    doppler = space.priors.get(Unknown(unknown.target, True))
    for _ in range(_ROUNDS):
        places = (
            edges[:, None] if doppler is None else np.column_stack([edges, 0 * edges + doppler.moments[0]])
        )
        seen = evidence.seen(unknown.target, places)
        lengths = np.sqrt(1 + np.maximum(seen.against(seen.response).real, 0.0))
        overlaps = np.einsum("lar,lar->la", seen.weighted[:, :-1], seen.response[:, 1:]).real
        cosines = (1 + overlaps) / (lengths[:, :-1] * lengths[:, 1:])
        looks, cells = np.nonzero(cosines < np.cos(_MOST_TURN))
        if not len(cells) or len(edges) >= most:
            break
        fastest = cosines[looks, cells] == cosines[:, cells].min(axis=0)
        looks, cells = looks[fastest, None], cells[fastest, None]
        # Along a straight b, these are the points at equal turns.
        turn = np.arccos(np.maximum(cosines[looks, cells], -1 + 1e-15))
        shares = np.arange(1, 8) / np.ceil(turn / (0.8 * _MOST_TURN))
        before, after = (
            lengths[looks, cells] * np.sin(shares * turn),
            lengths[looks, cells + 1] * np.sin((1 - shares) * turn),
        )
        inside = shares < 1
        along = np.divide(before, before + after, out=np.zeros(shares.shape), where=inside)
        edges = distinct(np.append(edges, (edges[cells] + along * (edges[cells + 1] - edges[cells]))[inside]))
    return edges
