"""A whole job in one file, outside the package: the moments of a function. docs/contributing.md walks through it."""

from dataclasses import dataclass

import numpy as np

from quasipde import InputError, Result, function
from quasipde.cli import main
from quasipde.methods.method import Method
from quasipde.methods.outcome import Outcome
from quasipde.runner.inputs import Input, Kind
from quasipde.runner.job import Job
from quasipde.runner.run import call


@dataclass(frozen=True)
class Powers:
    """The problem: a function, and the powers of it whose means are wanted."""

    values: object
    orders: np.ndarray

    @property
    def torus(self):
        return self.values._torus


@dataclass(kw_only=True)
class Averaged(Outcome):
    """What the method finds."""

    means: np.ndarray


@dataclass(frozen=True)
class Averaging(Method):
    """The mean of each power. It estimates no error."""

    def _run(self, task):
        means = [(task.problem.values**order).mean() for order in task.problem.orders.tolist()]
        return Averaged(means=np.array(means), modes=len(means))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Moments(Result):
    """What `moments` returns."""

    orders: np.ndarray
    means: np.ndarray

    def _headline(self):
        return [(name, f"{value:.6g}") for name, value in self._columns().items()]

    def _columns(self):
        return {f"moment_{order}": mean for order, mean in zip(self.orders.tolist(), self.means.tolist())}

    def _pictures(self):
        return {"moments": self._draw_moments}

    def _draw_moments(self, view):
        ax = view.axes()
        ax.plot(self.orders, self.means, "o")
        ax.set(title="moments", xlabel="order")
        return ax


def moments(values, orders=(1, 2), *, dim=None, tol=None, method=None, max_memory=None, progress=None, parameters=None):
    return call(MomentsJob, locals())


class MomentsJob(Job):
    """Compute the means of a function's powers."""

    function = moments
    inputs = (
        Input("values", Kind.FUNCTION, "The function.", '"2 + cos(x)"'),
        Input("orders", Kind.NUMBERS, "The powers."),
    )
    methods = (Averaging,)
    result_class = Moments
    default_tol = 1e-10

    def pose(self):
        orders = np.atleast_1d(self.given["orders"])
        if (orders < 1).any() or (orders % 1).any():
            raise InputError("the orders must be positive integers")
        return Powers(function(self.given["values"], self.dim), orders.astype(int))

    def result(self, outcome, problem):
        return {"orders": problem.orders, "means": outcome.means}


if __name__ == "__main__":
    main()
