"""Errors, argument checks, files and parallel work."""
