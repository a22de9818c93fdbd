"""Expressions on the torus: trees of operations over series, callables and samples, and their evaluation."""
