"""Problem files, data files, result files and checkpoints."""
