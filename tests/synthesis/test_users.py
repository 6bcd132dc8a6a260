import numpy as np
import pytest
import scipy.io
from cases import information, random_users, worst
from relaxation import relaxed_optimum, servable

import priorbeam as pb


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(6))
def test_designs_and_feasibility_match_the_semidefinite_program(seed):
    scenario = random_users(seed, antennas=(4, 6))
    if not servable(scenario):
        with pytest.raises(pb.RequirementError, match="most that all can have"):
            pb.design(scenario)
        return
    found, optimum = pb.design(scenario), relaxed_optimum(scenario, "SCS", eps=1e-6, max_iters=5000)
    assert worst(found) >= 0.995 * optimum and found.ceiling >= optimum * (1 - 1e-3) and found.gap < 0.005
    assert min(user.sinr_db for user in found.users) >= scenario.users[0].sinr_db


def test_the_precoder_has_the_streams_covariance_and_users_get_their_sinr():
    scenario = pb.example("users")
    found = pb.design(scenario)
    v, s, x = found.beamformers, found.sensing_beams, found.precoder
    np.testing.assert_allclose(x @ x.conj().T / 16, v @ v.conj().T + s @ s.conj().T, atol=1e-10)
    assert information(scenario, x)[0] == pytest.approx(worst(found))
    h = np.exp(1j * np.pi * (np.arange(8) - 3.5) * np.sin(np.radians(-45)))
    sinr = abs(h @ v[:, 0]) ** 2 / (abs(h @ v[:, 1]) ** 2 + np.sum(abs(h @ s) ** 2) + 1)
    assert 10 * np.log10(sinr) == pytest.approx(found.users[0].sinr_db) == pytest.approx(10, abs=1e-3)
    assert pb.evaluate(scenario, (v, s)).users == found.users


@pytest.mark.parametrize("objective", ["bcrlb", "rmse"])
@pytest.mark.parametrize("receiver", [{}, {"control": "phase-only", "chains": 2, "phase_bits": 4}])
def test_users_are_served_in_the_loop(objective, receiver):
    scenario = pb.example("users").replace(receiver={"elements": 4} | receiver)
    sensor, radio = pb.Sensor(scenario, objective=objective, effort="quick"), pb.Simulator(scenario, [-5])
    for _ in range(2):
        design = sensor.next_design()
        assert min(user.sinr_db for user in design.users) >= 10
        assert np.mean(abs(design.precoder) ** 2) == pytest.approx(1)
        sensor.update(radio(design))


@pytest.mark.parametrize("bits", [None, 3])
def test_a_rate_is_met_by_one_chain(bits):
    scenario = pb.example("one-target").replace(
        symbols=4,
        transmitter={"elements": 4, "phase_bits": bits},
        users=[{"at": 120, "snr_db": 0, "rate_bits": 2.5}],
    )
    found = pb.design(scenario, effort="quick")
    h = np.exp(1j * np.pi * np.arange(4) * np.cos(np.radians(120)))
    assert np.mean(np.log2(1 + abs(h @ found.precoder) ** 2)) == pytest.approx(found.users[0].rate_bits)
    assert found.users[0].rate_bits >= 2.5
    with pytest.raises(pb.RequirementError) as refusal:
        pb.design(scenario.replace(users=[scenario.users[0].replace(rate_bits=9)]))
    assert refusal.value.best_rate_bits == pytest.approx(np.log2(17), abs=0.01)


def _with_channels(snrs_db, seed, power="per-antenna"):
    channels = np.random.default_rng(seed).standard_normal((len(snrs_db), 8, 2)) @ [1, 1j] / np.sqrt(2)
    return pb.example("users").replace(
        transmitter={"elements": 8, "control": "digital", "power": power},
        scatterers=[],
        users=[
            {"channel": h * 10 ** (snr / 20), "sinr_db": 5} for h, snr in zip(channels, snrs_db, strict=True)
        ],
    )


@pytest.mark.parametrize("power", ["total", "per-antenna"])
@pytest.mark.parametrize("snrs_db", [(60, 0, 30), (75, 70, 0), (80, -3)])
def test_near_and_far_users_do_not_stall_the_solver(snrs_db, power):
    for seed in range(6):
        found = pb.design(_with_channels(snrs_db, seed, power))
        assert found.gap < 0.005 and min(user.sinr_db for user in found.users) >= 5


def test_channels_that_hold_the_path_loss_are_told_to_divide_by_the_noise():
    advice = "SNR from one antenna is about -1[12][0-9] dB.*divide it by the noise's amplitude"
    with pytest.raises(pb.RequirementError, match=advice):
        pb.design(_with_channels((-120, -120), 0))
    with pytest.raises(pb.InputError, match=advice):
        pb.tradeoff(_with_channels((-120, -120), 0), 2)
    with pytest.warns(pb.PriorbeamWarning, match="user 2's SNR from one antenna is about -9"):
        assert pb.tradeoff(_with_channels((0, -95), 0, "total"), 2).points[0].sinr_db == -100
    assert pb.tradeoff(_with_channels((85,), 0, "total"), 2).points[-1].sinr_db == 80


def test_from_a_channel_matrix_to_a_curve_and_a_study(cli, tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": pb.example("users").user_channels})
    text = cli("example users").stdout.partition("[[user]]")[0]
    (tmp_path / "s.toml").write_text(text + '[[user]]\nchannel = "h.mat:H"\nsinr_db = 10')
    designed = cli("design s.toml -o d.mat --plot d.png --json")
    assert designed["targets"][0]["information"] == pytest.approx(
        worst(pb.design(pb.example("users"))), rel=1e-3
    )
    assert cli("evaluate s.toml d.mat --json")["users"] == [pytest.approx(user) for user in designed["users"]]
    points = cli("tradeoff s.toml --points 4 -o t.csv --plot t.png --json")["points"]
    assert np.all(np.diff([point["information"] for point in points]) < 0)
    (tmp_path / "s.toml").write_text(text + '[[user]]\nchannel = "h.mat:H"\nsinr_db = 30')
    assert cli("design s.toml --json", status=1)["best_sinr_db"] == pytest.approx(
        points[-1]["sinr_db"], abs=0.02
    )
    rows = cli("study users --vary sinr_db=0,30 --user-channels rayleigh --trials 3 --jobs 1 -o out --json")[
        "rows"
    ]
    assert [row["served"] for row in rows] == [1, 0]
