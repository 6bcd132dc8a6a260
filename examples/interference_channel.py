"""The linear transform away from radar: fair rates for links that interfere with each other.

Three phase-only transmitters each serve one user. The first user is promised 4 nats, and the worse rate
of the other two is maximised.
"""

import numpy as np

from priorbeam import fractional

links, antennas = 3, 4
rng = np.random.default_rng(0)


def channel(transmitter: int) -> np.ndarray:
    """A random row that takes one transmitter's part of the stacked weights to a user."""
    return np.kron(np.eye(links)[transmitter], rng.standard_normal((antennas, 2)) @ [1, 1j])


rates = []
for user in range(links):
    others = [channel(k) for k in range(links) if k != user]
    rates.append(fractional.log_sum([fractional.Ratio(channel(user), others, noise=0.2)]))

solution = fractional.maximise(rates[1:], constraints=[(rates[0], 4.0)])
print(solution.status, "with rates", *(f"{rate(solution.x):.3f}" for rate in rates))
