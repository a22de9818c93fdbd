"""How MPI ranks share a grid.

A Fourier transform goes in stages. In each, every rank holds a group of axes whole and transforms them, and the other
axes are cut into one box for each rank. Between stages the ranks exchange the intersections of their boxes. Two stages
are the usual slabs, and three the pencils.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

Box = tuple[range, ...]

# One more exchange, which also rules out the fused kernels, costs at least as much as this imbalance between the ranks.
_COST_OF_A_STAGE = 1.35


def half_shape(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a real transform's output."""
    return (*sizes[:-1], sizes[-1] // 2 + 1)


def volume(box: Box) -> int:
    return math.prod(block.stop - block.start for block in box)


def intersection(first: Box, second: Box) -> Box | None:
    common = tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second))
    return common if all(common) else None


class _Cut(NamedTuple):
    """`load` is the most points for each rank on either side."""

    load: float
    axis: int
    place: int
    left_ranks: int


def _cuts(lengths: dict[int, int], ranks: int) -> Iterator[_Cut]:
    """Near the middle of each axis. The ranks follow the cut, but neither side gets none, or more than its points."""
    for axis, length in lengths.items():
        plane = math.prod(lengths.values()) // length
        middle = round(length * (ranks // 2) / ranks)
        for place in range(max(1, middle - 1), min(length, middle + 2)):
            left, right = place * plane, (length - place) * plane
            left_ranks = min(max(round(ranks * place / length), 1, ranks - right), ranks - 1, left)
            yield _Cut(max(left / left_ranks, right / (ranks - left_ranks)), axis, place, left_ranks)


def _bisect(box: Box, axes: tuple[int, ...], ranks: int) -> list[Box]:
    """Recursive bisection along `axes` into `ranks` boxes, none empty. There must be that many points on those axes."""
    if ranks == 1:
        return [box]
    _, axis, place, left_ranks = min(_cuts({axis: box[axis].stop - box[axis].start for axis in axes}, ranks))
    left = (*box[:axis], box[axis][:place], *box[axis + 1 :])
    right = (*box[:axis], box[axis][place:], *box[axis + 1 :])
    return _bisect(left, axes, left_ranks) + _bisect(right, axes, ranks - left_ranks)


@dataclass(frozen=True)
class Stage:
    """`axes` are transformed in this stage. `boxes[r]` is rank r's part of the half spectrum."""

    axes: range
    boxes: list[Box]


def _stages(shape: tuple[int, ...], cuts: tuple[int, ...], ranks: int) -> list[Stage] | None:
    """The stages whose groups of axes end at `cuts`, from the last group to the first."""
    stages = []
    for start, stop in itertools.pairwise((0, *cuts, len(shape))):
        others = (*range(start), *range(stop, len(shape)))
        if math.prod(shape[axis] for axis in others) < ranks:
            return None
        stages.append(Stage(range(start, stop), _bisect(tuple(map(range, shape)), others, ranks)))
    return stages[::-1]


def largest_share(stages: list[Stage]) -> float:
    """The largest part of the grid that any rank holds in any stage."""
    whole = sum(map(volume, stages[0].boxes))
    return max(volume(box) for stage in stages for box in stage.boxes) / whole


def _balanced_cuts(shape: tuple[int, ...], groups: int) -> tuple[int, ...]:
    """The cuts that make the largest group of axes smallest, which leaves the most for the ranks to share."""

    def largest_group(cuts: tuple[int, ...]) -> int:
        return max(math.prod(shape[start:stop]) for start, stop in itertools.pairwise((0, *cuts, len(shape))))

    return min(itertools.combinations(range(1, len(shape)), groups - 1), key=largest_group)


@functools.lru_cache(maxsize=32)
def partition(sizes: tuple[int, ...], ranks: int) -> list[Stage] | None:
    """The stages of the forward transform; None for one rank, or a grid with fewer lines than there are ranks."""
    if ranks == 1:
        return None
    shape = half_shape(sizes)
    best, least_cost = None, math.inf
    # Three groups already leave about N^(2/3) lines to share.
    for groups in range(2, min(len(sizes), 3) + 1):
        if stages := _stages(shape, _balanced_cuts(shape, groups), ranks):
            cost = largest_share(stages) * _COST_OF_A_STAGE**groups
            if cost < least_cost:
                best, least_cost = stages, cost
    return best
