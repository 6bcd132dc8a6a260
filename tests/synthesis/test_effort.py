"""What the search gives up for speed, and what it does not."""

import numpy as np
import pytest
from cases import REFERENCE, assert_feasible, resized, worst

import priorbeam as pb
from priorbeam.synthesis import relaxation
from priorbeam.synthesis.exchange import _balanced


@pytest.mark.parametrize("name", [name for name in REFERENCE if "analog" not in name])
def test_quick_reaches_99_percent(name):
    for seed in range(5):
        result = pb.design(pb.example(name), seed=seed, certify=False, effort="quick")
        assert_feasible(pb.example(name), result)
        assert worst(result) >= 0.99 * REFERENCE[name][1] and result.effort == "quick"


def test_quick_keeps_a_requirement():
    scenario = pb.example("two-targets")
    scenario = scenario.replace(targets=[scenario.targets[0].replace(required_deg=0.45), scenario.targets[1]])
    quick, normal = (pb.design(scenario, effort=effort).targets for effort in ("quick", "normal"))
    assert quick[0].bound_deg <= 0.45 and quick[1].information > 0.97 * normal[1].information


@pytest.mark.parametrize("name", ["one-target", "two-targets", "scatterer-inside", "diffuse"])
def test_a_proof_in_few_columns_finds_the_same_ceiling(name, monkeypatch):
    monkeypatch.setattr(relaxation, "_FEW_ITERATIONS", 1000)
    monkeypatch.setattr(relaxation, "_SPARE_COLUMNS", 0)
    assert 1 - 3e-5 < pb.design(pb.example(name)).ceiling / REFERENCE[name][2] < 1 + 4e-4


def test_exchanges_mix_the_peaks_that_serve_each_target():
    gains = np.array([[0.12, 0.11, -0.1, -0.1, 0.0], [-0.1, -0.095, 0.11, 0.105, 0.0]])
    assert sorted(_balanced(gains, np.full(2, 0.5), 2)) == [0, 2]


def test_a_large_array_comes_within_about_a_percent_of_its_ceiling():
    result = pb.design(scenario := resized("two-targets", 64, 64))
    assert_feasible(scenario, result)
    assert 0 < result.gap < 0.0113
