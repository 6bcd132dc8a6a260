"""Beam alignment with 64 antennas, one RF chain and 14 pilots, against published results.

Those are from F. Sohrabi, T. Jiang, W. Cui and W. Yu, "Active Sensing for Communications by Learning", 2022.
"""

import numpy as np
from cases import alignment, brute_force

import priorbeam as pb
from benchmarks.loop import faded_gain
from benchmarks.measure import on_all_cores, save_figure, table, timed
from priorbeam.plots.style import colour, log_axis, panels

SNRS = (-10, 0, 10, 20)
PUBLISHED = {
    "hiePM, given the gain": (0.416, 0.0908, 0.0109, 0.00130),
    "Trained LSTM": (0.192, 0.0391, 0.00459, 0.000623),
    "Trained LSTM, phase-only": (0.217, 0.0528, 0.00676, 0.000669),
}
_STAGES = 14
_TRIALS = {"phase-amplitude": (4000, 12_000, 6000, 4000), "phase-only": (1200,) * 4}


def _run(scenario, angle, gain, rng):
    """Each stage's combiner, echo and posterior."""
    h = gain * np.exp(1j * np.pi * (np.arange(64) - 31.5) * np.sin(np.radians(angle)))
    sensor = pb.Sensor(scenario, "tracked", int(rng.integers(2**32)), objective="rmse")
    for _ in range(_STAGES):
        w = sensor.next_design().combiner[:, 0]
        echo = w @ (h + rng.standard_normal((64, 2)) @ [1, 1j] / np.sqrt(2))
        yield w, echo, sensor.update(echo)


def trial(case):
    snr_db, control, number = case
    rng, snr = np.random.default_rng([1, number]), 10 ** (snr_db / 10)
    (gain, weight), angle = faded_gain(rng, min(1, 0.15 / snr), number), rng.uniform(-60, 60)
    (found,) = list(_run(alignment(snr_db, control), angle, snr**0.5 * gain, rng))[-1][2].targets
    covered = found.interval_deg[0] < angle < found.interval_deg[1]
    return weight * np.array(
        [np.radians(found.std_deg) ** 2, np.radians(found.mean_deg - angle) ** 2, covered, 1]
    )


def alignment_error():
    """Beam alignment: the mean squared error in rad², with its standard error"""
    rows, curves = [], dict(PUBLISHED)
    for control, counts in _TRIALS.items():
        cases = ([(snr, control, k) for k in range(count)] for snr, count in zip(SNRS, counts, strict=True))
        found = [np.array(on_all_cores(trial, own)) for own in cases]
        curves["priorbeam" + ", phase-only" * (control == "phase-only")] = [x[:, 1].mean() for x in found]
        for k, name in enumerate(("posterior variance", "squared error")):
            cells = [f"{x[:, k].mean():.3g} ± {x[:, k].std() / len(x) ** 0.5:.2g}" for x in found]
            rows.append([f"{control}, {name}", *cells])
        rows.append([f"{control}, coverage (%)", *(100 * x[:, 2].sum() / x[:, 3].sum() for x in found)])
        table(["SNR (dB)", *SNRS], rows[-3:])
    _draw(curves)


def _draw(curves):
    figure, ((axes,),) = panels(1, 1, width=6.4, height=3.8)
    for name, errors in curves.items():
        shade = colour(0 if "priorbeam" in name else 1 if "LSTM" in name else 7)
        axes.plot(SNRS, errors, "o--" if "phase-only" in name else "o-", ms=4, color=shade, label=name)
    axes.set(xlabel="SNR (dB)", ylabel="Mean squared error (rad²)", xticks=SNRS)
    log_axis(axes)
    save_figure("alignment", figure)


def _worst_difference(case):
    snr_db, number = case
    scenario, rng = alignment(snr_db), np.random.default_rng([2, number])
    gain = 10 ** (snr_db / 20) * (rng.standard_normal(2) @ [1, 1j]) / np.sqrt(2)
    combiners, echoes, posteriors = zip(*_run(scenario, rng.uniform(-60, 60), gain, rng), strict=True)
    exact = brute_force(scenario, np.array(combiners).T, np.array(echoes))
    ours = np.array([(each.targets[0].mean_deg, each.targets[0].std_deg) for each in posteriors])
    return np.abs((ours - exact) / exact[:, 1:]).max(axis=0)


def alignment_exact():
    """Every posterior of 50 alignment trials against brute force, in units of its deviation"""
    rows = [
        [snr, *np.max(on_all_cores(_worst_difference, [(snr, k) for k in range(50)]), axis=0)]
        for snr in (20, 40)
    ]
    table(["SNR (dB)", "Worst difference in the mean", "In the deviation"], rows)


def alignment_time():
    """One alignment trial against a warm design of one-target"""
    scenario = pb.example("one-target")
    trials = np.median([timed(trial, (10, "phase-amplitude", k))[0] for k in range(20)])
    design = np.median([timed(pb.design, scenario, seed=k)[0] for k in range(100)])
    table(["Trial (ms)", "Design (ms)", "Ratio"], [[1e3 * trials, 1e3 * design, trials / design]])
