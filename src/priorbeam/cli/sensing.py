"""The commands that turn echoes into angles."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import priorbeam as pb
from priorbeam._errors import choice, warn, whole
from priorbeam.cli import options
from priorbeam.cli.report import Report, degrees, reporting

if TYPE_CHECKING:
    from priorbeam.inference.posterior import TargetEstimate

_HEADER = ("Target", "Mean", "MAP", "Std", "95 % interval")


def estimate(
    scenario: options.ScenarioName,
    design: Annotated[str, Argument(metavar="DESIGN", help="The sequence that was transmitted.")],
    echoes: Annotated[str, Argument(metavar="ECHOES", help="A file, or FILE:VARIABLE.")],
    prior: options.Prior = None,
    output: options.Output = None,
    gains: options.Gains = None,
    noise_power: Annotated[float, Option(metavar="P", help="Noise power at one antenna, linear.")] = 1.0,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Estimate the angles from recorded echoes. The output is the next stage's --prior."""
    with reporting(json) as report:
        from priorbeam.files.arrays import read_array
        from priorbeam.inference.posterior import starting_point

        options.check_outputs(output, plot, [design, echoes])
        world = options.open_scenario(scenario)
        state = starting_point(world, None if prior is None else pb.load_posterior(prior), gains)
        shape = (1 if world.analog else world.manifolds[1].size, world.symbols)
        stage = state._checked(
            pb.load_design(design, world), read_array(echoes, "echoes", shape), noise_power
        )
        if options.same_file(output, prior) and state._holds(stage):
            # A script that crashed just after saving repeats this call, and must not count it twice.
            warn(f"these echoes are already in {prior}, which is left as it is")
            posterior = state
        else:
            posterior = state._update(stage)
            if output is not None:
                pb.save_posterior(output, posterior)
        if plot is not None:
            pb.plots.save(plot, pb.plots.posteriors(posterior))
        targets = [asdict(target) for target in posterior.targets]
        report.fields = {"targets": targets, "stage": posterior.stages, "gains": posterior.gains}
        report.table(_HEADER, map(_row, posterior.targets))
        report.say(f"After stage {posterior.stages}, with {posterior.gains} gains.")
        _note_modes(report, posterior)


def sense(
    scenario: options.ScenarioName,
    stages: Annotated[int, Option(metavar="N", help="How many stages to run.")],
    truth: Annotated[
        list[float] | None,
        Option(metavar="DEG", help="A true angle, once for each target.  [default: drawn]"),
    ] = None,
    gains: options.Gains = None,
    channel: Annotated[
        str | None,
        Option(metavar="FILE", help="A measured N_R x N_T channel. Gains then default to tracked."),
    ] = None,
    objective: options.Objective = "bcrlb",
    solver: options.Solver = "auto",
    fading: Annotated[
        str, Option(metavar="NAME", help="Target gains: rayleigh or fixed-modulus.")
    ] = "rayleigh",
    output: options.Output = None,
    plot: options.Plot = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Run the adaptive loop, on simulated echoes or through a measured channel."""
    with reporting(json) as report:
        from priorbeam.files.arrays import read_array
        from priorbeam.inference.posterior import GAINS, MOST_STAGES

        options.check_outputs(output, plot, [channel])
        world = options.open_scenario(scenario)
        shape = world.manifolds[1].size, world.manifolds[0].size
        measured = None if channel is None else read_array(channel, "channel", shape)
        gains = choice("gains", gains or ("independent" if channel is None else "tracked"), GAINS)
        radio = pb.Simulator(
            world, truth or None, fading=fading, hold=gains == "tracked", channel=measured, seed=seed
        )
        sensor = pb.Sensor(world, gains, seed, objective=objective, solver=solver)
        found = []
        for _ in range(whole("stages", stages, 1, MOST_STAGES)):
            posterior = sensor.update(radio(sensor.next_design()))
            found.append(posterior.targets)
        if output is not None:
            pb.save_posterior(output, posterior)
        if plot is not None:
            pb.plots.save(plot, pb.plots.posteriors(posterior, radio.truth))
        listed = [{"targets": [asdict(target) for target in targets]} for targets in found]
        report.fields = {"stages": listed, "truth_deg": radio.truth, "gains": gains}
        report.table(
            ("Stage", *_HEADER), ([k, *_row(t)] for k, targets in enumerate(found, 1) for t in targets)
        )
        if radio.truth:
            report.say(f"Truth: {', '.join(f'{angle:.3f}°' for angle in radio.truth)}.")
        _note_modes(report, posterior)


def _row(target: "TargetEstimate") -> list[str]:
    digits = min(max(2, 1 - math.floor(math.log10(target.std_deg or 1e-9))), 8)
    mean, peak, low, high = (
        f"{x:.{digits}f}°" for x in (target.mean_deg, target.map_deg, *target.interval_deg)
    )
    return [target.name, mean, peak, degrees(target.std_deg), f"{low} to {high}"]


def _note_modes(report: Report, posterior: "pb.Posterior") -> None:
    for target in posterior.targets:
        if len(target.modes_deg) > 1:
            peaks = ", ".join(f"{angle:.1f}°" for angle in target.modes_deg)
            report.say(
                f"{target.name}: the posterior has several modes, at {peaks}, so its mean may mislead."
            )
