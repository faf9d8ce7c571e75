"""The kinds of outcome. Each supplies its targets, its wording and its checks."""
