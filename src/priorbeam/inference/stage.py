"""One stage's echoes, checked and reduced to what matters of them however many snapshots there were."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, spelling, warn
from priorbeam._types import Complex
from priorbeam.inference.echoes import Pieces, Stream, snapshots_in, unstreamed
from priorbeam.inference.long_recordings import Compression, is_too_many, refusal_of_many
from priorbeam.model.design import sequence_for, virtual_gains_for
from priorbeam.model.scenario import Scenario

MOST_RUNNING_SYMBOLS = 2048
"""The search over Doppler costs the square of a sequence's length."""


class Stage(NamedTuple):
    precoder: Complex
    combiner: Complex | None
    echoes: Complex
    """(looks, chains, symbols), at unit noise power for each antenna if that is known. With a waveform it is
    (looks, K, chains, symbols).

    Snapshots with gains of their own matter only through Σ y yᴴ, which a few looks can stand for.
    """
    snapshots: int = 1
    """How many draws of the gains the looks stand for."""
    spare_energy: float = 0.0
    spare_samples: int = 0
    """Noise alone: what snapshots with the same gains differ by, or what no echo of the precoder can fill."""
    gains: Complex | None = None
    """The targets' gains, if a simulation tells them, (looks, targets)."""
    noise_power: float = 1.0
    """The stated noise power, by whose root the user's echoes were divided."""

    @property
    def samples(self) -> int:
        return self.snapshots * self.echoes[0].size + self.spare_samples

    @property
    def digest(self) -> bytes:
        return hashlib.blake2b(self.echoes.tobytes(), digest_size=16).digest()

    @property
    def sequence(self) -> tuple[bytes, ...]:
        """A key that stages share if they have the same precoder and combiner."""
        return tuple(each.tobytes() for each in self[:2] if each is not None)

    def white(self, scenario: Scenario) -> Complex:
        """The looks with white noise, (looks, samples) in the order (symbol, chain), or (symbol, chain,
        k)."""
        white = scenario.reception.whitened(self.combiner, self.echoes)
        return white.swapaxes(1, -1).reshape(len(white), -1)


class _Unstated(float):
    """A noise power that the caller left out."""


UNSTATED = _Unstated(1.0)


def noise_level(scenario: Scenario, noise_power: Any) -> float | None:
    """None if it is to be inferred."""
    if noise_power is UNSTATED or noise_power is None:
        return None if scenario.passive else 1.0
    if isinstance(noise_power, str) and spelling(noise_power) == "auto":
        return None
    try:
        level = float(noise_power)
    except (TypeError, ValueError):
        level = np.nan
    if not 0 < level < np.inf:
        raise InputError(
            f"noise power must be a positive number, linear and not in dB, or auto, not {noise_power!r}"
        )
    if not 1e-200 <= level <= 1e200:
        raise InputError(
            f"noise power must lie between 1e-200 and 1e200, not {noise_power!r}; check its unit"
        )
    return level


def looks_for(scatter: Complex) -> Complex:
    """Rows y with Σ y yᴴ = scatter."""
    powers, directions = np.linalg.eigh(scatter)
    return (directions * np.sqrt(np.maximum(powers, 0.0))).T[::-1]


def checked_stage(
    scenario: Scenario,
    design: Any,
    echoes: Any,
    noise: float | None,
    tracked: bool,
    watch: Callable[[Complex], object] | None = None,
) -> Stage:
    """A stage from a user's echoes. `watch` is shown each piece of them, as (snapshots, samples)."""
    precoder, combiner = sequence_for(scenario, design)
    pieces = _checked_pieces(scenario, precoder, echoes, noise, watch)
    scale = 1 / np.sqrt(noise or 1.0)
    if tracked and scenario.moving:
        stage = _running_on(precoder, combiner, pieces, scale)
    elif tracked:
        stage = _summed(scenario, precoder, combiner, pieces, scale)
    else:
        stage = _independent(scenario, precoder, combiner, pieces, scale, echoes)
    return stage._replace(noise_power=noise or 1.0)


