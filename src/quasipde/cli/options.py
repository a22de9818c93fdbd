"""A job's command, with the flags that follow from its inputs and its methods."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..runner.inputs import Input, Kind
from ..runner.job import Job
from ..runner.options import settings_of
from .single import execute

PATH = click.Path(path_type=Path, readable=False)
Option = Callable[[Any], Any]

_METAVARS = {Kind.NUMBERS: "T[,T...]|FROM:TO:COUNT", Kind.DIRECTION: "X[,Y,Z]"}
_METAVARS |= {Kind.NUMBER: "NUMBER", Kind.PATH: "X,Y:X,Y[:...]:COUNT", Kind.BOX: "LOW:HIGH[,...]"}


def _only_one(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    if len(values) > 1:
        raise click.BadParameter("give it once; quasipde.sweep, in Python, varies several names")
    return next(iter(values), None)


def _formula(flag: str, meaning: str) -> Option:
    return click.option(flag, metavar="FORMULA", help=meaning)


_SOLID = (
    _formula("--young", "For a solid, two of five constants, for a scan as in 0=3,1=70: Young's modulus,"),
    _formula("--poisson", "Poisson's ratio,"),
    _formula("--bulk", "the bulk modulus,"),
    _formula("--shear", "the shear modulus,"),
    _formula("--lame", "and Lame's first parameter."),
    click.option("--stiffness", metavar="MATRIX", help="Or its stiffness in Voigt form, 3 x 3 or 6 x 6."),
    click.option("--plane", metavar="strain|stress", help="For a solid in two dimensions; by default strain."),
)
_SCAN = (
    click.option("--levels", metavar="GREY=VALUE,...", help="For a scan: each phase's value, as in 0=0,1-255=2.5."),
    click.option("--mirror", is_flag=True, help="For a scan that is not periodic: reflect it in each axis."),
    click.option("--variable", metavar="NAME", help="For a scan: which of the file's arrays,"),
    click.option("--channel", metavar="N", help="or which of the image's channels."),
    click.option("--shape", metavar="NX,NY,NZ", help="For a raw scan: its size,"),
    click.option("--dtype", metavar="TYPE", help="and its type of number, as in uint8."),
    click.option("--spacing", metavar="DX[,DY,DZ]", help="For a scan: the sides of a voxel,"),
    click.option("--axes", metavar="ORDER", help="and the order in which the file stores its axes, as in zyx."),
)
_SETTINGS = {
    "size": ("N[,N...]", "A fixed number of points on each axis; for periodic and filtered, on a unit length."),
    "period": ("L", "The cell's length, for periodic and filtered; or a scan's sides, L[,L...]."),
    "subdivide": ("N", "For mesh: split each voxel N times along each axis."),
}
_VIEW = click.option("--window", "view", metavar="LOW:HIGH[,...]", help="The part of space to draw or export.")
_COMMON = (
    click.option("--dim", metavar="D", help="The dimension of space; by default the last variable used."),
    click.option("--tol", metavar="TOL", help="The relative error allowed."),
    click.option("--max-memory", metavar="BYTES", help="As in 2GB; by default most of what is free."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option(
        "--out",
        type=PATH,
        multiple=True,
        metavar="FILE",
        help="The result (.nc), or fields (.csv .mat .vtk .vti .tif).",
    ),
    click.option("--plot", type=PATH, metavar="FILE", help="Draw the result (.png, .pdf, .svg; in time also .gif)."),
    click.option(
        "--sweep",
        metavar="NAME=VALUES",
        multiple=True,
        callback=_only_one,
        help="Vary a parameter, into a CSV file and a plot: over FROM:TO:COUNT, FROM:TO:COUNT:log, or a list A,B,C.",
    ),
    click.option("--checkpoint", type=PATH, metavar="FILE", help="Save progress here, and resume from it."),
    click.option("--dry-run", is_flag=True, help="Show the torus, the method and the memory, without solving."),
)


def _options_of(own: Input) -> list[Option]:
    flag = click.option(f"--{own.name.replace('_', '-')}", metavar=_METAVARS.get(own.kind, "FORMULA"), help=own.help)
    return [flag, *_SOLID, *_SCAN] if own.kind is Kind.MATERIAL else [flag]


def command_of(job: type[Job], summary: str) -> click.Command:
    takes_scans = any(own.kind is Kind.MATERIAL for own in job.inputs)
    metavar = "[PROBLEM.toml | SCAN]" if takes_scans else "[PROBLEM.toml]"
    options = [click.argument("problem", required=False, type=PATH, metavar=metavar)]
    if takes_scans:
        options.append(click.argument("further_scans", nargs=-1, type=PATH, metavar="[SCAN]..."))
    options += [option for own in job.inputs for option in _options_of(own)]
    names = ", ".join(method.__name__.lower() for method in job.methods)
    options.append(click.option("--method", metavar="NAME", help=f"One of: {names}."))
    for name, (metavar, meaning) in _SETTINGS.items():
        if any(name in settings_of(method) for method in job.methods):
            options.append(click.option(f"--{name}", metavar=metavar, help=meaning))

    def run(**flags: Any) -> int:
        """A flag that this command lacks counts as not given."""
        return execute(job, defaultdict(lambda: None, flags))

    # A job that is posed in a window takes that flag for itself, and its pictures show the whole.
    view = [] if any(own.name == "window" for own in job.inputs) else [_VIEW]
    for option in reversed([*options, *_COMMON, *view]):
        run = option(run)
    remarks = "Flags override the problem file." + " Several scans give one table." * takes_scans
    return click.command(job.command(), help=f"{summary} {remarks}")(run)
