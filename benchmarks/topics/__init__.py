"""Which runs the docs need, and the text of each figure and table."""
