"""The commands that run many trials."""

from typing import Annotated

from typer import Argument, Option

import priorbeam as pb
from priorbeam.cli import options
from priorbeam.cli.report import degrees, reporting, with_interval

_VARY = (
    "Values to sweep, and repeat it to sweep several keys: snr_db, inr_db, symbols, stages, antennas, "
    "transmit_antennas, receive_antennas, phase_bits, objective, solver, gains, fading."
)


def study(
    scenario: options.ScenarioName,
    output: options.Folder,
    vary: Annotated[list[str] | None, Option(metavar="KEY=V1,V2", help=_VARY)] = None,
    trials: Annotated[int, Option(metavar="N", help="Trials for each setting.")] = 1000,
    stages: Annotated[int | None, Option(metavar="N", help="Stages in each trial.  [default: 1]")] = None,
    budget: Annotated[int | None, Option(metavar="N", help="Symbols in all, to split into stages.")] = None,
    objective: options.Objective = "bcrlb",
    solver: options.Solver = "auto",
    gains: options.Gains = "independent",
    fading: options.Fading = "rayleigh",
    jobs: options.Jobs = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Run a Monte Carlo sweep. The same command resumes one that was interrupted."""
    with reporting(json, compile_solver=True) as report:
        varied: dict[str, list[str]] = {}
        for item in vary or ():
            key, equals, values = item.partition("=")
            if not equals or key in varied:
                raise pb.InputError(
                    f"--vary {item}: give each key once with its values, as in snr_db=-20,-10,0"
                )
            varied[key] = values.split(",")
        with report.progress("trials") as show:
            rows = pb.study(
                options.open_scenario(scenario),
                output,
                varied,
                trials,
                stages=stages,
                budget=budget,
                objective=objective,
                solver=solver,
                gains=gains or "independent",
                fading=fading,
                seed=seed,
                jobs=jobs,
                scheduler=scheduler,
                progress=show,
            )
        report.fields = {"file": str(output / "results.csv"), "rows": rows}
        keys = [*list(rows[0])[: len(varied)], "target"]
        report.table(
            [*keys, "RMSE (95 %)", "Median error", "√BCRLB", "Coverage"],
            (
                [row[key] for key in keys]
                + [with_interval(row["rmse_deg"], (row["rmse_low_deg"], row["rmse_high_deg"]))]
                + [degrees(row["median_error_deg"]), degrees(row["bound_deg"]), f"{row['coverage']:.1%}"]
                for row in rows
                if row["stage"] == row["stages"]
            ),
        )
        report.say(f"These are the last stages. All are in {output / 'results.csv'}, with plots beside it.")


def reproduce(
    output: options.Folder,
    names: Annotated[
        list[str] | None,
        Argument(metavar="[NAME]...", help="Experiments by name or number.  [default: all nine]"),
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Few trials and iterations, to check that it runs.")
    ] = False,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Regenerate the paper's figures and table, each with its numbers."""
    with reporting(json, compile_solver=True) as report:
        from priorbeam.studies import reproduction

        with report.progress("experiments") as show:
            written = reproduction.reproduce(output, names or (), quick, jobs, show)
        report.fields = {
            "experiments": [{"name": name, "files": list(map(str, files))} for name, files in written.items()]
        }
        for name, files in written.items():
            report.say(f"{name:22}{'  '.join(map(str, files))}", wrap=False)
