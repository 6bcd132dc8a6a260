"""The experiments of Liu and Yu's paper. Each writes a figure, and the numbers in it."""

from collections.abc import Callable, Sequence
from pathlib import Path

from priorbeam._errors import choice, whole
from priorbeam.files.disk import make_folder
from priorbeam.studies.reproduction import beams, convergence, posteriors, sweeps
from priorbeam.studies.reproduction.output import Experiment

EXPERIMENTS: dict[str, Callable[[Experiment], None]] = {
    "two-target-beams": beams.two_targets,
    "amplitude-beams": beams.phase_amplitude,
    "analog-beams": beams.analog,
    "one-target-posterior": posteriors.one_target,
    "two-target-posterior": posteriors.two_targets,
    "stages": sweeps.stages,
    "convergence": convergence.convergence,
    "bound-and-error": sweeps.bound_and_error,
    "smoothed-priors": posteriors.smoothed_priors,
}


def reproduce(
    folder: Path, names: Sequence[str], quick: bool, jobs: int | None, progress: Callable[[int, int], None]
) -> dict[str, list[Path]]:
    numbered = {str(number): name for number, name in enumerate(EXPERIMENTS, 1)}
    chosen = dict.fromkeys(numbered.get(name) or choice("experiment", name, EXPERIMENTS) for name in names)
    jobs = None if jobs in (None, -1) else whole("jobs", jobs, 1, 4096)
    make_folder(folder)
    written: dict[str, list[Path]] = {}
    for name in chosen or EXPERIMENTS:
        progress(len(written), len(chosen or EXPERIMENTS))
        experiment = Experiment(folder, name, quick, jobs)
        EXPERIMENTS[name](experiment)
        written[name] = experiment.files
    progress(len(written), len(written))
    return written
