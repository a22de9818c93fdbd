"""Wave vectors, their integer relations, and the torus that they span."""
