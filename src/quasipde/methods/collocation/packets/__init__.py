"""Collocation for a state that decays in space, in a periodic box that follows the solution.

`box` has the grid, and `start` samples the initial state on the first. `operator` is the equation's operator in a box,
`defects` measures what its grid leaves out, and `march` goes through time by one Chebyshev series after another.
"""
