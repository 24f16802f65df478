"""Checks on a model that need no solve."""
