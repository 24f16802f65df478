"""What the user wished for, and what is physics or data."""
