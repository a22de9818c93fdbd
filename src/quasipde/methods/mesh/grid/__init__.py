"""What the meshes share: a periodic grid of boxes, its clusters, multigrid on it, and the errors of tensors."""
