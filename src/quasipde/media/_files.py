"""Media from the user's files."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike, DTypeLike

from ..files import mode_table
from ..files.atomic import PathLike, as_path
from ..files.readers import samples
from ..functions.function import Function
from ..physics.core.equation import Matrix

Level: TypeAlias = float | str | range | tuple[float, float]


def read_modes(path: PathLike, projection: ArrayLike | None = None) -> Function:
    """A trigonometric polynomial from a table of its modes.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file. Its columns are the indices k1, k2, ... or the wave vectors kx, ky, kz; and then amplitude,
        or re and im, or amplitude and phase.
    projection : d x n array, optional
        Needed with indices.

    Returns
    -------
    Function

    Raises
    ------
    InputError
        With the line, for whatever is unreadable or could mean two things.

    Examples
    --------
    >>> np.savetxt("modes.txt", [[0, 2], [1, 0.5], [-1, 0.5]], header="k1 amplitude")
    >>> print(qp.media.read_modes("modes.txt", [[1]])(0))
    3.0
    """
    return mode_table.read_modes(as_path(path), projection)


def read_samples(
    path: PathLike | Sequence[PathLike],
    projection: ArrayLike | None = None,
    *,
    period: ArrayLike | None = None,
    variable: str | None = None,
    levels: Mapping[Level, ArrayLike] | Sequence[tuple[Level, ArrayLike]] | None = None,
    interpolate: bool = False,
    channel: int | Sequence[int] | None = None,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    kind: str | None = None,
    mirror: bool = False,
    spacing: ArrayLike | None = None,
    axes: str | None = None,
    max_memory: float | str | None = None,
) -> Function | Matrix:
    """A medium from an array, a table, an image or a scan.

    An array's first axis is x, unless its file or `axes` says otherwise.
    In an image x runs to the right, y upwards, and z through the pages.

    Parameters
    ----------
    path : str or path, or a list of them
        A NumPy, MATLAB, HDF5, NetCDF, DREAM.3D, text, PNG, TIFF, VTK or raw file, which may be in a .gz or .zip
        file; or a folder or list of slices.
    projection : d x n array, optional
        With it the samples are those of the parent function on the torus; without it, of a periodic cell.
    period : number or sequence, optional
        The cell's sides; by default from the file's voxel size, or 1.
    variable : str, optional
        Which of several arrays: a name, "struct.field", or the path of a dataset.
    levels : mapping, optional
        From labels, or ranges (low, high) of grey, to each phase's value: a number, one for each axis, or a matrix.
    interpolate : bool
        Whether greys between the listed levels get values between theirs.
    channel : int or (int, int), optional
        Which channel or time point of an image, from 0; or both.
    shape, dtype : tuple and str, optional
        Of a raw volume, with x first and running fastest. For a table, `shape` says that every cell is a value.
    kind, mirror : str and bool, optional
        As for `Function.from_samples`. With `levels` and no `interpolate`, the default kind is "voxels".
    spacing : number or sequence, optional
        The voxel's sides along x, y and z, in place of `period` and of what the file states.
    axes : str, optional
        The order in which the file stores its axes, the slowest first, such as "zyx".
    max_memory : bytes or text such as "2GB", optional
        A file that would take more is refused before it is read. By default most of what is free.

    Returns
    -------
    Function
        Or a matrix of them, if `levels` has more than one number for a phase.

    Raises
    ------
    InputError
        If the file is unreadable, or its meaning is in doubt.

    Examples
    --------
    >>> np.save("labels.npy", [[0, 0], [1, 1]])
    >>> layers = qp.media.read_samples("labels.npy", levels={0: 1, 1: 3})
    >>> print(np.diag(qp.homogenize(layers).tensor).round(6))
    [1.5 2. ]
    """
    given = [as_path(one) for one in path] if isinstance(path, list | tuple) else as_path(path)
    choices = samples.checked_choices(variable, channel, shape, dtype, axes, max_memory)
    return samples.read_samples(given, projection, period, spacing, choices, levels, interpolate, kind, mirror)
