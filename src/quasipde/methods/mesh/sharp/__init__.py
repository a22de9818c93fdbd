"""What the methods for formulas with jumps or kinks share: the medium, and the sizes of its features."""
