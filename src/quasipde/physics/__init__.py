"""The equations, what they share, and the checks that turn users' input into a problem."""
