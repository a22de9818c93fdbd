"""Progress on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_line(shown: bool) -> Iterator[Callable[[str], None]]:
    """A status line that appears once a run has taken a second, and is wiped at its end."""
    if not shown:
        yield lambda text: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed}  {desc}", file=sys.stderr, delay=1, leave=False, miniters=0) as line:

        def show(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield show
