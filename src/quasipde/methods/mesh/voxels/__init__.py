"""Media that are constant in each voxel, between two proved bounds."""
