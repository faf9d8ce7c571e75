"""Models: how a user states one, and how it becomes a graph bound to a table."""
