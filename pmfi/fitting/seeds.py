"""The seed of a fit."""

from numbers import Integral

import numpy as np

from pmfi.errors import OptionError

Seed = int | np.random.SeedSequence | np.random.Generator | None


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Any kind of seed as a sequence. None is a fresh seed that is short enough to note down."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if seed is None or isinstance(seed, np.random.Generator):
        seed = int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise OptionError(
            f"seed must be a whole number from 0, or a NumPy generator, not {seed!r}."
        )
    return np.random.SeedSequence(int(seed))


def seed_attribute(sequence: np.random.SeedSequence) -> dict[str, int]:
    """The seed as an attribute, if one number that netCDF can hold repeats the result."""
    entropy = sequence.entropy
    whole = isinstance(entropy, int) and entropy < 2**63 and not sequence.spawn_key
    return {"seed": entropy} if whole else {}  # type: ignore[dict-item]
