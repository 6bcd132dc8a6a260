"""Arguments that several commands share."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import priorbeam as pb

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
Prior = Annotated[str | None, Option(metavar="FILE", help="A posterior from `estimate -o`, to go on from.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Save the result as .npz or .mat.")
]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Save a plot as .png, .pdf or .svg.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Local processes.  [default: one for each core]")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the summary.")]


def open_scenario(name: str) -> "pb.Scenario":
    from priorbeam.files.scenarios import example_names

    return (
        pb.example(name) if name in example_names() and not Path(name).is_file() else pb.load_scenario(name)
    )


def check_outputs(output: Path | None, plot: Path | None, inputs: Collection[str | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input."""
    from priorbeam.files.arrays import OUTPUTS
    from priorbeam.files.disk import PLOTS, check_output

    if plot is not None:
        check_output(plot, PLOTS)
    if output is not None:
        check_distinct(check_output(output, OUTPUTS), inputs)


def same_file(output: Path | None, source: str | None) -> bool:
    from priorbeam.files.arrays import locate

    if output is None or source is None:
        return False
    file = locate(source)[0]
    return output.exists() and file.exists() and output.samefile(file)


def check_distinct(output: Path, inputs: Collection[str | None]) -> None:
    if any(same_file(output, source) for source in inputs):
        raise pb.InputError(f"{output} is also an input, and would be lost; choose another output")
