"""The flags of each command."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path, readable=False)
Command = Callable[..., int]
Option = Callable[[Command], Command]


def _formula(flag: str, meaning: str) -> Option:
    return click.option(flag, metavar="FORMULA", help=meaning)


def _problem(metavar: str) -> Option:
    return click.argument("problem", required=False, type=PATH, metavar=metavar)


def _method(names: str) -> Option:
    return click.option("--method", metavar="NAME", help=names)


_COEFFICIENT = _formula("--coefficient", "A formula, a medium's name, or a matrix [[a, b], [b, c]].")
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
_SIZE = click.option("--size", metavar="N[,N...]", help="For collocation: a fixed number of points on each axis.")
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
    click.option("--window", metavar="LOW:HIGH[,...]", help="The part of space to draw or export."),
    click.option("--sweep", metavar="NAME=FROM:TO:COUNT", help="Vary a parameter, into a CSV file and a plot."),
    click.option("--dry-run", is_flag=True, help="Show the torus, the method and the memory, without solving."),
)

FURTHER_SCANS = click.argument("further_scans", nargs=-1, type=PATH, metavar="[SCAN]...")
LINEAR = (
    _problem("[PROBLEM.toml | SCAN]"),
    _COEFFICIENT,
    *_SOLID,
    _method("adaptive, collocation, mesh, compressed, periodic or filtered."),
    click.option("--size", metavar="N[,N...]", help="Points on each axis; for periodic and filtered, a unit length."),
    click.option(
        "--period", metavar="L", help="The cell's length, for periodic and filtered; or a scan's sides, L[,L...]."
    ),
    click.option("--subdivide", metavar="N", help="For mesh: split each voxel N times along each axis."),
    *_SCAN,
    *_COMMON,
    click.option("--checkpoint", type=PATH, metavar="FILE", help="Save progress here, and resume from it."),
)
OF_SOLVE = (
    _formula("--source", "The right-hand side f, with mean zero unless there is a reaction; for a solid [fx, fy]."),
    _formula("--exact", "A solution to derive the source from; reports the true error."),
    _formula("--reaction", "The coefficient c of u, which must not be negative."),
)
NONLINEAR = (
    _problem("[PROBLEM.toml]"),
    _formula("--energy", "The energy density, in x, y, z and g = |grad u|, or gx, gy, gz."),
    click.option(
        "--gradient", metavar="GX[,GY,GZ]", help="The mean gradient. --sweep gradient=0:2:21 varies its size."
    ),
    _method("collocation."),
    _SIZE,
    *_COMMON,
)
IN_TIME = (
    _problem("[PROBLEM.toml]"),
    _COEFFICIENT,
    _formula("--initial", "u at t = 0."),
    click.option("--times", metavar="T[,T...]|FROM:TO:COUNT", help="When u is wanted."),
    _method("adaptive or collocation."),
    _SIZE,
    *_COMMON,
)
OF_HEAT = (_formula("--source", "The source f."), _formula("--reaction", "The coefficient c of u."))
OF_WAVE = (_formula("--velocity", "u_t at t = 0."), _formula("--density", "The density rho; by default 1."))
OF_SCHRODINGER = (_formula("--potential", "The potential v."),)


def with_options(*options: Option) -> Option:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _names(*options: Option) -> list[Any]:
    return [each.name for each in click.command()(with_options(*options)(lambda: 0)).params]


# A command's flags are completed with those of the others, as not given.
ALL_FLAGS: dict[str, Any] = dict.fromkeys(
    _names(*LINEAR, FURTHER_SCANS, *OF_SOLVE) + _names(*NONLINEAR) + _names(*IN_TIME, *OF_WAVE, *OF_SCHRODINGER)
)
