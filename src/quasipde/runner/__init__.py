"""What every job shares: how it is declared, found, run, swept and loaded."""
