"""One model for each cell of an image sequence."""
