"""The public Function, with its means, derivatives and series."""
