"""Progress on stderr."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def progress_bar(**options: Any) -> Any:
    """A tqdm bar, by default shown only on a terminal."""
    from tqdm import tqdm

    # A terminal that reports no size would otherwise hide the bar.
    columns, rows = shutil.get_terminal_size()
    return tqdm(**{"file": sys.stderr, "ncols": columns - 1, "nrows": rows, "disable": None} | options)


@contextmanager
def progress_line(shown: bool) -> Iterator[Callable[[str], None]]:
    """A status line that appears once a run has taken a second, and is wiped at its end."""
    if not shown:
        yield lambda text: None
        return
    with progress_bar(bar_format="{elapsed}  {desc}", delay=1, leave=False, miniters=0, disable=False) as line:

        def show(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield show
