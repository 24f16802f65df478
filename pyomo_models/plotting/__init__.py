"""The house style of every figure, page and terminal table."""
