"""Slacks, measures and priorities, defined once and written out as arrays or as components."""
