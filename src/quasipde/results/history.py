"""The steps of a refinement, and their arrays in a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..runtime.arrays import Array

_PREFIX = "history_"


@dataclass(frozen=True)
class Step:
    """One stage of a refinement. `iterations` and `seconds` count from the start of the run."""

    modes: int
    iterations: int
    seconds: float
    error: float | None = None
    tensor: list[list[float]] | None = None
    lower: list[list[float]] | None = None
    upper: list[list[float]] | None = None


def history_arrays(history: Sequence[Step]) -> dict[str, Array]:
    """One for each field that some step has, with NaN for the others."""
    arrays = {}
    for own in fields(Step):
        values = [getattr(step, own.name) for step in history]
        if known := [value for value in values if value is not None]:
            missing = np.full(np.shape(known[0]), np.nan)
            arrays[_PREFIX + own.name] = np.array([missing if value is None else value for value in values])
    return arrays


def history_from(arrays: Mapping[str, Array]) -> tuple[Step, ...]:
    columns = {name.removeprefix(_PREFIX): array for name, array in arrays.items() if name.startswith(_PREFIX)}
    return tuple(
        Step(**{name: value.tolist() for name, value in zip(columns, row) if not np.isnan(value).any()})
        for row in zip(*columns.values())
    )
