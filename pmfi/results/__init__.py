"""Results: what a fit holds, and how it is shown, saved and reported."""
