"""What an expression does over the whole torus: its bounds, extremes, jumps and the decay of its modes."""
