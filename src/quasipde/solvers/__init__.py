"""Iterative solvers, which know an operator only by its action."""
