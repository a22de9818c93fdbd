"""A saved result, as the class that its job returns."""

from ..files.atomic import PathLike
from ..files.result_file import Record, read_record
from ..results.result import Result
from ..runtime.errors import InputError, shorten
from .catalogue import all_jobs


def load(path: PathLike) -> Result:
    """Read a result that `save` or `--out` wrote, with this or an earlier release.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result
        Of the class that was saved. Its `coefficient` or `source` is None if that was a Python callable.

    Raises
    ------
    InputError
        If the file is damaged, foreign, or of a newer format.

    Examples
    --------
    >>> qp.solve("2 + cos(x)", "sin(x)").save("u.nc")
    >>> print(f"{qp.load('u.nc').u(1.0):.5f}")
    0.38894
    """
    classes = {job.result_class._kind(): job.result_class for job in all_jobs()}

    def build(record: Record) -> Result:
        if (kind := record.attributes["kind"]) not in classes:
            raise InputError(f"{path} holds a {shorten(kind)}, of no known job; upgrade quasipde, or import that job")
        return classes[kind](**classes[kind]._restored(record))

    return read_record(path, build)
