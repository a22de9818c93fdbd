"""How samples from a file were laid out in space, and on whose word."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

FILE, FLAG, DEFAULT = "file", "flag", "default"


@dataclass(frozen=True)
class Geometry:
    """The layout that `read_samples` settled on. Each origin is FILE, FLAG (also for a keyword or a key) or DEFAULT.

    spacing: a voxel's sides along x, y and z, with an origin for each; None if a projection gives the cell.
    axes: the order in which the file stores its axes, the slowest first; empty for more than three.
    files: what was read. It is not stored with a result.
    """

    counts: list[int]
    counts_from: str
    spacing: list[float] | None
    spacing_from: list[str]
    unit: str | None
    axes: str
    axes_from: str
    files: tuple[Path, ...] = ()

    @property
    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "files"}
