"""The text that stands for a missing value, in files and in text columns."""

# Compared after stripping and case folding. "none" is left out: it is a common category.
MISSING_MARKERS = frozenset(
    {"", ".", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!"}
)
# The entry of a frame's `attrs` that lists the columns in which only a blank is missing.
LITERAL = "pmfi_text"
