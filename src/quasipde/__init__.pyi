from . import media
from .api.in_time import heat, schrodinger, wave
from .api.jobs import homogenize, solve
from .api.nonlinear import homogenize_nonlinear
from .files.result_file import load
from .functions.function import Function, function
from .methods.adaptive import Adaptive
from .methods.collocation import Collocation
from .methods.mesh import Mesh
from .paper.compressed import Compressed
from .paper.filtered import Filtered
from .paper.periodic import Periodic
from .physics.equations.elastic import Elastic
from .physics.posing.linear import source_for
from .results.result import Homogenization, Solution
from .runtime.errors import ConvergenceError, InputError
from .version import __version__

__all__ = [
    "Adaptive",
    "Collocation",
    "Compressed",
    "ConvergenceError",
    "Elastic",
    "Filtered",
    "Function",
    "Homogenization",
    "InputError",
    "Mesh",
    "Periodic",
    "Solution",
    "__version__",
    "function",
    "heat",
    "homogenize",
    "homogenize_nonlinear",
    "load",
    "media",
    "schrodinger",
    "solve",
    "source_for",
    "wave",
]
