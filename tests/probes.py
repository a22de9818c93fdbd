"""Ways to run a job, and a random system, that tests in several folders share."""

import tracemalloc

import numpy as np

import quasipde as qp


def best(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except qp.ConvergenceError as stopped:
        return stopped.result


def peak_of(job):
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def random_system(seed, columns):
    """A = B^T C B and b = -B^T C E, for a C of known floor whose compression onto the mean fields E is I."""
    rng = np.random.default_rng(seed)
    factor = np.eye(30) + rng.normal(size=(30, 30)) / 15
    scaling = np.eye(30)
    scaling[:columns, :columns] = np.linalg.inv(np.linalg.cholesky((factor @ factor.T)[:columns, :columns]))
    whole = scaling @ factor @ factor.T @ scaling.T
    return whole[columns:, columns:], -whole[columns:, :columns], np.linalg.eigvalsh(whole)[0], rng
