"""One file for each equation. Those in time are functions of the one operator A = (-div(a grad) + v) / rho."""
