"""The public jobs, and the choice of method."""
