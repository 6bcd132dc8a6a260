"""Tables as other tools write them. Each is read as its tidy form is, or refused with its cause."""

import warnings

import numpy as np
import pytest

import priorbeam as pb
from priorbeam.files.arrays import read_array
from priorbeam.files.patterns import load_prior_table

GAINS = np.array([1, 0.5j, -0.25])
READERS = {
    "calibration": (pb.load_calibration, GAINS),
    "echoes": (lambda path: read_array(path, "echoes", (3, 1)).ravel(), GAINS),
    "pattern": (
        lambda path: np.ravel(
            [(p := pb.load_pattern(path)).angles, (np.array(p.real) + 1j * np.array(p.imag))[:, -1]]
        ),
        [-30, 0, 30, *GAINS],
    ),
    "prior": (
        lambda path: np.ravel([(t := load_prior_table(path)).angles, t.density]),
        [-30, 0, 30, 1, 2, 1],
    ),
}
FILES = [
    ("calibration", "Rx,Magnitude,Phase [deg]|3,0.25,180|1,1,0|2,0.5,90", None),
    ("calibration", "Port;Gain;Phase|;dB;rad|1;0;0|2;-6,0206;1,5708|3;-12,0412;3,14159", None),
    ("calibration", ",mag,angle_deg|0,1,0|1,0.5,90|2,0.25,180", None),
    ("calibration", "antenna\tI\tQ|0\t1\t0|1\t0\t0.5|2\t-0.25\t0", None),
    ("calibration", "ChannelNumber,GainDb,PhaseRad|2,-6.0206,1.5708|1,0,0|3,-12.0412,3.14159", None),
    ("calibration", "element,power_linear,phase_deg|1,1,0|2,0.25,90|3,0.0625,180", None),
    ("calibration", "2,0.5j|1,1+0j|3,-0.25+0j", None),
    ("calibration", "lane,amp,phase_deg|3,0.25,180|1,1,0|2,0.5,90", "'lane' seems to give the rows' order"),
    ("calibration", "ch,gain,phase|1,1,0|2,0.5,90|3,0.25,180", "dB or linear"),
    ("calibration", "ch,amp,phase|1,1,0|2,0.5,1.57|3,0.25,3.14", "radians or in degrees"),
    ("calibration", "tx,rx,re,im|1,1,1,0|1,2,0,0.5|2,1,-0.25,0", "both 'tx' and 'rx'"),
    ("calibration", "channel,re,im|1,1,0|2,0,0.5|1,-0.25,0", "channel 1 is repeated"),
    ("echoes", "0|(1+0j)|0.5j|(-0.25+0j)", None),
    ("echoes", "Unnamed: 0,real,imag|0,1,0|1,0,0.5|2,-0.25,0", None),
    ("echoes", "0,1,0|1,0,0.5|2,-0.25,0", None),
    ("echoes", "Var1|1+0i|0+0.5i|-0.25+0i", None),
    ("echoes", "Q,I|0,1|0.5,0|0,-0.25", None),
    ("echoes", "re1,im2|1,0|0,0.5|-0.25,0", "do not pair up"),
    ("pattern", "Theta [deg],mag(rETheta) [V],ang_deg(rETheta) [deg]|-30,1,0|0,0.5,90|30,0.25,180", None),
    (
        "pattern",
        "Freq [GHz],Azimuth,dB(S21),ang(S21) [deg]|24,-30,0,0|24,0,-6.0206,90|24,30,-12.0412,180",
        None,
    ),
    ("pattern", "Theta [deg.]  Abs(E1 )[V/m ]  Phase(E1 )[deg.]|------|-30 1 0|0 0.5 90|30 0.25 180", None),
    ("pattern", "angle,element,re,im|-30,1,1,0|-30,2,1,0|0,1,1,0|0,2,0,0.5|30,1,1,0|30,2,-0.25,0", None),
    ("pattern", "0,-30,1+0j|1,0,0.5j|2,30,-0.25+0j", None),
    ("pattern", "radiation angle (rad),ant1,ant2|-0.5236,1+0j,1+0j|0,1+0j,0.5j|0.5236,1+0j,-0.25+0j", None),
    ("pattern", "az,temp,re,im|-30,20,1,0|0,20,0,1|-30,60,1,0|0,60,0,1", "'temp' has several values"),
    ("pattern", "az,Abs(Theta),Phase(Theta),Abs(Phi),Phase(Phi)|0,1,10,1,20|30,1,50,1,90", "polarisations"),
    ("prior", "0,1|-30.0,1.0|0.0,2.0|30.0,1.0", None),
    ("prior", ",bearing,weight|0,-30,1|1,0,2|2,30,1", None),
    ("prior", "Probability;Gradient angle (deg)|1;-30|2;0|1;30", None),
    ("prior", "angle,pdf|-0.5236,1|0,2|0.5236,1", "look like radians"),
    ("prior", "angle,log_prob|-30,1|0,2|30,1", "logarithm"),
    ("prior", "angle,RCS (dBsm)|-30,1|0,2|30,1", "in dB"),
]


@pytest.mark.parametrize(("kind", "text", "refusal"), FILES)
def test_a_table_is_read_rightly_or_refused(tmp_path, kind, text, refusal):
    (path := tmp_path / "t.csv").write_text(text.replace("|", "\n"))
    read, expected = READERS[kind]
    if refusal:
        with pytest.raises(pb.InputError, match=refusal), warnings.catch_warnings(action="ignore"):
            read(path)
    else:
        np.testing.assert_allclose(read(path), expected, atol=1e-3)
