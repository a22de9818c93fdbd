"""What the methods for formulas with jumps or kinks share: the medium, its features' sizes, and correctors."""
