"""From what the user gave to a checked problem."""
