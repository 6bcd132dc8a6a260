"""Patterns over both angles, in the layouts that field solvers and chambers write."""

import json

import numpy as np
import pytest
from panels import grid, heard, missed_by, noise, patterns, towards

import priorbeam as pb

POSITIONS = grid(2, 2, upright=False) + [3, 1, 0]  # the origin of the phases is far from the array
THETA, PHI = (x.ravel() for x in np.meshgrid(np.arange(0.0, 91, 10), np.arange(0.0, 361, 15), indexing="ij"))
RESPONSES = patterns(POSITIONS, PHI, 90 - THETA, "endfire")
FIELDS = RESPONSES[..., None] * np.column_stack([np.cos(np.radians(PHI)), -np.sin(np.radians(PHI))])[:, None]
"""The θ and φ components of elements that are polarised along x."""


def parts(field):
    return np.column_stack([field[:, 0].real, field[:, 0].imag, field[:, 1].real, field[:, 1].imag])


def cst_text(path, field):
    header = (
        "Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]   Abs(Theta)[dBi   ]  Phase(Theta)[deg.]  "
        "Abs(Phi  )[dBi   ]  Phase(Phi  )[deg.]  Ax.Ratio[dB    ]\n" + "-" * 150
    )
    levels, phases = 20 * np.log10(np.abs(field) + 1e-9), np.degrees(np.angle(field)) % 360
    total = 20 * np.log10(np.linalg.norm(field, axis=1))
    rows = np.column_stack(
        [THETA, PHI, total, levels[:, 0], phases[:, 0], levels[:, 1], phases[:, 1], 40 + 0 * total]
    )
    np.savetxt(path.with_suffix(".txt"), rows[np.lexsort((THETA, PHI))], "%14.5e", header=header, comments="")


def cst_source(path, field):
    header = (
        "// CST Farfield Source File\n\n// Version:\n3.0\n\n// >> Total #phi samples, total #theta "
        "samples\n25 10\n\n"
    )
    header += "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi):"
    np.savetxt(
        path.with_suffix(".ffs"), np.column_stack([PHI, THETA, parts(field)]), header=header, comments=""
    )


def hfss_data(path, field):
    header = "0 90 10\n0 360 25\nFrequencies 1\nFrequency 2.8e10"
    np.savetxt(path.with_suffix(".ffd"), parts(field), header=header, comments="")


def hfss_report(path, field):
    header = (
        '"Freq [GHz]","Phi [deg]","Theta [deg]","re(rETheta) [mV]","im(rETheta) [V]","re(rEPhi) '
        '[V]","im(rEPhi) [uV]"'
    )
    rows = np.column_stack([28 + 0 * PHI, PHI, THETA, parts(field) * [1e3, 1, 1, 1e6]])
    np.savetxt(path.with_suffix(".csv"), rows, delimiter=",", header=header, comments="")


def hfss_curves(path, field):
    kinds = ("mag(rETheta) [V]", "ang_deg(rETheta) [deg]", "mag(rEPhi) [V]", "ang_deg(rEPhi) [deg]")
    names = [f"\"{kind} - Freq='28GHz' Phi='{phi:g}deg'\"" for kind in kinds for phi in PHI[:25]]
    values = [
        f(field[:, k]).reshape(10, 25) for k in (0, 1) for f in (np.abs, lambda x: np.degrees(np.angle(x)))
    ]
    header = ",".join(['"Theta [deg]"', *names])
    np.savetxt(
        path.with_suffix(".csv"),
        np.column_stack([THETA[::25], *values]),
        delimiter=",",
        header=header,
        comments="",
    )


def scenario_with(folder, pattern, angles="endfire"):
    text = f'angles = "{angles}"\n[receiver]\npattern = {pattern}\nphase_error_deg = 0\n'
    (folder / "s.toml").write_text(text + "[[target]]\nuniform = [-180, 180]\nelevation = [15, 90]\n")
    return pb.load_scenario(folder / "s.toml")


