"""Readers of sampled data, one module for each family of files."""
