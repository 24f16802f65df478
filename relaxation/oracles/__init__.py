"""One question about limits, and one judged answer."""