def assert_locates(scenario, truths=((0.2, 37), (-123, 62), (40, 89))):
    rng = np.random.default_rng(0)
    for truth in truths:
        samples = 100 * np.outer(patterns(POSITIONS, *truth, scenario.angles), noise(rng, 40)) + noise(
            rng, 4, 40
        )
        assert missed_by(pb.estimate(scenario, None, samples).targets[0], truth) < 0.25


@pytest.mark.parametrize("writer", [cst_text, cst_source, hfss_data, hfss_report, hfss_curves])
@pytest.mark.parametrize("angles", ["endfire", "broadside"])
def test_a_file_for_each_port(tmp_path, writer, angles):
    for k, number in enumerate((1, 2, 10, 11)):
        writer(tmp_path / f"port{number}", FIELDS[:, k])
    assert_locates(scenario_with(tmp_path, '"port*"', angles))


def test_a_chambers_table_whose_common_phase_jumps(tmp_path):
    rng = np.random.default_rng(1)
    rows = (RESPONSES + 0.002 * noise(rng, *RESPONSES.shape)) * np.exp(2j * np.pi * rng.random((len(PHI), 1)))
    header = "azimuth_deg,elevation_deg," + ",".join(f"re{k},im{k}" for k in range(4))
    table = np.column_stack([PHI, 90 - THETA, rows.view(float)])[rng.permutation(len(PHI))]
    np.savetxt(tmp_path / "p.csv", table, delimiter=",", header=header, comments="")
    assert_locates(scenario_with(tmp_path, '["p.csv"]'))
    np.savez(tmp_path / "p.npz", azimuth=PHI, elevation=90 - THETA, response=rows)
    assert_locates(scenario_with(tmp_path, '"p.npz"'), [(10, 50)])


def test_a_table_of_an_ideal_panel_gives_its_information_whatever_the_origin():
    a, e = (x.ravel() for x in np.meshgrid(np.arange(-90.0, 91, 6), np.arange(-60.0, 61, 6)))
    rows = np.exp(2j * np.pi * towards(a, e) @ (grid(4, 3) + [2, 1, -3]).T)
    keys = {"angles": "broadside", "symbols": 4, "transmitter": {"elements": [2, 2]}}
    keys["targets"] = [{"uniform": [-30, 20], "elevation": [0, 30], "snr_db": 0}]
    receivers = (
        {"elements": [4, 3]},
        {"pattern": {"angles": a, "elevations": e, "real": rows.real, "imag": rows.imag}},
    )
    ideal, measured = (pb.design(pb.Scenario(**keys, receiver=x)).targets[0].information for x in receivers)
    assert measured == pytest.approx(ideal, rel=0.01)


def test_what_cannot_serve_is_refused_by_name(tmp_path):
    hfss_data(tmp_path / "a", FIELDS[:, 0])
    text = (tmp_path / "a.ffd").read_text()
    for name, changed, words in (
        ("b", text + "Frequency 3e10\n", "2 frequencies"),
        ("c", text[:-300], "cut short"),
    ):
        (tmp_path / f"{name}.ffd").write_text(changed)
        with pytest.raises(pb.InputError, match=words):
            pb.load_pattern(tmp_path / f"{name}.ffd")
    np.savetxt(
        tmp_path / "g.csv",
        np.c_[THETA, PHI, PHI],
        delimiter=",",
        header="Theta [deg],Phi [deg],dB(GainTotal) []",
        comments="",
    )
    with pytest.raises(pb.InputError, match="has no phases"):
        pb.load_pattern(tmp_path / "g.csv")
    with pytest.raises(pb.InputError, match="no file matches"):
        pb.load_pattern(tmp_path / "z*.ffd")
    hfss_data(tmp_path / "d", FIELDS[:, 1])
    target = {"uniform": [0, 40], "elevation": [-10, 30]}
    with pytest.raises(pb.InputError, match="elevation -10° is outside the pattern's table"):
        pb.Scenario(
            angles="endfire",
            receiver={"pattern": pb.load_pattern([tmp_path / "a.ffd", tmp_path / "d.ffd"])},
            targets=[target],
        )
    rows = patterns(POSITIONS, np.linspace(0, 90, 20), np.zeros(20), "endfire")
    cut = {"angles": np.linspace(0, 90, 20), "real": rows.real, "imag": rows.imag}
    with pytest.raises(pb.InputError, match="one cut in azimuth"):
        pb.Scenario(angles="endfire", receiver={"pattern": cut}, targets=[target])


