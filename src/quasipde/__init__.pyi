from . import media
from .functions.function import Function, function
from .jobs._in_time import Evolution
from .jobs.eigenstates import Eigenstates, eigenstates
from .jobs.ground_state import GroundState, ground_state
from .jobs.heat import heat
from .jobs.homogenize import Homogenization, homogenize
from .jobs.homogenize_nonlinear import Response, homogenize_nonlinear
from .jobs.schrodinger import schrodinger
from .jobs.solve import Solution, solve, source_for
from .jobs.spectrum import Spectrum, spectrum
from .jobs.wave import wave
from .methods.adaptive import Adaptive
from .methods.collocation import Collocation
from .methods.mesh import Mesh
from .paper.compressed import Compressed
from .paper.filtered import Filtered
from .paper.periodic import Periodic
from .physics.equations.elastic import Elastic
from .results.result import Result
from .runner.loading import load
from .runner.sweep import sweep
from .runtime.errors import ConvergenceError, InputError
from .version import __version__

__all__ = [
    "Adaptive",
    "Collocation",
    "Compressed",
    "ConvergenceError",
    "Eigenstates",
    "Elastic",
    "Evolution",
    "Filtered",
    "Function",
    "GroundState",
    "Homogenization",
    "InputError",
    "Mesh",
    "Periodic",
    "Response",
    "Result",
    "Solution",
    "Spectrum",
    "__version__",
    "eigenstates",
    "function",
    "ground_state",
    "heat",
    "homogenize",
    "homogenize_nonlinear",
    "load",
    "media",
    "schrodinger",
    "solve",
    "source_for",
    "spectrum",
    "sweep",
    "wave",
]