def _checked_pieces(
    scenario: Scenario,
    precoder: Complex,
    echoes: Any,
    noise: float | None,
    watch: Callable[[Complex], object] | None,
) -> Iterator[Complex]:
    """The snapshots in the shape of a stage's looks, with any `virtual_calibration` divided out. Their values
    are checked after the last piece."""
    virtual_gains = virtual_gains_for(scenario, precoder)
    samples, peak = 0, 0.0
    imaginary = negative = False
    for piece in snapshots_in(scenario, echoes):
        piece = unstreamed(scenario, piece)
        lowest = piece.real.min()
        samples += piece.size
        peak = max(peak, -lowest, piece.real.max(), -piece.imag.min(), piece.imag.max())
        imaginary = imaginary or bool(piece.imag.any())
        negative = negative or bool(lowest < 0)
        if watch:
            watch(piece.reshape(len(piece), -1))
        yield piece if virtual_gains is None else piece / virtual_gains
    if not samples:
        raise InputError("echoes hold no samples")
    _check_values(peak, noise, samples > 3 and peak > 0 and not imaginary, negative)


def _running_on(
    precoder: Complex, combiner: Complex | None, pieces: Iterable[Complex], scale: float
) -> Stage:
    """With tracked gains, a mover's phase runs on through the snapshots, so they are one long sequence."""
    snapshots: list[Complex] = []
    for piece in pieces:
        snapshots.extend(piece)
        if len(snapshots) > max(MOST_RUNNING_SYMBOLS // precoder.shape[1], 1):
            raise InputError(
                f"with tracked gains and Doppler, a stage's snapshots may hold {MOST_RUNNING_SYMBOLS:,} "
                "symbols in all; use independent gains, select fewer with --time-s, or estimate each on its "
                "own with `track`"
            )
    return concatenated(Stage(precoder, combiner, scale * each[None]) for each in snapshots)


def _summed(
    scenario: Scenario, precoder: Complex, combiner: Complex | None, pieces: Iterable[Complex], scale: float
) -> Stage:
    """With tracked gains in a still scene, the snapshots' sum holds the signal, and the rest is noise."""
    total: Any = 0.0
    count, energy = 0, 0.0
    for piece in pieces:
        count += len(piece)
        total = total + piece.sum(axis=0)
        energy += float(np.sum(np.abs(scenario.reception.whitened(combiner, piece)) ** 2))
    stage = Stage(precoder * np.sqrt(count), combiner, total[None] * (scale / np.sqrt(count)))
    spare = max(energy * scale**2 - float(np.sum(np.abs(stage.white(scenario)) ** 2)), 0.0) * (count > 1)
    return stage._replace(spare_energy=spare, spare_samples=(count - 1) * total.size)


def _independent(
    scenario: Scenario,
    precoder: Complex,
    combiner: Complex | None,
    pieces: Iterable[Complex],
    scale: float,
    source: Any,
) -> Stage:
    """With gains of their own, the snapshots are held until they outnumber their samples, and then Σ y yᴴ is.

    A long stream is compressed if it can be. If not, and its `source` is a file, it is refused.
    """
    shape = *scenario._sample_axis, scenario.reception.chains, scenario.length
    size, count = math.prod(shape), 0
    held: list[Complex] = []
    scatter: Any = 0.0
    compression = None
    for piece in pieces:
        count += len(piece)
        if not compression and isinstance(source, Pieces) and is_too_many(scenario, count, size):
            if compression := Compression.of(scenario, precoder):
                held = list(map(compression.of_rows, held))
            elif not isinstance(source, Stream):
                raise refusal_of_many(scenario, size)
        rows = piece.reshape(len(piece), size)
        held.append(compression.of_rows(rows) if compression else rows)
        if count > held[-1].shape[1]:
            scatter = scatter + sum(each.T @ each.conj() for each in held)
            held = []
    looks = np.concatenate(held) if held else looks_for(scatter)
    spare_energy = 0.0
    if compression:
        looks, spare_energy = compression.in_full(looks), compression.spare_energy
    return Stage(precoder, combiner, scale * looks.reshape(-1, *shape), count, scale**2 * spare_energy)


def _check_values(peak: float, noise: float | None, real: bool, negative: bool) -> None:
    if noise is None and peak == 0:
        raise InputError("echoes are all zero, so the noise power cannot be inferred; check the recording")
    if noise is not None and peak > 1e12 * np.sqrt(noise):
        raise InputError("echoes are over 240 dB above the noise; give the noise power in their units")
    if real:
        kind = "may have lost their Q samples" if negative else "look like magnitudes"
        warn(f"the echoes have no imaginary part, and {kind}; angles need complex samples, with their phase")


def concatenated(stages: Iterable[Stage]) -> Stage:
    """Stages with the same gains, as one long sequence."""
    precoders, combiners, echoes, _, energies, samples, gains, _ = zip(*stages, strict=True)
    combiner = None if combiners[0] is None else np.concatenate(combiners, axis=-1)
    joined = np.concatenate(echoes, axis=-1)
    return Stage(np.hstack(precoders), combiner, joined, 1, sum(energies), sum(samples), gains[0])


def pooled(stages: Sequence[Stage]) -> Stage:
    """Stages of one sequence with gains of their own, as the fewest looks of one stage."""
    first, size = stages[0], stages[0].echoes[0].size
    rows = np.concatenate([stage.echoes.reshape(-1, size) for stage in stages])
    if known := [stage.gains for stage in stages if stage.gains is not None]:
        rows = np.hstack([rows, np.concatenate(known)])
    if len(stages) > 1 or len(rows) > rows.shape[1]:
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    echoes, count = rows[:, :size].reshape(-1, *first.echoes.shape[1:]), sum(x.snapshots for x in stages)
    return first._replace(
        echoes=echoes,
        snapshots=count,
        spare_energy=sum(x.spare_energy for x in stages),
        spare_samples=sum(x.spare_samples for x in stages),
        gains=rows[:, size:] if known else None,
    )


def condensed(stages: Sequence[Stage], scenario: Scenario, tracked: bool) -> list[Stage]:
    """The stages compressed by QR factorisation, which keeps the likelihood under any errors and motion.

    With independent gains, those of one sequence are pooled. With tracked gains, those of one combiner are
    mixed symbol by symbol, until there is at most one for each transmit antenna.
    """
    groups: dict[object, list[Stage]] = {}
    for stage in stages:
        key = (stage.precoder.shape, stage.sequence[1:]) if tracked else stage.sequence
        groups.setdefault(key, []).append(stage)
    found = []
    for group in groups.values():
        found += group if len(group) == 1 else _mixed(group, scenario) if tracked else [pooled(group)]
    return found


def _mixed(stages: list[Stage], scenario: Scenario) -> list[Stage]:
    """The fewest stages with the same likelihood, by mixing these with a unitary matrix for each symbol.

    A mixture in which nothing is sent holds only noise, so only its energy is kept.
    """
    size, shape = len(stages[0].precoder), stages[0].echoes.shape
    both = np.array([np.vstack([x.precoder, x.echoes.reshape(-1, shape[-1])]) for x in stages])
    rows = np.asarray(np.linalg.qr(both.transpose(2, 0, 1), mode="r")).transpose(1, 2, 0)
    mixed = [
        Stage(x[:size], stages[0].combiner, x[size:].reshape(shape), gains=stages[0].gains) for x in rows
    ]
    sent = np.linalg.norm(rows[:, :size], axis=(1, 2))
    if (count := np.flatnonzero(sent >= 1e-10 * sent.max())[-1] + 1) == len(stages):
        return stages
    energy = sum(x.spare_energy for x in stages) + sum(
        np.linalg.norm(x.white(scenario)) ** 2 for x in mixed[count:]
    )
    samples = sum(stage.samples for stage in stages) - count * mixed[0].samples
    return [mixed[0]._replace(spare_energy=float(energy), spare_samples=int(samples)), *mixed[1:count]]