def test_directions_that_were_not_measured_are_refused():
    def listening(directions, sector):
        a, e = np.transpose(directions)
        rows = np.exp(2j * np.pi * towards(a, e) @ grid(3, 3).T)
        pattern = {"angles": a, "elevations": e, "real": rows.real, "imag": rows.imag}
        targets = [{"uniform": sector, "elevation": [10, 40]}]
        return pb.Scenario(angles="broadside", receiver={"pattern": pattern}, targets=targets)

    front = [(a % 360, e) for a in range(-60, 61, 5) for e in range(-45, 46, 5)]
    assert listening(front, [-50, 50]).view == (-60, 60)
    with pytest.raises(pb.InputError, match="outside"):
        listening(front, [100, 170])
    with pytest.raises(pb.InputError, match="has a hole of"):
        listening([(a, 0) for a in range(-60, 61, 2)] + [(0, e) for e in range(-45, 46, 2)], [-50, 50])


@pytest.mark.parametrize("steps", [(1, 15), (15, 1), (2, 20)])
def test_a_table_that_is_fine_in_only_one_angle_is_right_between_its_rows(steps):
    a, e = (x.ravel() for x in np.meshgrid(*(np.arange(-60.0, 61, step) for step in steps)))
    rows = np.exp(2j * np.pi * towards(a, e) @ grid(4, 4).T)
    pattern = {"angles": a, "elevations": e, "real": rows.real, "imag": rows.imag}
    targets = [{"uniform": [-50, 50], "elevation": [-40, 40]}]
    scenario = pb.Scenario(angles="broadside", receiver={"pattern": pattern}, targets=targets)
    (found,) = pb.estimate(
        scenario, None, heard(np.random.default_rng(0), grid(4, 4), [(22, 8)], 20, 64)
    ).targets
    assert missed_by(found, (22, 8)) < 0.3 and found.snr_db == pytest.approx(20, abs=2)


PLACES = grid(2, 2, upright=False)
PLACES_M = PLACES * 299_792_458 / 2.8e10
OWN_FIELDS = FIELDS * np.exp(-2j * np.pi * towards(PHI, 90 - THETA, "endfire") @ POSITIONS.T)[..., None]
"""Each element's field about its own origin."""


def list_places(folder, form):
    if form == "txt":
        lines = [f"A[{k},1]p:1  port{k}  {x:.9e} {y:.9e} {z:.9e}  " for k, (x, y, z) in enumerate(PLACES_M)]
        header = "Source Name    File Name   X   Y   Z"
        (folder / "exported.txt").write_text("\r\n".join([header, *lines[::-1], ""]))
    else:
        ports = {
            f"A[{k}]": {"file_name": f"port{k}.ffd", "location": list(map(str, x))}
            for k, x in enumerate(PLACES_M)
        }
        (folder / "pyaedt_antenna_metadata.json").write_text(json.dumps({"element_pattern": ports}))


@pytest.mark.parametrize("form", ["txt", "json"])
@pytest.mark.parametrize("fields", [OWN_FIELDS, FIELDS], ids=["own origins", "already about one origin"])
def test_hfss_elements_stand_where_the_list_beside_them_says(tmp_path, form, fields):
    for k in range(4):
        hfss_data(tmp_path / f"port{k}", fields[:, k])
    list_places(tmp_path, form)
    (tmp_path / "notes.txt").write_text("port0 is the first\n")
    assert_locates(scenario_with(tmp_path, '"port*.ffd"'))


