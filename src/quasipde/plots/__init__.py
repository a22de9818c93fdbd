"""Pictures of functions and results."""
