"""The steps from a file of measurements to columns of numbers by time."""
