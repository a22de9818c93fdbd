"""The command. This module imports nothing heavy, so that --help is quick."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..runtime.errors import ConvergenceError, InputError, unknown
from ..runtime.ranks import launcher_rank
from ..version import __version__

BAD_INPUT, NOT_REACHED, INTERRUPTED = 2, 3, 130
_PATH = click.Path(path_type=Path, readable=False)


class _Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            raise unknown("command", args[0], self.commands)
        return super().resolve_command(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="quasipde")
def commands() -> None:
    """Elliptic equations with quasiperiodic coefficients, and effective tensors, with error bounds.

    \b
    quasipde homogenize --coefficient "3 + cos(x) + cos(sqrt(2)*x)"
    quasipde homogenize --young "3 + cos(x)*cos(y)" --poisson 0.3
    quasipde homogenize scan.tif --levels 0=0,255=1 --mirror
    quasipde solve --coefficient "3 + cos(x)" --source "sin(sqrt(2)*x)"

    Exit status: 0 done, 2 bad input, 3 accuracy not reached, 130 interrupted.
    """


def _problem_options(command: Callable[..., int]) -> Callable[..., int]:
    options = [
        click.argument("problem", required=False, type=_PATH, metavar="[PROBLEM.toml | SCAN]"),
        click.option(
            "--coefficient", metavar="FORMULA", help="A formula, a medium's name, or a matrix [[a, b], [b, c]]."
        ),
        click.option("--young", metavar="FORMULA", help="For a solid, two of five constants: Young's modulus,"),
        click.option("--poisson", metavar="FORMULA", help="Poisson's ratio,"),
        click.option("--bulk", metavar="FORMULA", help="the bulk modulus,"),
        click.option("--shear", metavar="FORMULA", help="the shear modulus,"),
        click.option("--lame", metavar="FORMULA", help="and Lame's first parameter."),
        click.option("--stiffness", metavar="MATRIX", help="Or its stiffness in Voigt form, 3 x 3 or 6 x 6."),
        click.option("--plane", metavar="strain|stress", help="For a solid in two dimensions; by default strain."),
        click.option("--dim", metavar="D", help="The dimension of space; by default the last variable used."),
        click.option("--tol", metavar="TOL", help="The relative error allowed."),
        click.option("--method", metavar="NAME", help="adaptive, collocation, mesh, compressed, periodic or filtered."),
        click.option(
            "--size", metavar="N[,N...]", help="Points on each axis; for periodic and filtered, a unit length."
        ),
        click.option(
            "--period", metavar="L", help="The cell's length, for periodic and filtered; or a scan's sides, L[,L...]."
        ),
        click.option("--subdivide", metavar="N", help="For mesh: split each voxel N times along each axis."),
        click.option("--levels", metavar="GREY=VALUE,...", help="For a scan: each phase's value, as in 0=0,1-255=2.5."),
        click.option("--mirror", is_flag=True, help="For a scan that is not periodic: reflect it in each axis."),
        click.option("--variable", metavar="NAME", help="For a scan: which of the file's arrays,"),
        click.option("--channel", metavar="N", help="or which of the image's channels."),
        click.option("--shape", metavar="NX,NY,NZ", help="For a raw scan: its size,"),
        click.option("--dtype", metavar="TYPE", help="and its type of number, as in uint8."),
        click.option("--max-memory", metavar="BYTES", help="As in 2GB; by default most of what is free."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option(
            "--out", type=_PATH, multiple=True, metavar="FILE", help="The result (.nc), or fields (.csv .mat .vtk)."
        ),
        click.option("--plot", type=_PATH, metavar="FILE", help="Draw the result (.png, .pdf, .svg)."),
        click.option("--window", metavar="LOW:HIGH[,...]", help="The part of space to draw or export."),
        click.option("--sweep", metavar="NAME=FROM:TO:COUNT", help="Vary a parameter, into a CSV file and a plot."),
        click.option("--checkpoint", type=_PATH, metavar="FILE", help="Save progress here, and resume from it."),
        click.option("--dry-run", is_flag=True, help="Show the torus, the method and the memory, without solving."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@commands.command()
@_problem_options
def homogenize(**flags: Any) -> int:
    """Compute the effective conductivity A* or stiffness C* of a medium. Flags override the problem file."""
    from .single import execute

    return execute("homogenize", flags)


@commands.command()
@click.option("--source", metavar="FORMULA", help="The right-hand side f, with mean zero; for a solid [fx, fy].")
@click.option("--exact", metavar="FORMULA", help="A solution to derive the source from; reports the true error.")
@_problem_options
def solve(**flags: Any) -> int:
    """Solve -div(a grad u) = f on all of space, or for the displacement of a solid. Flags override the problem file."""
    from .single import execute

    return execute("solve", flags)


@commands.command()
@click.argument("name", required=False)
@click.option("--out", type=_PATH, default="reproduction", show_default=True, metavar="FOLDER", help="Where to write.")
@click.option("--max-memory", default="2GiB", show_default=True, metavar="BYTES", help="Larger cells are left out.")
def reproduce(name: str | None, out: Path, max_memory: str) -> int:
    """Compute the paper's tables and figures beside the printed values.

    NAME is one of table1 to table17 and figure1 to figure6; without it, all of them.
    """
    from ..paper.experiments.report import reproduce

    if launcher_rank() == 0:
        reproduce(name, out, max_memory)
    return 0


def say(message: object) -> None:
    """One line on stderr, from one rank."""
    if launcher_rank() == 0:
        click.echo(f"quasipde: {message}", err=True)


def _status() -> int:
    try:
        return int(commands.main(prog_name="quasipde", standalone_mode=False) or 0)
    except click.ClickException as error:
        if launcher_rank() == 0:
            error.show()
        return BAD_INPUT
    except InputError as error:
        say(error)
        return BAD_INPUT
    except ConvergenceError as error:
        say(error)
        return NOT_REACHED
    except MemoryError:
        say("the machine's memory ran out; set --max-memory lower, or raise --tol")
        return NOT_REACHED
    except (KeyboardInterrupt, Exception) as raised:
        # Click turns both Ctrl-C and the end of any file into Abort.
        cause = raised.__cause__ if isinstance(raised, click.Abort) else raised
        if isinstance(cause, KeyboardInterrupt):
            say("interrupted")
            return INTERRUPTED
        if os.environ.get("QUASIPDE_DEBUG"):
            raise
        say(f"internal error, {cause!r}; please report it with the traceback that QUASIPDE_DEBUG=1 shows")
        return 1


def _interrupt_lost(unraisable: Any) -> None:
    """Ctrl-C inside one of the compiler's callbacks cannot unwind, and would be ignored."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        say("interrupted")
        os._exit(INTERRUPTED)
    sys.__unraisablehook__(unraisable)


def main() -> None:
    # Before NumPy loads: BLAS then starts no threads, which quasipde would not use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.unraisablehook = _interrupt_lost
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    sys.exit(_status())
