"""The equations in time, each a function of the one operator A = (-div(a grad) + v) / rho."""
