import argparse
import os
import platform
import warnings

import priorbeam as pb
from benchmarks import (
    alignment,
    claims,
    corners,
    emitters,
    errors,
    honesty,
    interferers,
    listening,
    loop,
    memory,
    optimum,
    pairs,
    panels,
    peers,
    posteriors,
    ranges,
    scale,
    scatterers,
    speed,
    unknowns,
    users,
)

TIMINGS = (
    peers.peers,
    speed.floor,
    speed.stage,
    scale.massive,
    scale.growth,
    scale.cores,
    scale.commands,
    scale.first_run,
    speed.long_runs,
    corners.hundredth_stage,
    corners.corners,
    speed.quick,
    speed.quick_floor,
    unknowns.many_targets,
    honesty.update_cost,
    emitters.emitters,
    listening.recording,
    memory.memory,
    panels.panel_speed,
    ranges.range_speed,
    users.users_speed,
    alignment.alignment_time,
)
CHECKS = (
    optimum.solvers,
    optimum.unusual,
    optimum.bits,
    errors.objectives,
    errors.random_scenarios,
    errors.prediction,
    errors.loop,
    posteriors.coverage,
    posteriors.examples,
    posteriors.high_snr,
    scatterers.point_scatterers,
    scatterers.learnt_scatterers,
    scatterers.mixed_scatterers,
    claims.claims,
    honesty.channel_errors,
    honesty.errors_in_the_loop,
    honesty.false_alarms,
    honesty.inferred,
    honesty.motion,
    pairs.pairs,
    unknowns.brute_force,
    listening.faults,
    interferers.interferers,
    listening.captures,
    panels.panel_errors,
    panels.panel_features,
    panels.panel_captures,
    ranges.range_errors,
    ranges.range_lists,
    ranges.range_features,
    users.random_cases,
    users.known_angle,
    alignment.alignment_error,
    alignment.alignment_exact,
    loop.look_ahead,
)
BY_NAME = {function.__name__.replace("_", "-"): function for function in TIMINGS + CHECKS}

parser = argparse.ArgumentParser(
    prog="run.py benchmark",
    description="With no name, run the timings. Keep the machine otherwise idle for them.",
    epilog="\n".join(f"{name:20}{f.__doc__.splitlines()[0]}" for name, f in BY_NAME.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("names", nargs="*", metavar="NAME", help="benchmarks from the list below, or all")
names = parser.parse_args().names
if unknown := set(names) - {"all", *BY_NAME}:
    parser.error(f"there is no benchmark {unknown.pop()!r}; see --help")

warnings.simplefilter("ignore", pb.PriorbeamWarning)
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
pb.warm_up()
for benchmark in BY_NAME.values() if "all" in names else [BY_NAME[name] for name in names] or TIMINGS:
    print(f"\n## {benchmark.__doc__.splitlines()[0]}", flush=True)
    benchmark()
