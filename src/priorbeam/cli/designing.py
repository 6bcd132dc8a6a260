"""The commands that make, score and export sequences."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import priorbeam as pb
from priorbeam.cli import options
from priorbeam.cli.report import Report, degrees, reporting, with_interval

if TYPE_CHECKING:
    from priorbeam.inference.evaluation import TargetScore

_BOUND_NOTE = (
    "√BCRLB is a lower bound and not the expected error, which fades and ambiguities make several times "
    "larger. The prediction allows for both, and `evaluate --trials` measures the error."
)
_STOPS = {
    "converged": "converged after {} iterations",
    "iteration-limit": "stopped at its limit of {} iterations, and may not have converged",
    "not-unique": "stalled after {} iterations, in some of which Theorem 2's uniqueness condition failed",
    "not-optimised": "follows a recipe, and is not optimised",
}


def example(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The scenario to print.")] = None,
    json: options.Json = False,
) -> None:
    """List the bundled scenarios, or print one."""
    with reporting(json) as report:
        from priorbeam.files.scenarios import example_names, example_text

        if name is None:
            summaries = {each: example_text(each).partition("\n")[0].strip("# ") for each in example_names()}
            report.fields = {
                "examples": [{"name": each, "description": text} for each, text in summaries.items()]
            }
            for each, text in summaries.items():
                report.say(f"{each:20}{text}", wrap=False)
        else:
            report.fields = {"name": name, "toml": example_text(name)}
            report.say(example_text(name).rstrip(), wrap=False)


def design(
    scenario: options.ScenarioName,
    output: options.Output = None,
    objective: options.Objective = "bcrlb",
    solver: options.Solver = "auto",
    prior: options.Prior = None,
    plot: options.Plot = None,
    seed: options.Seed = 0,
    certify: Annotated[
        bool, Option(help="Prove the gap to the global optimum, where that is possible.")
    ] = True,
    momentum: Annotated[bool, Option(help="Use the momentum trial of linear-transform.")] = True,
    max_iterations: Annotated[
        int | None, Option(metavar="N", help="The limit for the paper's solvers.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Design a sequence, and say how good it is."""
    with reporting(json) as report:
        options.check_outputs(output, plot, [prior])
        world, posterior = (
            options.open_scenario(scenario),
            None if prior is None else pb.load_posterior(prior),
        )
        result = pb.design(
            world,
            objective,
            solver,
            seed,
            certify,
            prior=posterior,
            momentum=momentum,
            max_iterations=max_iterations,
        )
        scores = pb.evaluate(world, result, prior=posterior).targets
        if output is not None:
            pb.save_design(output, result)
        if plot is not None:
            pb.plots.save(plot, pb.plots.design(world, result, posterior))
        details = (
            "gap",
            "status",
            "iterations",
            "seconds",
            "ceiling",
            "quantisation_loss",
            "objective",
            "solver",
        )
        report.fields = {"targets": [_fields(s) for s in scores]} | {
            name: getattr(result, name) for name in details
        }
        report.table(["Target", *_columns(scores[0])], ([s.name, *_columns(s).values()] for s in scores))
        _explain(report, world, result, certify)


def _explain(report: Report, scenario: "pb.Scenario", result: "pb.Design", certify: bool) -> None:
    if result.gap is not None:
        report.say(
            f"Gap: the worst target's information is proven within {result.gap:.3%} of the best possible."
        )
    elif certify:
        reason = "an analog receiver" if scenario.analog else "the rmse objective"
        reason = (
            reason
            if scenario.analog or result.objective == "rmse"
            else "a sequence that misses a requirement"
        )
        report.say(f"Gap: there is no proof for {reason}.")
    report.say(
        f"Solver: {result.solver} {_STOPS[result.status].format(result.iterations)} ({result.seconds:.2f} s)."
    )
    if result.quantisation_loss is not None:
        report.say(f"Quantisation: the phase grid cost {result.quantisation_loss:.2%} of the objective.")
    report.say(_BOUND_NOTE)


def _fields(score: "TargetScore") -> dict[str, Any]:
    return {name: value for name, value in asdict(score).items() if value is not None}


def _columns(score: "TargetScore") -> dict[str, str]:
    columns = {
        "Prior spread": degrees(score.prior_std_deg),
        "√BCRLB": degrees(score.bound_deg),
        "Predicted RMSE": degrees(score.predicted_deg),
    }
    simulated = {
        "RMSE of mean (95 %)": (score.rmse_deg, score.rmse_interval_deg),
        "RMSE of MAP (95 %)": (score.map_rmse_deg, score.map_rmse_interval_deg),
    }
    return columns | {
        name: with_interval(v, span) for name, (v, span) in simulated.items() if v is not None and span
    }


def evaluate(
    scenario: options.ScenarioName,
    designs: Annotated[list[str], Argument(metavar="DESIGN...", help="Design files, or your own arrays.")],
    trials: Annotated[
        int, Option(metavar="N", help="Simulate each design this often, on the same draws.")
    ] = 0,
    fading: options.Fading = "rayleigh",
    plot: options.Plot = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Score any sequences: their bounds, and with --trials their true error."""
    with reporting(json) as report, report.progress("trials") as show:
        options.check_outputs(None, plot)
        world, done = options.open_scenario(scenario), 0
        loaded = [pb.load_design(name, world) for name in designs]

        def advance(count: int) -> None:
            nonlocal done
            done += count
            show(done, trials * len(designs))

        results = [pb.evaluate(world, each, trials, seed, fading=fading, progress=advance) for each in loaded]
        if plot is not None:
            pb.plots.save(plot, pb.plots.errors(world, dict(zip(designs, results, strict=True))))
        named = list(zip(designs, results, strict=True))
        listed = [{"file": name, "targets": [_fields(s) for s in result.targets]} for name, result in named]
        report.fields = ({"targets": listed[0]["targets"]} if len(listed) == 1 else {}) | {"designs": listed}
        rows = [[name, s.name, *_columns(s).values()] for name, result in named for s in result.targets]
    report.table(["Design", "Target", *_columns(results[0].targets[0])], rows)
    report.say("√BCRLB is a lower bound and not the expected error." if trials else _BOUND_NOTE)


def export(
    design: Annotated[str, Argument(metavar="DESIGN", help="A design file, or your own arrays.")],
    format: Annotated[str, Option(metavar="NAME", help="csv, adar1000 (a .csv file) or ti (a .json file).")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")],
    calibration: Annotated[
        str | None, Option(metavar="FILE", help="Each channel's measured gain, to undo.")
    ] = None,
    sign: Annotated[
        int, Option(metavar="1|-1", help="-1 if the device applies the negative of a phase.")
    ] = 1,
    end: Annotated[str | None, Option(metavar="transmit|receive", help="Export one array alone.")] = None,
    json: options.Json = False,
) -> None:
    """Write a design's phase-shifter settings."""
    with reporting(json) as report:
        from priorbeam.files.exports import load_calibration

        options.check_distinct(output, [design, calibration])
        sequence = pb.load_design(design)
        gains = None if calibration is None else load_calibration(calibration)
        loss = pb.export(output, sequence, format, calibration=gains, sign=sign, end=end)
        report.fields = {"file": str(output), "format": format.lower(), "loss": loss}
        report.say(f"Wrote {output}. Exports are untested on hardware, so check the sign on a known target.")
