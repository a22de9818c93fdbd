"""Periodic media that a formula gives, between two bounds that are proved from the formula itself."""
