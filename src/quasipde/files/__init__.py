"""Readers of users' data; result files, checkpoints and exported fields."""
