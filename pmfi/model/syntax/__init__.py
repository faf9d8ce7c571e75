"""Parse a formula. Nothing here sees a table."""
