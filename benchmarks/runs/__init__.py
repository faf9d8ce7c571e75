"""What is computed and stored: one sample of a simulation, or one timing, in each call."""
