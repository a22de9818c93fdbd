"""One run of solve or homogenize, in one process or on the ranks that mpiexec started."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import api
from ..choice import candidates
from ..files.export import WRITERS
from ..files.problem_file import Description
from ..methods.adaptive import Adaptive
from ..methods.collocation import Collocation
from ..methods.job import Job, Method
from ..results import Result, Solution
from ..runtime.errors import ConvergenceError, InputError
from ..runtime.memory import format_bytes
from ..runtime.ranks import ALONE, Team, launcher_size, require_mpi_extra, runs_alone
from . import report, request, say


def _world() -> Team:
    if runs_alone():
        return Team()
    require_mpi_extra()
    from mpi4py import MPI

    if MPI.COMM_WORLD.Get_size() != launcher_size():
        raise InputError(
            f"{launcher_size()} ranks were started, but MPI sees {MPI.COMM_WORLD.Get_size()}; "
            f"use the launcher of the library that the MPI extra loads, or set {ALONE}=1 to run each by itself"
        )
    return Team(MPI.COMM_WORLD)


def _require_same_request(job_name: str, flags: dict[str, Any], description: Description, team: Team) -> None:
    """A task farm starts its runs with the same launcher as one shared run."""
    if team.size == 1:
        return
    with team.together():
        outputs = [path and path.resolve() for path in (*flags["out"], flags["plot"], flags["checkpoint"])]
        options = [flags[name] for name in ("sweep", "window", "dry_run", "as_json")]
        stated = job_name, description.identity(), outputs, options
    if rank := team.first_to_differ(stated):
        raise InputError(
            f"ranks 0 and {rank} were given different problems, data or outputs, but the ranks of one job share one "
            f"problem; to run each by itself, set {ALONE}=1"
        )


def execute(job_name: str, flags: dict[str, Any]) -> int:
    team = _world()
    with team.all_or_abort():
        with team.together():
            description = request.describe(job_name, flags)
            settings, window = request.Settings.of(description), request.window(flags["window"])
        _require_same_request(job_name, flags, description, team)
        if flags["sweep"] is not None:
            from .sweep import sweep

            return sweep(description, flags, team)
        with team.together():
            if team.rank == 0:
                request.check_outputs(flags, description)
            coefficient, source, exact = request.functions(description)
        job = api.make_job(coefficient, source, settings.dim, settings.tol, settings.max_memory, team)
        _check_window(job, flags, window)
        method = settings.method
        if method is None and (team.size > 1 or flags["dry_run"] or flags["checkpoint"]):
            method = candidates(job)[0]
        if method:
            method._check(job.problem)
        resumable = isinstance(method, Collocation) or (isinstance(method, Adaptive) and job.problem.polynomial)
        if flags["checkpoint"] and not resumable:
            raise InputError("--checkpoint works with collocation, and with adaptive on polynomials; choose one")
        if flags["dry_run"]:
            assert method
            if team.rank == 0:
                _dry_run(job, method, team.size if isinstance(method, Collocation) else 1, flags["as_json"])
            return 0
        if team.size > 1:
            assert method
            if isinstance(method, Collocation):
                method = replace(method, comm=team.comm)
            else:
                say(f"the method {method._name} is not distributed, so it runs once, on rank 0")
                if team.rank:
                    return 0
        _run(job, method, flags, window, exact, {"coefficient": coefficient, "source": source})
        return 0


def _check_window(job: Job, flags: dict[str, Any], window: Any) -> None:
    if window is not None:
        from ..functions.window import window_ticks

        window_ticks(window, 2, job.problem.dim, 1.0, (2, 2) if flags["plot"] else (2, 2, 2))


def _dry_run(job: Job, method: Method, ranks: int, as_json: bool) -> None:
    torus, memory = job.problem.torus, method._memory(job, ranks)
    if as_json:
        facts = {"projection": torus.projection, "method": method._name, "settings": method._settings, "tol": job.tol}
        report.print_json(facts | {"ranks": ranks, "memory": memory and round(memory), "max_memory": job.max_memory})
        return
    size = "depends on the refinement" + "; give --size for a figure" * isinstance(method, Collocation)
    if memory is not None:
        verdict = "fits" if memory <= job.max_memory else "does NOT fit"
        size = f"{format_bytes(memory)} per rank on {ranks}; that {verdict} in {format_bytes(job.max_memory)}"
    report.print_rows([
        ("domain", f"R^{torus.dim}, lifted to a {torus.axes}-torus"),
        ("projection", "\n".join(" ".join(f"{value:12.6g}" for value in row) for row in torus.projection)),
        ("method", f"{method._name}, to tol {job.tol:g}"),
        ("memory", size),
    ])  # fmt: skip


def _run(
    job: Job, method: Method | None, flags: dict[str, Any], window: Any, exact: Any, given: dict[str, Any]
) -> None:
    checkpoint = None
    if flags["checkpoint"]:
        from ..files.checkpoint import CheckpointFile

        checkpoint = CheckpointFile(flags["checkpoint"], lambda: say(f"resuming from {flags['checkpoint']}"))
    try:
        result = api.run(job, method, sys.stderr.isatty(), given, checkpoint.for_stage if checkpoint else None)
    except ConvergenceError as error:
        _deliver(error.result, method, flags, window, exact)
        raise
    _deliver(result, method, flags, window, exact)


def _deliver(result: Result, method: Method | None, flags: dict[str, Any], window: Any, exact: Any) -> None:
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


def _write(result: Result, outputs: tuple[Path, ...], picture: Path | None, window: Any, leads: bool) -> None:
    for path in outputs:
        if path.suffix.lower() in WRITERS:
            result.export(path, window=window)
        else:
            result.save(path)
    if picture:
        from ..plots import overview, save_figure

        figure = overview(result, window, None)
        if leads:
            save_figure(figure, picture)
