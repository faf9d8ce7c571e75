"""Supports, their error, and the loop that refines them."""
