"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import priorbeam as pb
from priorbeam._errors import spelling

if TYPE_CHECKING:
    from priorbeam.cli.report import Report

ScenarioName = Annotated[
    str, Argument(metavar="SCENARIO", help="A TOML file, or the name of a bundled example.")
]
Objective = Annotated[
    str, Option(metavar="bcrlb|rmse", help="Minimise the bound, or the error that you will get.")
]
Solver = Annotated[
    str,
    Option(
        metavar="NAME",
        help="auto; the paper's linear-transform, coordinate-ascent or projected-gradient; "
        "or a reference sequence: random, orthogonal, sweep or ignore-scatterers.",
    ),
]
Gains = Annotated[
    str | None,
    Option(metavar="independent|tracked", help="Whether gains are new in each stage, or stay the same."),
]
Fading = Annotated[
    str, Option(metavar="NAME", help="Simulated target gains: rayleigh, fixed-modulus or known.")
]
SimulatedFading = Annotated[str, Option(metavar="NAME", help="Target gains: rayleigh or fixed-modulus.")]
Clutter = Annotated[
    str,
    Option(
        metavar="inferred|gaussian", help="Whether estimates may take scatterers for points, or never do."
    ),
]
Prior = Annotated[str | None, Option(metavar="FILE", help="A posterior from `estimate -o`, to go on from.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Save the result as .npz or .mat.")
]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Save a plot as .png, .pdf or .svg.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Local processes.  [default: one for each core]")]
Effort = Annotated[str, Option(metavar="quick|normal|thorough", help="How long the auto solver searches.")]
Truth = Annotated[
    list[str] | None,
    Option(
        metavar="DEG[,DEG]",
        help="A true angle, or azimuth,elevation, for each target; nan if it is absent.  [default: drawn]",
    ),
]
Echoes = Annotated[
    list[str],
    Argument(
        metavar="[DESIGN] ECHOES...",
        help="The sequence that was played, unless the array listens or has turns. Then the echoes: "
        "a file, FILE:VARIABLE, or a recording (SigMF, WAV, KrakenSDR, GNU Radio, HDF5 or raw) in one file "
        "or one for each channel.",
    ),
]
NoisePower = Annotated[
    str | None,
    Option(metavar="P|auto", help="Noise power at one antenna, linear.  [default: 1, or auto to listen]"),
]
SampleType = Annotated[
    str | None, Option(metavar="NAME", help="Of raw I and Q: complex64, complex128, int16, int8 or uint8.")
]
Layout = Annotated[
    str | None,
    Option(metavar="NAME", help="Of one raw file: interleaved, blocks, dca1000-2lane or dca1000-4lane."),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="Keep this band, as offsets from the centre frequency."),
]
Span = Annotated[
    tuple[float, float] | None, Option(metavar="START END", help="Keep this span, from the first sample.")
]
SampleRate = Annotated[float | None, Option(metavar="HZ", help="For files that do not state it.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the summary.")]


def open_scenario(name: str) -> "pb.Scenario":
    from priorbeam.files.scenarios import example_names

    return (
        pb.example(name) if name in example_names() and not Path(name).is_file() else pb.load_scenario(name)
    )


def open_echoes(
    scenario: "pb.Scenario",
    files: list[str],
    report: "Report",
    sample_type: str | None,
    layout: str | None,
    band_hz: tuple[float, float] | None,
    time_s: tuple[float, float] | None,
    sample_rate_hz: float | None,
) -> tuple["pb.Design | None", Any]:
    from priorbeam.files.arrays import BINARY, TEXT, split_variable
    from priorbeam.files.recordings.source import DCA_LAYOUTS
    from priorbeam.model.design import why_designed

    # An array that listens or takes turns needs no design, but a script may pass one before its array of
    # echoes.
    suffixes = [split_variable(each)[0].suffix.lower() for each in files]
    if spelling(layout) in DCA_LAYOUTS:
        given = len(files) == 2 and suffixes[0] in (*BINARY, ".csv")
    else:
        given = len(files) == 2 and suffixes[0] in (".npz", ".mat") and suffixes[1] in BINARY + TEXT
        given = given and not (sample_type or layout) and split_variable(files[0])[1] is None
    designed = scenario._designed or given
    if designed and len(files) < 2:
        raise pb.InputError(f"give the DESIGN that was played, and then its ECHOES{why_designed(scenario)}")
    design = pb.load_design(files[0], scenario) if designed else None
    progress = report.progress.counting("samples", True)
    return design, pb.Recording(
        files[designed:],
        sample_type,
        layout,
        progress=progress,
        band_hz=band_hz,
        time_s=time_s,
        sample_rate_hz=sample_rate_hz,
    )


def directions(given: list[str] | None) -> list[list[float]] | None:
    """Each --truth, as one number or two."""
    try:
        return [[float(number) for number in each.split(",")] for each in given] if given else None
    except ValueError:
        raise pb.InputError(
            f"--truth takes an angle, or azimuth,elevation as in 20,35, not {' '.join(given or ())}"
        ) from None


def noise(given: str | None) -> float | str:
    from priorbeam.inference.stage import UNSTATED

    return UNSTATED if given is None else given


def check_outputs(output: Path | None, plot: Path | None, table: Path | None = None) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace a file read so far."""
    from priorbeam.files.arrays import OUTPUTS
    from priorbeam.files.disk import PLOTS, check_not_input, check_output
    from priorbeam.files.tables import check_table_output

    for path, suffixes in ((output, OUTPUTS), (plot, PLOTS), (table, (".csv",))):
        if path is not None:
            check_not_input(check_output(path, suffixes))
    if table is not None:
        check_table_output(table)


def same_file(output: Path | None, source: str | None) -> bool:
    from priorbeam.files.arrays import locate

    if output is None or source is None:
        return False
    file = locate(source)[0]
    return output.exists() and file.exists() and output.samefile(file)
