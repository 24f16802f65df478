"""Steady states along a parameter."""
