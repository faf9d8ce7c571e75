"""Completing the data: support points, their weights, and the parameters that set them."""
