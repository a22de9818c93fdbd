"""One run of solve or homogenize, in one process or on the ranks that mpiexec started."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..api.choice import candidates
from ..api.running import Prepared, prepare, require_applicable, run
from ..files.export import WRITERS
from ..functions.function import Function, Window
from ..lattice.torus import Torus
from ..methods.collocation import Collocation
from ..methods.mesh import Mesh
from ..methods.method import Method
from ..methods.task import Checkpoint, Task
from ..physics.core.problem import Problem
from ..physics.posing.linear import SourceLike
from ..results.geometry import geometries, geometry_rows
from ..results.result import Result, Solution
from ..runtime.errors import ConvergenceError, InputError
from ..runtime.memory import format_bytes
from ..runtime.ranks import ALONE, Team, launcher_hides_size, launcher_size, require_mpi_extra, runs_alone
from . import report, request, say
from .problem_file import Description
from .request import Flags
from .tasks import TASK_KEYS

_RESUMABLE = "collocation, mesh on voxels, and adaptive on polynomials"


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


def _require_same_request(job_name: str, flags: Flags, description: Description, team: Team) -> None:
    """A task farm starts its runs with the same launcher as one shared run."""
    if team.size == 1:
        return
    with team.together():
        outputs = [path and path.resolve() for path in (*flags["out"], flags["plot"], flags["checkpoint"])]
        options = [flags[name] for name in ("sweep", "window", "dry_run", "as_json", "further_scans")]
        stated = job_name, description.identity(), outputs, options
    if rank := team.first_to_differ(stated):
        raise InputError(
            f"ranks 0 and {rank} were given different problems, data or outputs, but the ranks of one job share one "
            f"problem; to run each by itself, set {ALONE}=1"
        )


def execute(job_name: str, flags: Flags) -> int:
    team = _world()
    if flags["further_scans"]:
        return _execute_for_each(flags, team)
    return _execute(job_name, flags, team)


def _execute_for_each(flags: Flags, team: Team) -> int:
    from .several import homogenize_each

    scans = [flags["problem"], *flags["further_scans"]]
    if flags["dry_run"]:
        for scan in scans:
            say(scan)
            _execute("homogenize", flags | {"problem": scan}, team)
        return 0
    with team.all_or_abort():
        if team.size > 1:
            with team.together():
                description = request.describe("homogenize", flags)
            _require_same_request("homogenize", flags, description, team)
        return homogenize_each(scans, flags, team)


def _execute(job_name: str, flags: Flags, team: Team) -> int:
    with team.all_or_abort():
        with team.together():
            description = request.describe(job_name, flags)
            settings, window = request.Settings.of(description), request.window(flags["window"])
        _require_same_request(job_name, flags, description, team)
        if flags["sweep"] is not None:
            from .sweep import sweep

            return sweep(description, flags, team)
        if job_name in TASK_KEYS:
            return _run_task(description, settings, flags, window, team)
        with team.together():
            if team.rank == 0:
                request.check_outputs(flags, description)
            asked, exact = request.request_of(description, settings)
        prepared = prepare(asked, settings.method, team)
        _check_window(prepared.job.problem.dim, flags, window)
        method = _method(prepared.job, settings.method, flags, team)
        saves_a_mesh = isinstance(method, Mesh) and flags["checkpoint"] and method._can_resume(prepared.job.problem)
        is_distributed = hasattr(method, "comm") and not saves_a_mesh
        if method and flags["dry_run"]:
            if team.rank == 0:
                ranks, job = team.size if is_distributed else 1, prepared.job
                data = (*prepared.posed.material.functions, *prepared.posed.source)
                _dry_run(job.problem.torus, job, method, ranks, method._memory(job, ranks), flags["as_json"], data)
            return 0
        if method and team.size > 1:
            if is_distributed:
                method = replace(method, **{"comm": team.comm})
            else:
                say(f"the method {method._name} is not distributed, so it runs once, on rank 0")
                if team.rank:
                    return 0
        _run(prepared, method, flags, window, exact)
        return 0


def _run_task(
    description: Description, settings: request.Settings, flags: Flags, window: Window | None, team: Team
) -> int:
    with team.together():
        if team.rank == 0:
            request.check_outputs(flags, description)
    method = settings.method or Collocation()
    if team.size > 1 and "energy" in description.entries and isinstance(method, Collocation):
        settings = replace(settings, method=replace(method, comm=team.comm))
    elif team.size > 1:
        say(f"{description.job} is not distributed, so it runs once, on rank 0")
        if team.rank:
            return 0
    task = settings.task(description)
    _check_window(task.torus.dim, flags, window)
    if flags["dry_run"]:
        if team.rank == 0:
            _dry_run(task.torus, task.limits, task.method, task.team.size, None, flags["as_json"])
        return 0
    try:
        result = task.run(sys.stderr.isatty())
    except ConvergenceError as error:
        _deliver(error.result, task.method, flags, window, None)
        raise
    _deliver(result, task.method, flags, window, None)
    return 0


def _method(job: Task, named: Method | None, flags: Flags, team: Team) -> Method | None:
    """None leaves the choice to the run, which may then try a second method."""
    options = [named] if named else candidates(job)
    if not named and flags["checkpoint"]:
        from ..files.checkpoint import saved_method

        if saved_method(flags["checkpoint"]) == "collocation":  # A run that Collocation began goes on with it.
            named = Collocation()
            options = [named]
    if not (named or team.size > 1 or flags["dry_run"]):
        return None
    shared = [option for option in options if team.size > 1 and hasattr(option, "comm")]
    method = (shared + options)[0]
    require_applicable(method, job.problem)
    if named and flags["checkpoint"] and not method._can_resume(job.problem):
        raise InputError(f"--checkpoint works with {_RESUMABLE}; choose one")
    return method


def _check_window(dim: int, flags: Flags, window: Window | None) -> None:
    if window is not None:
        from ..results.window import window_ticks

        window_ticks(window, 2, dim, 1.0, (2, 2) if flags["plot"] else (2, 2, 2))


def _dry_run(
    torus: Torus,
    job: Task,
    method: Method,
    ranks: int,
    memory: float | None,
    as_json: bool,
    data: Sequence[Function] = (),
) -> None:
    found = geometries(data)
    if as_json:
        facts = {"projection": torus.projection, "method": method._name, "settings": method._settings, "tol": job.tol}
        facts |= report.geometry_facts(found)
        report.print_json(facts | {"ranks": ranks, "memory": memory and round(memory), "max_memory": job.max_memory})
        return
    size = "depends on the refinement" + "; give --size for a figure" * (
        isinstance(method, Collocation) and isinstance(job, Task)
    )
    if memory is not None:
        verdict = "fits" if memory <= job.max_memory else "does NOT fit"
        size = f"{format_bytes(memory)} per rank on {ranks}; that {verdict} in {format_bytes(job.max_memory)}"
    report.print_rows([
        ("domain", f"R^{torus.dim}, lifted to a {torus.axes}-torus"),
        ("projection", "\n".join(" ".join(f"{value:12.6g}" for value in row) for row in torus.projection)),
        *geometry_rows(found),
        ("method", f"{method._name}, to tol {job.tol:g}"),
        ("memory", size),
    ])  # fmt: skip


def _run(
    prepared: Prepared, method: Method | None, flags: Flags, window: Window | None, exact: SourceLike | None
) -> None:
    checkpoint = None
    if flags["checkpoint"]:
        from ..files.checkpoint import CheckpointFile

        checkpoint = CheckpointFile(flags["checkpoint"], lambda: say(f"resuming from {flags['checkpoint']}"))

    def checkpoint_for(problem: Problem, chosen: Method) -> Checkpoint | None:
        if checkpoint and not chosen._can_resume(problem):
            say(f"warning: {chosen._name} writes no checkpoint for this problem; --checkpoint works with {_RESUMABLE}")
            return None
        return checkpoint and checkpoint.for_stage(problem, chosen)

    try:
        result = run(prepared, method, sys.stderr.isatty(), checkpoint_for)
    except ConvergenceError as error:
        _deliver(error.result, method, flags, window, exact)
        raise
    _deliver(result, method, flags, window, exact)


def _deliver(
    result: Result, method: Method | None, flags: Flags, window: Window | None, exact: SourceLike | None
) -> None:
    """All ranks that hold part of the result go through this together; the first prints and writes."""
    team = method._team if method else Team()
    errors = report.true_errors(result, exact) if exact is not None and isinstance(result, Solution) else {}
    rows = result._summary()
    if errors:
        rows.insert(2, ("true error", "{true_error:.2e} in the energy norm, {true_rms_error:.2e} rms".format(**errors)))
    # A grid too small to share leaves the whole result on every rank.
    shared = result._amplitudes is not None and result._amplitudes.team.size > 1
    # Whichever of the files and stdout fails, the other still gets the result.
    try:
        if team.rank == 0 or shared:
            _write(result, flags["out"], flags["plot"], window, team.rank == 0)
    finally:
        if team.rank == 0 and flags["as_json"]:
            report.print_json(report.as_dictionary(result) | errors)
        elif team.rank == 0:
            report.print_rows(rows)


def _write(result: Result, outputs: tuple[Path, ...], picture: Path | None, window: Window | None, leads: bool) -> None:
    for path in outputs:
        if path.suffix.lower() in (*WRITERS, ".gif"):
            result.export(path, window=window)
        else:
            result.save(path)
    if picture and picture.suffix.lower() == ".gif":
        result.export(picture, window=window)
    elif picture:
        from ..plots.figures import save_figure
        from ..plots.kinds import overview

        figure = overview(result, window, None)
        if leads:
            save_figure(figure, picture)
