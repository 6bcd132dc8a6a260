import dense
import numpy as np
import pytest
from cases import information, random_sequence, with_errors, with_powers

import priorbeam as pb
from priorbeam._errors import quietly

LOUD = with_powers(pb.example("one-target"), 10, 10)
SWEEP = pb.design(LOUD, solver="sweep", certify=False)


def test_information_with_errors_is_that_of_the_dense_covariance():
    ideal = pb.example("one-target").replace(transmitter={"elements": 3}, receiver={"elements": 4}, symbols=2)
    scenario, (x, _) = with_errors(ideal, 8, 1), random_sequence(ideal, 0)
    variance, b = np.radians(8) ** 2 + (np.log(10) / 20) ** 2, np.kron(np.eye(4), x.T)

    def moment(reflector, derivative):
        angles, weights, _ = dense.quadrature(reflector, bool(derivative), 40)
        v = np.array([dense.channel(ideal, angle)[derivative].ravel() for angle in angles])
        return reflector.power * (v.T * weights) @ v.conj()

    clutter = sum(moment(each, 0) for each in ideal.scatterers) * np.kron(
        *(1 + variance * np.eye(n) for n in (4, 3))
    )
    k = b.conj().T @ np.linalg.solve(np.eye(8) + b @ clutter @ b.conj().T, b)
    expected = 2 * np.trace(k @ moment(ideal.targets[0], 1)).real + ideal.targets[0].prior.information
    assert information(scenario, x)[0] == pytest.approx(expected, rel=1e-7)
    assert expected < pb.design(scenario).ceiling


@pytest.mark.parametrize("level", [(3, 0.3), ("auto", None)])
def test_intervals_hold_in_strong_clutter(level):
    (score,) = pb.evaluate(with_errors(with_powers(LOUD, 0, 30), *level), SWEEP, 80).targets
    assert score.coverage > 0.86 and score.median_width_deg < 1.5


@pytest.mark.parametrize("gains", ["independent", "tracked"])
def test_stages_do_not_average_the_errors_away(gains):
    scenario, posterior = with_errors(with_powers(LOUD, 30, 10)).replace(scatterers=[]), None
    radio = pb.Simulator(scenario, [60], hold=gains == "tracked")
    for _ in range(12):
        with quietly():
            posterior = pb.estimate(scenario, SWEEP, radio(SWEEP), prior=posterior, gains=gains)
    floor = 3 / (np.pi * np.sin(np.radians(60)) * np.sqrt(2 * 42))
    assert posterior.targets[0].std_deg == pytest.approx(floor, rel=0.15)


@pytest.mark.parametrize("scenario", [LOUD, with_errors(LOUD)])
def test_an_inferred_noise_power_follows_the_unit(scenario):
    y = pb.Simulator(scenario, [60])(SWEEP)
    small, large = (pb.estimate(scenario, SWEEP, unit * y, noise_power="auto") for unit in (1e-6, 1e4))
    assert small.targets[0].interval_deg == pytest.approx(large.targets[0].interval_deg, abs=0.01)
    assert small.noise_power == pytest.approx(1e-12, rel=0.35) and large.noise_power == pytest.approx(
        1e8, rel=0.35
    )


def test_the_p_value_is_uniform_when_the_echoes_fit():
    scenario = with_powers(LOUD, 0, 30)
    with quietly():
        values = [pb.estimate(scenario, SWEEP, pb.Simulator(scenario, seed=k)(SWEEP)).fit for k in range(200)]
    np.testing.assert_allclose(np.quantile(values, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: np.roll(y, 4, axis=0), "receive channel order was swapped half for half"),
        (lambda y: y * np.exp(0.3j * np.arange(10)), "the target was moving"),
        (lambda y: y * np.exp(0.2j * np.cos(np.arange(8) ** 2))[:, None], "there were channel errors"),
        (lambda y: y.conj(), "conjugated"),
        (np.abs, "magnitudes"),
    ],
)
def test_a_misfit_names_its_cause(spoil, message):
    scenario = LOUD.replace(scatterers=[])
    with pytest.warns(pb.PriorbeamWarning) as caught:
        pb.estimate(scenario, SWEEP, spoil(pb.Simulator(scenario, [70], fading="fixed-modulus")(SWEEP)))
    assert any(message in str(each.message) for each in caught)


def test_a_further_reflector_is_not_taken_for_noise_of_unknown_power():
    scenario = LOUD.replace(scatterers=[])
    real = scenario.replace(scatterers=[{"at": 110, "inr_db": 10}])
    with pytest.warns(pb.PriorbeamWarning, match="one more target, near 1(09|10)"):
        pb.estimate(
            scenario, SWEEP, pb.Simulator(real, [70], fading="fixed-modulus")(SWEEP), noise_power="auto"
        )


@pytest.mark.parametrize("end", ["transmit", "receive"])
def test_calibration_finds_any_gains_and_is_applied_once(cli, tmp_path, end):
    rng, key = np.random.default_rng(0), {"transmit": "transmitter", "receive": "receiver"}[end]
    gains, ideal = np.exp(rng.normal(0, 0.23, 8) + 1j * rng.uniform(-3, 3, 8)), pb.example("one-target")
    real = ideal.replace(**{key: {"elements": 8, "calibration": gains}})
    probe = pb.design(ideal, solver="orthogonal", certify=False)
    pb.save_design(tmp_path / "d.npz", probe)
    for snr_db, status in ((-15, 2), (35, 0)):
        np.save(
            tmp_path / "y.npy",
            pb.Simulator(with_powers(real, snr_db, 10), [70], fading="fixed-modulus")(probe),
        )
        result = cli(
            f"calibrate one-target d.npz y.npy --truth 70 --end {end} -o c.csv --json", status=status
        )
        assert status == 0 or "too weak" in result["error"]
    ratio = pb.load_calibration(tmp_path / "c.csv") / gains
    np.testing.assert_allclose(ratio / ratio.mean(), 1, atol=0.04)
    (tmp_path / "s.toml").write_text(
        cli("example one-target").stdout.replace(f"[{key}]", f'[{key}]\ncalibration = "c.csv"')
    )
    cli("design s.toml -o d.npz")
    if end == "transmit":
        assert "twice" in cli("export d.npz --format csv --calibration c.csv -o e.csv", status=2).stderr
        assert information(real, probe.precoder / gains[:, None]) == pytest.approx(information(ideal, probe))
