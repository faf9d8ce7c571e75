"""Models: how a user states one, and how it becomes a graph prepared for a table."""
