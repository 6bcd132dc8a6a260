"""The command that writes simulated echoes to a file."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import priorbeam as pb
from priorbeam.cli import options
from priorbeam.cli.report import reporting
from priorbeam.cli.sensing import say_truth


def simulate(
    scenario: options.ScenarioName,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="An array (.npz, .npy, .mat, .h5, .csv), SigMF (.sigmf-meta, .sigmf), .wav or raw (.bin).",
        ),
    ],
    design: Annotated[
        str | None,
        Argument(metavar="[DESIGN]", help="The sequence to play, unless the array listens or has turns."),
    ] = None,
    truth: options.Truth = None,
    range_m: Annotated[
        list[float] | None, Option(metavar="M", help="A true range for each target.  [default: drawn]")
    ] = None,
    velocity_mps: Annotated[
        list[float] | None, Option(metavar="V", help="A true velocity for each target.  [default: drawn]")
    ] = None,
    snapshots: Annotated[
        int | None,
        Option(
            metavar="S", help="Repeats of the sequence, or a listener's samples.  [default: 1, or symbols]"
        ),
    ] = None,
    stage: Annotated[int, Option(metavar="N", help="Which stage of a run to simulate, from 1.")] = 1,
    gains: options.Gains = "independent",
    fading: options.SimulatedFading = "rayleigh",
    sample_type: options.SampleType = None,
    layout: options.Layout = None,
    sample_rate_hz: Annotated[float | None, Option(metavar="HZ", help="To state in SigMF or WAV.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Write simulated echoes to a file.

    The seed picks the scene and the channel errors. For a loop, keep the seed and count up --stage, which
    draws new noise and new independent gains, and moves a target that drifts. The noise has a power of 1,
    unless the file holds integers.
    """
    with reporting(json) as report:
        from priorbeam._errors import choice, whole
        from priorbeam.experiment.simulator import Replay
        from priorbeam.files.echoes import EchoFile
        from priorbeam.inference.estimation import MOST_STAGES
        from priorbeam.inference.state import GAINS, check_gains

        world = options.open_scenario(scenario)
        if design is None and world._designed:
            raise pb.InputError("give the DESIGN to play after the scenario; `priorbeam design -o` makes one")
        sequence = None if design is None else pb.load_design(design, world)
        file = EchoFile.checked(output, world, sample_type, layout, sample_rate_hz)
        if velocity_mps and not (world.doppler_per_mps and any(world.dopplers)):
            raise pb.InputError("--velocity-mps needs targets with a velocity_mps in the scenario")
        check_gains(world, gains := choice("gains", gains, GAINS))
        radio = pb.Simulator(
            world,
            options.directions(truth),
            fading=fading,
            hold=gains == "tracked",
            seed=seed,
            snapshots=snapshots,
            doppler=[x * (world.doppler_per_mps or 0) for x in velocity_mps] if velocity_mps else None,
            range_m=range_m or None,
        )
        echoes = Replay(radio, sequence, whole("stage", stage, 1, MOST_STAGES))
        noise_power = file.write(echoes)
        report.fields = {
            "files": list(map(str, file.paths)),
            "shape": echoes.shape,
            "noise_power": noise_power,
        }
        shape = " × ".join(map(str, echoes.shape))
        names = " and ".join(report.fields["files"])
        report.say(f"Wrote {names}: {shape} samples, at a noise power of {noise_power:.4g}.")
        if file.is_raw:
            report.say(f"Read it with --sample-type {file.sample_type} --layout {file.layout}.")
        say_truth(report, world, radio)
