"""Quasiperiodic functions: formulas, frequencies, evaluation and range."""
