import numpy as np
import pytest
from cases import REFERENCE, information, probe_sequence

import priorbeam as pb

ANGLES = np.arange(181.0)


def as_pattern(rows, angles=ANGLES):
    return pb.Pattern(angles=angles, real=rows.real, imag=rows.imag)


def measured(name, spoil):
    scenario = pb.example(name)
    ends = {
        key: {
            "pattern": as_pattern(spoil(array.response(ANGLES).T)),
            "control": getattr(scenario, key).control,
        }
        for key, array in zip(("transmitter", "receiver"), scenario.manifolds, strict=True)
    }
    return scenario.replace(**ends)


def test_broadside_matches_matlabs_documented_steering_vector():
    scenario = pb.Scenario(
        angles="broadside",
        symbols=1,
        carrier_hz=1e9,
        transmitter={"positions_m": [0, 0.1]},
        receiver={"elements": 1},
        targets=[{"uniform": [40, 50], "snr_db": 0}],
    )
    h = scenario.manifolds[0].response(np.array([45.0]))[:, 0]
    assert h[1] / h[0] == pytest.approx(0.0887 + 0.9961j, abs=1e-4)


@pytest.mark.parametrize("name", ["one-target", "analog", "two-gaussian", "diffuse"])
@pytest.mark.parametrize("turns", [0, 1])
def test_an_ideal_array_as_a_pattern_gives_the_same_information(name, turns):
    rng = np.random.default_rng(0)
    scenario = measured(name, lambda rows: 30 * rows * np.exp(turns * 2j * np.pi * rng.random((181, 1))))
    np.testing.assert_allclose(information(scenario, probe_sequence(scenario)), REFERENCE[name][0], rtol=5e-4)


def test_measurement_noise_does_not_become_information():
    rng = np.random.default_rng(1)

    def noisy(rows):
        common = 10 ** (rng.normal(0, 1, (181, 1)) / 20) * np.exp(2j * np.pi * rng.random((181, 1)))
        return common * (rows + 0.05 * (rng.normal(size=rows.shape) + 1j * rng.normal(size=rows.shape)))

    scenario = measured("one-target", noisy)
    assert information(scenario, probe_sequence(scenario))[0] == pytest.approx(
        REFERENCE["one-target"][0][0], rel=0.1
    )
    assert pb.design(scenario).gap < 0.006
    assert pb.design(scenario, "rmse").history[-1] < 2


def test_outliers_are_dropped_and_repeats_merged():
    array = pb.example("one-target").manifolds[0]
    angles = np.r_[ANGLES, 50, 50, 120]
    rows = array.response(angles).T
    rows[-3:] *= np.exp([[1j], [2j], [3j]])
    rows[60], rows[100] = np.exp(1j * np.arange(8) ** 2), 100 * rows[100]
    with pytest.warns(pb.PriorbeamWarning, match="2 of 184 rows as outliers, at 60°, 100°"):
        fitted = as_pattern(rows, angles).manifold
    h, ideal = fitted.response(ANGLES), array.response(ANGLES)
    np.testing.assert_allclose(h * (ideal[0, 0] / h[0, 0]), ideal, atol=3e-3)
    assert np.abs(np.sum(h.conj() * fitted.derivative(ANGLES), axis=0).imag).max() < 0.01


def test_a_prior_outside_the_table_is_refused_with_its_range():
    scenario = pb.example("no-scatterers")
    pattern = as_pattern(scenario.manifolds[1].response(ANGLES[50:131]).T, ANGLES[50:131])
    with pytest.raises(pb.InputError, match="40° is outside the pattern's table, 50° to 130°"):
        scenario.replace(receiver={"pattern": pattern})


def test_grating_lobes_are_named():
    wide = {"elements": 4, "spacing": 2.0}
    with pytest.warns(pb.PriorbeamWarning, match="cannot tell") as caught:
        pb.example("no-scatterers").replace(transmitter=wide, receiver=wide)
    words = str(caught[0].message).split()
    first, second = (float(word[:-1]) for word in words if word.endswith("°"))
    assert np.cos(np.radians(first)) - np.cos(np.radians(second)) == pytest.approx(0.5, abs=0.003)


def test_a_gaussian_that_spills_out_of_view_is_noted():
    with pytest.warns(pb.PriorbeamWarning, match="16% of the gaussian prior"):
        pb.example("no-scatterers").replace(targets=[{"gaussian": {"mean": 10, "std": 10}, "snr_db": 0}])


def test_talon_locates_rows_left_out_of_its_table(third_party):
    with pytest.warns(pb.PriorbeamWarning, match="dropped"):
        table = pb.load_pattern(third_party / "talon/pattern.csv")
        angles, rows = np.array(table.angles), np.array(table.real) + 1j * np.array(table.imag)
        scenario = pb.Scenario(
            angles="broadside",
            symbols=1,
            transmitter={"elements": 1},
            receiver={"pattern": as_pattern(rows[::2], angles[::2])},
            targets=[{"uniform": [-45, 45], "snr_db": 10}],
        )
    with pb._errors.quietly():
        errors = [
            pb.estimate(scenario, [[1]], 18 * row / np.linalg.norm(row)).targets[0].mean_deg - angle
            for angle, row in zip(angles[1::2], rows[1::2], strict=True)
            if abs(angle) <= 42
        ]
    assert np.sqrt(np.mean(np.square(errors))) < 0.6
