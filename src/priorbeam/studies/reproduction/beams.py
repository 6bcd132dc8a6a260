"""The paper's three figures of beampatterns."""

from collections.abc import Iterator, Mapping

import priorbeam as pb
from priorbeam.plots.beams import Beampatterns, draw_overall, draw_symbols
from priorbeam.plots.style import panels
from priorbeam.studies.reproduction.output import Experiment


def _designed(scenario: pb.Scenario) -> Beampatterns:
    return pb.plots.beampatterns(scenario, pb.design(scenario, certify=False))


def _save(experiment: Experiment, cases: Mapping[str, Beampatterns]) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for case, patterns in cases.items():
            kinds = {
                "transmit": patterns.transmit,
                "receive": patterns.receive,
                "overall": patterns.overall[None],
            }
            for kind, curves in kinds.items():
                for symbol, curve in enumerate(() if curves is None else curves, 1):
                    for angle, power in zip(patterns.angles, curve, strict=True):
                        yield case, kind, None if kind == "overall" else symbol, angle, power

    experiment.numbers(("case", "pattern", "symbol", "angle_deg", "power"), rows())


def two_targets(experiment: Experiment) -> None:
    cases = {f"N = {n}": _designed(pb.example("two-targets").replace(symbols=n)) for n in (1, 4, 10)}
    figure, grid = panels(2, 2)
    for axes, (case, patterns) in zip(grid.flat, cases.items(), strict=False):
        draw_symbols(axes, patterns, patterns.transmit, f"Transmit beams, {case}")
    draw_overall(grid[1, 1], cases["N = 10"], "Overall beampattern, N = 10")
    experiment.figure(figure)
    _save(experiment, cases)


def phase_amplitude(experiment: Experiment) -> None:
    names = {"scatterer at 60°": "scatterer-inside", "diffuse scatterer": "diffuse"}
    cases = {case: _designed(pb.example(name)) for case, name in names.items()}
    figure, grid = panels(2, 2)
    for (left, right), (case, patterns) in zip(grid, cases.items(), strict=True):
        draw_symbols(left, patterns, patterns.transmit, f"Transmit beams, {case}")
        draw_overall(right, patterns, f"Overall beampattern, {case}")
    experiment.figure(figure)
    _save(experiment, cases)


def analog(experiment: Experiment) -> None:
    patterns = _designed(pb.example("analog"))
    assert patterns.receive is not None
    figure, grid = panels(1, 2)
    draw_symbols(grid[0, 0], patterns, patterns.transmit, "Transmit beams")
    draw_symbols(grid[0, 1], patterns, patterns.receive, "Receive beams")
    experiment.figure(figure)
    _save(experiment, {"analog": patterns})
