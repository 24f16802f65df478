"""Conflicts and repairs, as algorithms on sets. Nothing here knows of models or solvers."""
