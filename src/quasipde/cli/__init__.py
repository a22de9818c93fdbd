"""The command. This module imports nothing heavy, so that --help is quick."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from ..runtime.errors import ConvergenceError, InputError, unknown
from ..runtime.ranks import launcher_rank
from ..version import __version__
from .options import (
    ALL_FLAGS,
    FURTHER_SCANS,
    IN_TIME,
    LINEAR,
    NONLINEAR,
    OF_HEAT,
    OF_SCHRODINGER,
    OF_SOLVE,
    OF_WAVE,
    PATH,
    with_options,
)

BAD_INPUT, NOT_REACHED, INTERRUPTED = 2, 3, 130


class _Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        args = [args[0].replace("_", "-"), *args[1:]]
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            raise unknown("command", args[0], self.commands)
        return super().resolve_command(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="quasipde")
def commands() -> None:
    """Equations with quasiperiodic coefficients, and effective properties, with error bounds.

    \b
    quasipde homogenize --coefficient "3 + cos(x) + cos(sqrt(2)*x)"
    quasipde homogenize --young "3 + cos(x)*cos(y)" --poisson 0.3
    quasipde homogenize scan.tif --levels 0=0,255=1 --mirror
    quasipde solve --coefficient "3 + cos(x)" --source "sin(sqrt(2)*x)"
    quasipde schrodinger --potential "cos(x) + cos(sqrt(2)*x)" --initial 1 --times 0:10:101 --plot u.png

    Exit status: 0 done, 2 bad input, 3 accuracy not reached, 130 interrupted.
    """


def _execute(job: str, flags: dict[str, Any]) -> int:
    from .single import execute

    return execute(job, ALL_FLAGS | flags)


@commands.command()
@with_options(*LINEAR, FURTHER_SCANS)
def homogenize(**flags: Any) -> int:
    """Compute the effective conductivity A* or stiffness C* of a medium. Flags override the problem file.

    Several scans give one table.
    """
    return _execute("homogenize", flags)


@commands.command()
@with_options(*OF_SOLVE, *LINEAR)
def solve(**flags: Any) -> int:
    """Solve -div(a grad u) + c u = f on all of space, or for a displacement. Flags override the problem file."""
    return _execute("solve", flags)


@commands.command("homogenize-nonlinear")
@with_options(*NONLINEAR)
def homogenize_nonlinear(**flags: Any) -> int:
    """Compute the effective energy, flux and tangent of a nonlinear law. Flags override the problem file."""
    return _execute("homogenize-nonlinear", flags)


@commands.command()
@with_options(*OF_HEAT, *IN_TIME)
def heat(**flags: Any) -> int:
    """Solve u_t = div(a grad u) - c u + f. Flags override the problem file."""
    return _execute("heat", flags)


@commands.command()
@with_options(*OF_WAVE, *IN_TIME)
def wave(**flags: Any) -> int:
    """Solve rho u_tt = div(a grad u). Flags override the problem file."""
    return _execute("wave", flags)


@commands.command()
@with_options(*OF_SCHRODINGER, *IN_TIME)
def schrodinger(**flags: Any) -> int:
    """Solve i u_t = -div(a grad u) + v u, with a = 1/2 unless it is given. Flags override the problem file."""
    return _execute("schrodinger", flags)


@commands.command()
@click.argument("name", required=False)
@click.option("--out", type=PATH, default="reproduction", show_default=True, metavar="FOLDER", help="Where to write.")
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
