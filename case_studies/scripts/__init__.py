"""Runs a user's script or notebook as it is, and catches its model."""
