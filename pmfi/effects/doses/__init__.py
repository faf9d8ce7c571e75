"""The targets of a treatment that is a number: its curve, and a shift of every dose."""
