"""Encloses a formula on small polygons and along lines, and cuts those at its interfaces. Nothing is sampled."""