def test_a_list_of_places_that_lacks_an_element_is_refused(tmp_path):
    for k in range(5):
        hfss_data(tmp_path / f"port{k}", OWN_FIELDS[:, k % 4])
    list_places(tmp_path, "txt")
    with pytest.raises(pb.InputError, match="port4.ffd: the list .* lacks it"):
        pb.load_pattern(tmp_path / "port*.ffd")


@pytest.mark.parametrize("coupling", [0, 0.2])
@pytest.mark.parametrize("writer", [hfss_data, cst_source, cst_text])
def test_elements_about_their_own_origins_with_no_places_are_refused(tmp_path, writer, coupling):
    waves = np.exp(1j * np.pi * np.outer(np.sin(np.radians(THETA)) * np.cos(np.radians(PHI)), range(4)))
    embedded = waves @ (np.eye(4) + coupling * (np.eye(4, k=1) + np.eye(4, k=-1))) / waves
    for k in range(4):
        writer(tmp_path / f"port{k}", OWN_FIELDS[:, 0] * embedded[:, [k]])
    with pytest.raises(pb.InputError, match="no aperture"):
        pb.load_pattern(tmp_path / "port*")


def test_a_cut_with_no_aperture_is_refused_but_beams_from_one_place_are_not(tmp_path):
    angles = np.arange(0.0, 181, 3)
    beams = np.exp(-(((angles[:, None] - [50, 90, 130]) / 40) ** 2)) + 0j
    np.savez(tmp_path / "beams.npz", angles=angles, response=beams)
    assert len(pb.load_pattern(tmp_path / "beams.npz").real[0]) == 3
    np.savez(tmp_path / "alike.npz", angles=angles, response=(alike := beams[:, [1]] * [1, 2j, -1]))
    with pytest.raises(pb.InputError, match="no aperture"):
        pb.load_pattern(tmp_path / "alike.npz")
    receiver = {"pattern": {"angles": angles, "real": alike.real, "imag": alike.imag}}
    with pytest.warns(pb.PriorbeamWarning) as warnings:
        pb.Scenario(angles="endfire", receiver=receiver, targets=[{"uniform": [60, 120]}])
    assert "no aperture" in str(warnings[0].message)


def test_cst_sources_are_moved_and_turned_as_their_headers_say(tmp_path):
    """Cardioids that look outwards from a ring. Each file has the same field, with its beam along its z."""
    theta, phi = (np.radians(x.ravel()) for x in np.meshgrid(np.arange(0, 181, 10), np.arange(0, 361, 10)))
    field = (1.5 + np.cos(theta))[:, None] * np.column_stack([np.cos(theta) * np.cos(phi), -np.sin(phi)])
    looks = towards(np.arange(0, 360, 72), np.zeros(5), "endfire")
    for k, look in enumerate(looks):
        stated = {"Position": 0.4 * look * 0.299792458, "zAxis": look, "xAxis": [0, 0, 1]}
        header = "".join(f"// {name}\n{' '.join(map(str, values))}\n\n" for name, values in stated.items())
        header += "// Radiated/Accepted/Stimulated Power , Frequency\n0.4\n0.4\n0.5\n1.0e+09\n\n"
        header += "// >> Total #phi samples, total #theta samples\n37 19\n\n// >> Phi, Theta, Re(E_Theta)"
        rows = np.column_stack([np.degrees(phi), np.degrees(theta), parts(field + 0j)])
        np.savetxt(tmp_path / f"port{k}.ffs", rows, header=header, comments="")
    pattern = pb.load_pattern(tmp_path / "port*.ffs")
    off_the_poles = np.abs(pattern.elevations) < 80
    u = towards(np.array(pattern.angles), np.array(pattern.elevations), "endfire")[off_the_poles]
    expected = (1.5 + u @ looks.T) * np.exp(0.8j * np.pi * u @ looks.T)
    found = (np.array(pattern.real) + 1j * np.array(pattern.imag))[off_the_poles]
    np.testing.assert_allclose(found / found[:, :1], expected / expected[:, :1], rtol=2e-3)


