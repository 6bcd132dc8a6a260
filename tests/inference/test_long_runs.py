"""Folded and condensed runs, against the same stages all kept apart."""

import numpy as np
import pytest
from cases import with_errors

import priorbeam as pb
from priorbeam._errors import quietly
from priorbeam.inference import state
from priorbeam.inference.posterior import state_of

ONE = pb.example("one-target").replace(transmitter={"elements": 3}, symbols=4)
RUNS = {
    "inferred noise": (ONE, "independent", "auto", 1),
    "inferred noise, analog": (pb.example("analog"), "independent", "auto", 1),
    "tracked errors": (with_errors(ONE), "tracked", 1.0, 4),
    "tracked errors, inferred noise": (with_errors(ONE), "tracked", "auto", 4),
    "tracked Doppler": (pb.example("moving").replace(symbols=3), "tracked", 1.0, 5),
    "Doppler, inferred noise": (pb.example("moving").replace(symbols=3), "independent", "auto", 1),
    "listening": (pb.example("listening"), "independent", "auto", 2),
}


def _after(scenario, gains, noise, stages):
    """Without the test of fit, which would work out the posterior of every stage."""
    estimator = pb.Sensor(scenario, gains, noise_power=noise)._estimator
    estimator.state = estimator.state.with_stages(estimator.stage(*stage) for stage in stages)
    return estimator.posterior()


@pytest.mark.parametrize("name", RUNS)
def test_a_long_run_stays_small_and_loses_nothing(name, tmp_path, monkeypatch):
    scenario, gains, noise, most = RUNS[name]
    radio = pb.Simulator(scenario, hold=gains == "tracked", seed=2)
    with quietly():
        designs = [pb.design(scenario, solver="random", seed=k, certify=False) for k in range(53)]
        stages = [(design, radio(design)) for design in designs]
        pb.save_posterior(path := tmp_path / "p.mat", _after(scenario, gains, noise, stages[:-1]))
        ours = pb.estimate(scenario, *stages[-1], prior=pb.load_posterior(path), noise_power=noise)
        monkeypatch.setattr(state, "_KEPT_APART", 100)
        whole = _after(scenario, gains, noise, stages)
    assert ours.stages == 53 and len(state_of(ours).recent) <= most and state_of(ours).kept <= most + 1
    assert ours.noise_power == pytest.approx(whole.noise_power, rel=0.01)
    for found, right in zip(ours.targets, whole.targets, strict=True):
        np.testing.assert_allclose(found.interval_deg, right.interval_deg, atol=0.05 * right.std_deg)
