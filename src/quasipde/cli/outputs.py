"""The files that a command writes, and what it prints."""

from pathlib import Path

from ..files.atomic import check_writable
from ..files.export import WRITERS
from ..files.result_file import check_result_name
from ..functions.function import Window
from ..plots.figures import PICTURE_SUFFIXES, save_figure
from ..results.result import Result
from ..runner.catalogue import find_job
from ..runtime.errors import InputError, unknown
from ..runtime.ranks import Team
from . import report
from .problem_file import Description
from .request import Flags


def check_outputs(flags: Flags, description: Description, is_table: bool = False) -> None:
    """Refuse before the work whatever could not be written after it. A table of several runs is no result's export."""
    result_class: type[Result] = find_job(description.job).result_class
    pictures = (*PICTURE_SUFFIXES, *(() if is_table else result_class._animation_suffixes))
    if flags["plot"] and flags["plot"].suffix.lower() not in pictures:
        raise unknown("kind of picture file", flags["plot"].suffix, pictures)
    taken = {path.resolve() for path in (flags["problem"], *description.data_files()) if path}
    for path in filter(None, (*flags["out"], flags["plot"], flags["checkpoint"])):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output of this run; choose another name")
        taken.add(path.resolve())
    for path in () if is_table else flags["out"]:
        if path.suffix.lower() in (*result_class._export_suffixes, *WRITERS):
            result_class._check_export(path, taken)
        else:
            check_result_name(path)


def window_of(text: str | None) -> Window | None:
    if text is None:
        return None
    if ":" not in text:
        raise InputError(f"--window {text} has no range; write LOW:HIGH, as in 0:10 or 0:10,0:5")
    spans = [Description().number(part.split(":") if ":" in part else part, "--window") for part in text.split(",")]
    return spans[0] if len(spans) == 1 else spans


def deliver(result: Result, team: Team, flags: Flags, window: Window | None) -> None:
    """All ranks of the team go through this together; the first prints and writes."""
    rows = result._summary()
    # Whichever of the files and stdout fails, the other still gets the result.
    try:
        if team.rank == 0 or result._team.size > 1:
            _write(result, flags["out"], flags["plot"], window, team.rank == 0)
    finally:
        if team.rank == 0 and flags["as_json"]:
            report.print_json(result._facts())
        elif team.rank == 0:
            report.print_rows(rows)


def _write(result: Result, outputs: tuple[Path, ...], picture: Path | None, window: Window | None, leads: bool) -> None:
    for path in outputs:
        if path.suffix.lower() in result._export_suffixes:
            result.export(path, window=window)
        else:
            result.save(path)
    if picture and picture.suffix.lower() in result._animation_suffixes:
        result.export(picture, window=window)
    elif picture:
        figure = result._overview(window, None)
        if leads:
            save_figure(figure, picture)
