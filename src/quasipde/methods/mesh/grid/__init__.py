"""What the meshes share: a periodic grid of boxes, its clusters, and multigrid on it."""
