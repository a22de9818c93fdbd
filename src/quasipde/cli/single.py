"""One run of a job, in one process or on the ranks that mpiexec started."""

import sys
from dataclasses import replace

from ..functions.window import window_ticks
from ..results.geometry import geometries, geometry_facts, geometry_rows
from ..runner.checkpoint import CheckpointFile
from ..runner.job import Job
from ..runner.options import settings_of
from ..runner.run import Run
from ..runtime.errors import ConvergenceError, InputError
from ..runtime.free_memory import default_budget
from ..runtime.memory import format_bytes
from ..runtime.ranks import ALONE, Team, launcher_hides_size, launcher_size, require_mpi_extra, runs_alone
from . import outputs, report, request, say
from .problem_file import Description
from .request import Flags
from .several import tabulate_scans
from .sweep import sweep


def _world() -> Team:
    if runs_alone():
        return Team()
    require_mpi_extra()
    from mpi4py import MPI

    size = MPI.COMM_WORLD.Get_size()
    if size < launcher_size() or (size > launcher_size() and not launcher_hides_size()):
        raise InputError(
            f"{launcher_size()} ranks were started, but MPI sees {size}; "
            f"use the launcher of the library that the MPI extra loads, or set {ALONE}=1 to run each by itself"
        )
    return Team(MPI.COMM_WORLD)


def _require_same_request(flags: Flags, description: Description, team: Team) -> None:
    """A task farm starts its runs with the same launcher as one shared run."""
    if team.size == 1:
        return
    with team.together():
        paths = [path and path.resolve() for path in (*flags["out"], flags["plot"], flags["checkpoint"])]
        options = [flags[name] for name in ("sweep", "view", "dry_run", "as_json", "further_scans")]
        stated = description.job, description.identity(), paths, options
    if rank := team.first_to_differ(stated):
        raise InputError(
            f"ranks 0 and {rank} were given different problems, data or outputs, but the ranks of one job share one "
            f"problem; to run each by itself, set {ALONE}=1"
        )


def execute(job: type[Job], flags: Flags) -> int:
    team = _world()
    if not (flags["further_scans"] and flags["dry_run"]):
        return _execute(job, flags, team)
    for scan in (flags["problem"], *flags["further_scans"]):
        say(scan)
        _execute(job, flags | {"problem": scan, "further_scans": ()}, team)
    return 0


def _execute(job: type[Job], flags: Flags, team: Team) -> int:
    with team.all_or_abort():
        with team.together():
            description = request.describe(job, flags)
            window = outputs.window_of(flags["view"])
        _require_same_request(flags, description, team)
        if flags["further_scans"]:
            return tabulate_scans(job, flags, team)
        if flags["sweep"] is not None:
            return sweep(job, description, flags, team)
        with team.together():
            options = request.options_of(description)
            if team.rank == 0:
                outputs.check_outputs(flags, description)
            given = request.arguments_of(description)
        run = Run(job, given, options, team)
        if window is not None:
            window_ticks(window, 2, run.job.problem.torus.dim, 1.0, (2, 2) if flags["plot"] else (2, 2, 2))
        if flags["checkpoint"]:
            run.keep_in(CheckpointFile(flags["checkpoint"], say))
        if flags["dry_run"]:
            _dry_run(run, team, flags["as_json"])
            return 0
        if team.size > 1:
            method, ranks = run.planned(team)
            if ranks > 1:
                run.method = replace(method, **{"comm": team.comm})
            else:
                say(f"{job.command()} by the method {method._name} is not distributed, so it runs once, on rank 0")
                if team.rank:
                    return 0
                run.task = replace(run.task, max_memory=int(options.max_memory or default_budget(Team())))
        try:
            result = run.result(sys.stderr.isatty())
        except ConvergenceError as error:
            outputs.deliver(error.result, run.team, flags, window)
            raise
        outputs.deliver(result, run.team, flags, window)
        return 0


def _dry_run(run: Run, team: Team, as_json: bool) -> None:
    method, ranks = run.planned(team)
    if team.rank:
        return
    if ranks < team.size:
        say("this is not distributed, so it would run once, on rank 0")
    task, torus, found = run.task, run.job.problem.torus, geometries(run.job.data())
    memory = method._memory(task, ranks)
    if as_json:
        facts = {"projection": torus.projection, "method": method._name, "settings": method._settings, "tol": task.tol}
        facts |= geometry_facts(found)
        report.print_json(facts | {"ranks": ranks, "memory": memory and round(memory), "max_memory": task.max_memory})
        return
    if memory is None:
        could_be_fixed = "size" in settings_of(type(method)) and "size" not in method._settings
        size = "is not known before the run" if "size" in method._settings else "depends on the refinement"
        size += "; --size would fix it" * could_be_fixed
    else:
        verdict = "fits" if memory <= task.max_memory else "does NOT fit"
        size = f"{format_bytes(memory)} per rank on {ranks}; that {verdict} in {format_bytes(task.max_memory)}"
    projection = "\n".join(" ".join(f"{value:12.6g}" for value in row) for row in torus.projection)
    report.print_rows([
        ("domain", f"R^{torus.dim}" + f", lifted to a {torus.axes}-torus" * bool(torus.axes)),
        *[("projection", projection)] * bool(torus.axes),
        *geometry_rows(found),
        ("method", f"{method._name}, to tol {task.tol:g}"),
        ("memory", size),
    ])  # fmt: skip