@pytest.mark.parametrize(
    ("total", "unit", "exponent"),
    [
        ("Dir.", "      ", 2),
        ("Gain", "      ", 2),
        ("Grlz", "", 2),
        ("P   ", "W/m2  ", 2),
        ("E   ", "      ", 1),
        ("E   ", "V/m   ", 1),
    ],
)
def test_csts_linear_columns_are_powers_or_fields_as_their_total_is(tmp_path, total, unit, exponent):
    header = (
        f"Theta [deg.]  Phi   [deg.]  Abs({total})[{unit}]   Abs(Theta)[{unit}]  Phase(Theta)[deg.]  "
        f"Abs(Phi  )[{unit}]  Phase(Phi  )[deg.]  Ax.Ratio[      ]\n" + "-" * 150
    )
    for k, field in enumerate((FIELDS * np.array([1, 0.5, 2, 0.3])[:, None]).swapaxes(0, 1)):
        sizes, phases = np.abs(field) ** exponent, np.degrees(np.angle(field)) % 360
        whole = np.linalg.norm(field, axis=1) ** exponent
        rows = np.column_stack(
            [THETA, PHI, whole, sizes[:, 0], phases[:, 0], sizes[:, 1], phases[:, 1], 0 * PHI + 9]
        )
        np.savetxt(tmp_path / f"port{k}.txt", rows, "%14.5e", header=header, comments="")
    pattern = pb.load_pattern(tmp_path / "port*.txt")
    found = np.hypot(pattern.real, pattern.imag)
    expected = np.abs(patterns(POSITIONS, np.array(pattern.angles), np.array(pattern.elevations), "endfire"))
    np.testing.assert_allclose(found, expected * [1, 0.5, 2, 0.3], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("own_origins", [False, True])
def test_a_ring_of_patches_gets_its_places_once(tmp_path, own_origins):
    looks, u = towards(np.arange(0, 360, 72), np.zeros(5), "endfire"), towards(PHI, 90 - THETA, "endfire")
    gains, phasors = 0.05 + ((1 + u @ looks.T) / 2) ** 3, np.exp(0.8j * np.pi * u @ looks.T)
    lines = ["Source Name File Name X Y Z"]
    for k, (x, y, z) in enumerate(0.4 * looks * 299_792_458 / 2.8e10):
        hfss_data(
            tmp_path / f"port{k}", np.outer(gains[:, k] * (1 if own_origins else phasors[:, k]), [1 + 0j, 0])
        )
        lines.append(f"A[{k}] port{k} {x} {y} {z}")
    (tmp_path / "places.txt").write_text("\n".join(lines))
    pattern = pb.load_pattern(tmp_path / "port*.ffd")
    found = np.array(pattern.real) + 1j * np.array(pattern.imag)
    u = towards(np.array(pattern.angles), np.array(pattern.elevations), "endfire")
    left = found * np.exp(-0.8j * np.pi * u @ looks.T)
    assert np.abs(np.angle(left / left[:, :1])).max() < 1e-6


def test_a_solvers_units_hold_for_the_variables_of_a_binary_file(tmp_path):
    angles = {"Theta [deg]": THETA, "Phi [deg]": PHI}
    np.savez(
        tmp_path / "p.npz", **angles, **{"re(rE) [mV]": 1e3 * RESPONSES.real, "im(rE) [V]": RESPONSES.imag}
    )
    assert_locates(scenario_with(tmp_path, '"p.npz"'))
