import numpy as np
import pytest
import scipy.io

import priorbeam as pb
from priorbeam.files.scenarios import example_text

TEXT = example_text("two-targets")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "change", [str, str.upper, lambda text: "# 20° to 60°\n" + text.replace("\n", "\r\n")]
)
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, change, encoding):
    (path := tmp_path / "s.toml").write_bytes(change(TEXT).encode(encoding))
    assert pb.load_scenario(path).model_dump() == pb.example("two-targets").model_dump()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("snr_db", "snr_bd", "target 1: unknown key 'snr_bd'; did you mean 'snr_db'?"),
        ("snr_db = -10", "snr_db = nan", "snr_db must be a finite number"),
        ("snr_db = -10", "snr_db = -10,5", "write decimals with a point"),
        ("[receiver]", "[receiver", "line 10"),
        ('angles = "endfire"', "", "'angles' is missing; write angles = "),
        ("uniform = [20, 60]", "at = 30", "known angle"),
        ("[20, 60]", "[-20, 20]", 'you may want angles = "broadside"'),
        ("[20, 60]", "[60, 20]", "lower angle first"),
        ("elements = 8", "elements = 1000000000", "elements must be less than or equal to 2048"),
        ("symbols = 10", "symbols = 1000000000", "symbols must be less than or equal to 16384"),
        ("elements = 8\nspacing = 0.5", "positions = [0, 0,5, 1]", "decimal commas"),
        ("elements = 8\nspacing = 0.5", "positions_m = [0, 0.002]", "carrier_hz"),
        ("uniform = [20, 60]", 'table = "absent.csv"', "absent.csv: there is no such file"),
        ('"digital"', '"digital"\nphase_bits = 4', "no phase shifters"),
        ("symbols = 10", "symbols = 10\nformat_version = 2", "upgrade"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(cli, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(TEXT.replace(old, new, 1))
    result = cli("design s.toml -o d.npz --plot d.png", status=2)
    assert message in result.stderr and result.stderr.count("\n") == 1 and not result.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    "table",
    [
        "angle,density\n30,0\n40.5,1.5\n50,0\n",
        "My prior\r\n\r\nDensity;Angle (°)\r\n0;50\r\n1,5;40,5\r\n\r\n0;30\r\n",
        "50\t0\n30\t0\n40.5\t1.5\n",
    ],
)
def test_a_prior_table_is_found_beside_its_scenario(tmp_path, table):
    (tmp_path / "prior.csv").write_bytes(table.encode("cp1252"))
    (path := tmp_path / "s.toml").write_text(TEXT.replace("uniform = [20, 60]", 'table = "prior.csv"'))
    assert pb.load_scenario(path).targets[0].table == pb.Table(angles=(30, 40.5, 50), density=(0, 1.5, 0))


ANGLES = np.arange(0.0, 181, 2)
ROWS = np.exp(1j * np.pi * np.outer(np.cos(np.radians(ANGLES)), [-1, 0.2, 1])) * [1, 0.5, 2]
GAIN, PHASE = 20 * np.log10(np.abs(ROWS)), np.degrees(np.angle(ROWS))


def table_of(first, second):
    return np.column_stack([ANGLES, np.stack([first, second], axis=2).reshape(len(ANGLES), -1)])


def csv(first, second, header=""):
    return lambda path: np.savetxt(
        path, table_of(first, second)[::-1], delimiter=",", header=header, comments=""
    )


PATTERNS = {
    "named.csv": csv(ROWS.real, ROWS.imag, "pan,re0,im0,re1,im1,re2,im2"),
    "bare.csv": csv(ROWS.real, ROWS.imag),
    "polar.csv": csv(GAIN, PHASE, "angle_deg" + "".join(f",Gain {k} (dB),Phase {k} (deg)" for k in range(3))),
    "complex.npz": lambda path: np.savez(path, angles=ANGLES, response=ROWS.T),
    "polar.mat": lambda path: scipy.io.savemat(
        path, {"p": {"angles": ANGLES, "gain_db": GAIN, "phase_deg": PHASE}}
    ),
    "table.mat": lambda path: scipy.io.savemat(path, {"m": table_of(ROWS.real, ROWS.imag)}),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_every_form_of_pattern_gives_the_same_responses(tmp_path, name):
    PATTERNS[name](tmp_path / name)
    pattern = pb.load_pattern(tmp_path / name)
    np.testing.assert_allclose(pattern.angles, ANGLES)
    np.testing.assert_allclose(np.array(pattern.real) + 1j * np.array(pattern.imag), ROWS, atol=1e-12)


def test_unnamed_gains_and_phases_need_their_format_and_gaps_are_noted(tmp_path):
    csv(GAIN, np.where(ANGLES[:, None] == 90, np.nan, PHASE))(tmp_path / "p.csv")
    text = TEXT.replace("elements = 8\nspacing = 0.5", 'pattern = "p.csv"', 1)
    (path := tmp_path / "s.toml").write_text(text)
    with pytest.raises(pb.InputError, match="pattern_format"):
        pb.load_scenario(path)
    path.write_text(text.replace('"p.csv"', '"p.csv"\npattern_format = "gain-phase"'))
    with pytest.warns(pb.PriorbeamWarning, match="1 of 91 rows as incomplete"):
        pattern = pb.load_scenario(path).transmitter.pattern
    np.testing.assert_allclose(pattern.imag, ROWS[ANGLES != 90].imag, atol=1e-12)
