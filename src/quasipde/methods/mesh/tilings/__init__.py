"""Tilings by rhombi, with elements of high degree in each shape of tile."""
