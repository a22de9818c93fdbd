"""The command. This module imports nothing heavy, so that --help is quick."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from ..runner.catalogue import find_job, job_summaries
from ..runtime.errors import ConvergenceError, InputError, unknown
from ..runtime.ranks import launcher_rank
from ..version import __version__

BAD_INPUT = 2
NOT_REACHED = 3
INTERRUPTED = 130


class _Commands(click.Group):
    """A command for each job, made only when it is called."""

    def _summaries(self) -> dict[str, str]:
        return job_summaries() | {name: own.get_short_help_str(100) for name, own in self.commands.items()}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._summaries())

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(self._summaries().items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name, jobs = cmd_name.replace("_", "-"), job_summaries()
        if name in jobs:
            from .options import command_of

            return command_of(find_job(name), jobs[name])
        if name not in self.commands and not cmd_name.startswith("-") and not ctx.resilient_parsing:
            raise unknown("command", name, self._summaries())
        return self.commands.get(name)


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


@commands.command()
@click.argument("name", required=False)
@click.option("--out", default="reproduction", show_default=True, metavar="FOLDER", help="Where to write.")
@click.option("--max-memory", default="2GiB", show_default=True, metavar="BYTES", help="Larger cells are left out.")
def reproduce(name: str | None, out: str, max_memory: str) -> int:
    """Compute the paper's tables and figures beside the printed values.

    NAME is one of table1 to table17 and figure1 to figure6; without it, all of them.
    """
    from ..paper.experiments.report import reproduce

    if launcher_rank() == 0:
        reproduce(name, Path(out), max_memory)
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
