"""Diagnoses over a grid of settings."""
