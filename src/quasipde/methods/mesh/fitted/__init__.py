"""Media that a formula gives, with sharp interfaces or kinks: on meshes that are fitted to them, with an estimate."""
