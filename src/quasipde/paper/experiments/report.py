"""The experiments of Jiang, Li, Zhang and Zhang, computed and set beside what they print."""

import sys
from pathlib import Path
from typing import Any

from ...files.atomic import cannot_write, check_writable, replacing
from ...plots.figures import save_figure
from ...runtime.errors import unknown
from ...runtime.free_memory import default_budget
from ...runtime.memory import parse_bytes
from ...runtime.progress import progress_bar
from .figures import FIGURES
from .printed import PRINTED
from .tables import TABLES, Table

_LEGEND = (
    "Each cell is the computed value, then the printed one in brackets. `*` marks a difference of more than 2 %; "
    "errors below 1e-11 count as equal, and times, which depend on the machine, are never marked.\n"
)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3e}" if not 0.1 <= value < 1000 else f"{value:#.4g}"
    return "-" if value is None else str(value)


def cell(label: str, computed: Any, printed: float | None) -> str:
    if printed is None:
        return _shown(computed)
    comparable = (
        isinstance(computed, int | float) and not label.startswith("seconds") and max(computed, printed) > 1e-11
    )
    differs = comparable and abs(computed - printed) > 0.02 * printed
    return f"{_shown(computed)} ({printed:.3g}){' *' * bool(differs)}"


def markdown(number: int, table: Table) -> str:
    rows = [[table.heading, *map(str, table.columns)]]
    for label, values in table.rows.items():
        printed = PRINTED[number].get(label, [None] * len(values))
        rows.append([label, *(cell(label, *pair) for pair in zip(values, printed, strict=True))])
    if default := table.default:
        facts = [f"error {default.error:.1e}", f"{default.seconds:.2g} s", f"{default.modes} modes"]
        rows.append(["default method", *facts, *[""] * (len(table.columns) - len(facts))])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(text.ljust(width) for text, width in zip(row, widths)) + " |" for row in rows]
    return f"## Table {number}. {table.title}\n\n" + "\n".join(lines) + "\n"


def reproduce(name: str | None, folder: Path, max_memory: str) -> None:
    """Print each table, and write it and each figure to a file of its name."""
    names = [*(f"table{number}" for number in TABLES), *(f"figure{number}" for number in FIGURES)]
    if name is not None and name.lower() not in names:
        raise unknown("table or figure", name, names)
    budget = min(parse_bytes(max_memory), default_budget())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    check_writable(folder / "table1.md")
    if name is None or name.lower().startswith("table"):
        print(_LEGEND)
    with progress_bar(iterable=names if name is None else [name.lower()], leave=False) as bar:
        for item in bar:
            bar.set_description(item)
            if item.startswith("figure"):
                save_figure(FIGURES[int(item[6:])](budget), folder / f"{item}.png")
                bar.write(f"Figure {item[6:]}: {folder / item}.png")
            else:
                text = markdown(int(item[5:]), TABLES[int(item[5:])](budget))
                with replacing(folder / f"{item}.md") as stream:
                    stream.write(f"{text}\n{_LEGEND}".encode())
                bar.write(text)
            sys.stdout.flush()
