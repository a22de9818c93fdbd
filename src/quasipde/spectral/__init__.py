"""The operator B^H C B on a grid of the torus: layouts, transforms, kernels and exchanges between ranks."""
