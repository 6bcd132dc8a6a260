"""Monte Carlo sweeps whose results depend on the seed alone, and which resume where they stopped."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from priorbeam._errors import InputError, JobError, choice, whole
from priorbeam.files.disk import PathLike
from priorbeam.files.tables import write_table
from priorbeam.inference.evaluation import MOST_TRIALS
from priorbeam.inference.posterior import GAINS
from priorbeam.inference.simulator import FADINGS
from priorbeam.inference.trials import Outcomes, root_mean_square
from priorbeam.model.scenario import Scenario
from priorbeam.studies.batches import Job, batch_size, design_first, run_batch
from priorbeam.studies.folder import StudyFolder
from priorbeam.studies.settings import Setting, checked_values, expand
from priorbeam.studies.workers import workers
from priorbeam.synthesis.design import SOLVERS
from priorbeam.synthesis.problem import OBJECTIVES


def study(
    scenario: Scenario,
    folder: PathLike,
    vary: Mapping[str, Iterable[Any]] | None = None,
    trials: int = 1000,
    *,
    stages: int | None = None,
    budget: int | None = None,
    objective: str = "bcrlb",
    solver: str = "auto",
    gains: str = "independent",
    fading: str = "rayleigh",
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> list[dict[str, Any]]:
    """Run every combination in `vary`, and return the rows that it writes to `results.csv` in `folder`.

    A `budget` of symbols is split into as many stages as each setting's `symbols` allows, or into its
    `stages`. `jobs` is the number of local processes, by default one for each core, and `scheduler` is the
    address of a Dask scheduler to use instead. `progress` is called with the trials done and their total.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {type(scenario).__name__}; see load_scenario")
    if jobs is not None and scheduler is not None:
        raise InputError("jobs counts local processes, and a scheduler has its own workers; give one of them")
    jobs = None if jobs in (None, -1) else whole("jobs", jobs, 1, 4096)
    trials, seed = whole("trials", trials, 2, MOST_TRIALS), whole("seed", seed, 0, 2**63 - 1)
    budget = None if budget is None else whole("budget", budget, 1)
    varied = checked_values(vary or {})
    fixed = {
        "stages": None if stages is None else whole("stages", stages, 1),
        "objective": choice("objective", objective, OBJECTIVES),
        "solver": choice("solver", solver, SOLVERS),
        "gains": choice("gains", gains, GAINS),
        "fading": choice("fading", fading, FADINGS),
    }
    settings = expand(scenario, varied, fixed, budget)
    description = {"scenario": scenario.model_dump(exclude_none=True), "vary": list(varied.items()), **fixed}
    store = StudyFolder(folder, description | {"trials": trials, "budget": budget, "seed": seed})

    done, total = 0, trials * len(settings)

    def count(finished: range) -> None:
        nonlocal done
        done += len(finished)
        if progress:
            progress(done, total)

    def unfinished() -> Iterator[Job]:
        for number, job in enumerate(plans):
            first = store.first_design(number)
            yield from (replace(job, trials=batch, first=first) for batch in missing[number])

    plans = [
        Job(k, s.scenario.model_dump_json(exclude_none=True), s.method, seed, s.stages, s.gains, s.fading)
        for k, s in enumerate(settings)
    ]
    missing = [[b for b in _batches(s, trials) if store.batch(k, b) is None] for k, s in enumerate(settings)]
    with workers(jobs, scheduler) as run:
        store.claim()
        count(range(total - sum(len(batch) for batches in missing for batch in batches)))
        undesigned = [job for job in plans if store.first_design(job.setting) is None]
        for number, precoder, combiner in run(design_first, undesigned):
            store.save_first_design(number, settings[number].scenario, precoder, combiner)
        for number, batch, outcomes in run(run_batch, unfinished()):
            store.save_batch(number, batch, outcomes)
            count(batch)

    rows = [
        row for number, setting in enumerate(settings) for row in _summarise(store, number, setting, trials)
    ]
    _write(store, rows, list(varied))
    return rows


def _batches(setting: Setting, trials: int) -> list[range]:
    size = batch_size(len(setting.scenario.targets), setting.stages)
    return [range(start, min(start + size, trials)) for start in range(0, trials, size)]


def _summarise(store: StudyFolder, number: int, setting: Setting, trials: int) -> Iterator[dict[str, Any]]:
    """Batches are added in a fixed order. Only the errors are all held, for their median."""
    shape = setting.stages, len(setting.scenario.targets)
    sums, sizes = np.zeros((7, *shape)), np.empty((trials, *shape), np.float32)
    for batch in _batches(setting, trials):
        stored = store.batch(number, batch)
        if stored is None:
            raise JobError(f"a batch has vanished from {store.path}; run the same command to resume")
        found = Outcomes(*stored)
        error, miss = found.mean - found.truth, found.peak - found.truth
        covered = np.abs(found.level - 0.5) <= 0.475
        sums += np.sum([error**2, error**4, miss**2, miss**4, found.std, covered, found.bound**2], axis=1)
        sizes[batch.start : batch.stop] = np.abs(error)
    rmse, peak = root_mean_square(trials, *sums[:2]), root_mean_square(trials, *sums[2:4])
    columns = {
        **dict(zip(("rmse_deg", "rmse_low_deg", "rmse_high_deg"), rmse, strict=True)),
        **dict(zip(("map_rmse_deg", "map_rmse_low_deg", "map_rmse_high_deg"), peak, strict=True)),
        "median_error_deg": np.median(sizes, axis=0, overwrite_input=True),
        "posterior_std_deg": sums[4] / trials,
        "coverage": sums[5] / trials,
        "bound_deg": np.sqrt(sums[6] / trials),
    }
    for stage, m in np.ndindex(shape):
        place = {
            "stages": setting.stages,
            "stage": stage + 1,
            "symbols_used": (stage + 1) * setting.scenario.symbols,
        }
        figures = {name: float(column[stage, m]) for name, column in columns.items()}
        yield setting.varied | place | {"target": setting.scenario.names[m]} | figures | {"trials": trials}


def _write(store: StudyFolder, rows: list[dict[str, Any]], keys: list[str]) -> None:
    write_table(store.path / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    from priorbeam.plots import save, studies

    save(store.path / "error.png", studies.against_setting(rows, keys))
    if any(row["stages"] > 1 for row in rows):
        save(store.path / "stages.png", studies.against_stage(rows, keys))
