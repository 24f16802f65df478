"""Integrates a model's own equations."""
