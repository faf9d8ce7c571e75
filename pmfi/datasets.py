"""Example data: simulated designs with known effects, and two real studies."""

import hashlib
import os
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from pmfi.errors import DataError, OptionError
from pmfi.files.tables.reading import read_table

__all__ = ["nhanes", "nhefs", "simulate", "simulate_survival"]

_NHANES_FILE = "nhnes_data.txt"
_NHANES_URL = (
    "https://raw.githubusercontent.com/skhan1998/heteroscedsatic_trimming/"
    f"d2d90dab6ff61fb7fdc83b838a9651e2e9f3edad/nhanes/{_NHANES_FILE}"
)
_NHANES_SHA256 = "e21b2543dc671beacb1539719f447822209c0078ec3c27d30dbc1684601c22df"


def simulate(
    n: int = 1000,
    *,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    covariance: float = -0.5,
    full: bool = False,
) -> pd.DataFrame:
    """One sample from the simulation design of Corder and Yang.

    The confounders are `x1`, `x2` and the binary `x3`; `A` is the treatment and `Y` the outcome.
    About 32% of `x2` is missing at random, depending on `x1`, `x3`, `A` and `Y`.

    Args:
        n: The number of rows.
        seed: The source of randomness.
        covariance: Of `x1` and `x2` given `x3`. The paper prints 0.5, but its results follow
            from -0.5.
        full: Return the same sample with nothing removed from `x2`.

    Returns:
        A data frame. `attrs["sample_effect"]` is the mean of Y(1) - Y(0) over these rows, and
            `attrs["population_effect"]` is its expectation, 1.85.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> list(data), data.attrs["population_effect"]
        (['x1', 'x2', 'x3', 'A', 'Y'], 1.85)
    """
    _require_rows(n)
    if not -1 < covariance < 1:
        raise OptionError(f"covariance must lie strictly between -1 and 1, not {covariance!r}.")
    rng = np.random.default_rng(seed)
    x3 = rng.binomial(1, 0.2, n)
    first, second = rng.standard_normal((2, n))
    centre = 2 * x3 - 1
    x1 = centre + first
    x2 = -centre + covariance * first + np.sqrt(1 - covariance**2) * second
    treatment = rng.binomial(1, expit(-0.3 - 0.2 * x1 + 0.1 * x2 + 0.1 * x3))
    effect = 2 + 0.5 * x1 + 0.25 * x2
    outcome = -x1 + x2 - x3 + treatment * effect + rng.standard_normal(n)
    observed = rng.random(n) < expit(0.25 + 0.25 * x1 - 0.6 * x3 + 0.5 * treatment + 0.4 * outcome)
    if not full:
        x2 = np.where(observed, x2, np.nan)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "A": treatment, "Y": outcome})
    frame.attrs.update(sample_effect=float(effect.mean()), population_effect=1.85)
    return frame


def _require_rows(n: int) -> None:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise OptionError(f"n must be a positive whole number, not {n!r}.")


def simulate_survival(
    n: int = 1000,
    *,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    arms: int = 2,
    full: bool = False,
) -> pd.DataFrame:
    """A cohort followed for up to 8 `years`, with a competing event and informative dropout.

    `status` is 1 for the event, 2 for the competing one and 0 if censored. Their cumulative hazards
    by time t are (t / 7)^1.3 exp(0.4 x1 + 0.6 x2 + b), 0.05 t exp(0.3 x1 - 0.3 x2) and
    0.07 t exp(0.4 x1 + 0.4 x2), where b is 0, -0.5 and 0.3 in the arms `A` = 0, 1 and 2. `x1` is
    standard normal, and `x2` is normal around 0.4 x1 with variance 1. About 30% of `x2` is missing
    at random, more often after the event.

    Args:
        n: The number of rows.
        seed: The source of randomness.
        arms: 2 or 3.
        full: Return the same sample with nothing removed from `x2`.

    Returns:
        A data frame.

    Example:
        >>> import pmfi
        >>> list(pmfi.datasets.simulate_survival(500, seed=1))
        ['x1', 'x2', 'A', 'years', 'status']
    """
    _require_rows(n)
    if arms not in (2, 3):
        raise OptionError(f"arms must be 2 or 3, not {arms!r}.")
    rng = np.random.default_rng(seed)
    x1 = rng.standard_normal(n)
    x2 = rng.normal(0.4 * x1)
    logits = np.array([0 * x1, 0.3 * x1 + 0.4 * x2, 0.3 * x2 - 0.4 * x1])[:arms]
    arm = np.argmax(logits + rng.gumbel(size=logits.shape), axis=0)
    waits = rng.exponential(size=(3, n))
    waits[0] = np.minimum(waits[0] / (0.07 * np.exp(0.4 * x1 + 0.4 * x2)), 8.0)
    waits[1] = 7 * (waits[1] / np.exp(0.4 * x1 + 0.6 * x2 + np.array([0, -0.5, 0.3])[arm])) ** (
        1 / 1.3
    )
    waits[2] /= 0.05 * np.exp(0.3 * x1 - 0.3 * x2)
    status = waits.argmin(axis=0)
    lost = rng.random(n) < expit(-1.35 + 1.1 * (status == 1) + 0.3 * x1)
    x2 = x2 if full else np.where(lost, np.nan, x2)
    return pd.DataFrame(
        {"x1": x1, "x2": x2, "A": arm, "years": waits.min(axis=0), "status": status}
    )


def nhefs() -> pd.DataFrame:
    """The 1,629 smokers of the NHANES I Epidemiologic Follow-up Study, as in Hernán and Robins.

    The treatment `qsmk` is 1 for quitting between 1971 and 1982, and the outcome `wt82_71` is the
    weight gained in kilograms (63 missing). `income` (62 missing; a bracket coded 11 to 22) and
    `cholesterol` (16 missing) are incomplete confounders. These are categories with the study's
    codes:

    - `sex`: 0 male, 1 female
    - `race`: 0 white, 1 Black or other
    - `education`: 1 (eighth grade or less) to 5 (college or more)
    - `exercise`: 0 much, 1 moderate, 2 little or none
    - `active`: 0 very active, 1 moderately active, 2 inactive

    Other columns are as in the `causaldata` package, whose `nhefs_codebook` describes them. Some,
    such as `hbp` and `diabetes`, keep a numeric code for an unknown value.

    Returns:
        A data frame with a row for each smoker.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.nhefs()
        >>> len(data), int(data["income"].isna().sum())
        (1629, 62)
    """
    # Importing causaldata would import statsmodels.
    package = find_spec("causaldata")
    if package is None or package.origin is None:
        raise DataError("The NHEFS data come with causaldata. Run: pip install causaldata")
    frame = pd.read_stata(Path(package.origin).parent / "nhefs" / "nhefs.dta")
    categorical = ["sex", "race", "education", "exercise", "active"]
    frame = frame.astype(float)
    whole = frame.columns[(frame % 1 == 0).all()]
    frame = frame.astype(dict.fromkeys(whole, "int64"))
    return frame.astype(dict.fromkeys(categorical, "category")).reset_index(drop=True)


def nhanes() -> pd.DataFrame:
    """The 3,340 adults of Corder and Yang's study of smoking and blood lead.

    The treatment is `smoking`, the outcome `lead`, and the confounders `age`, `male`,
    `education`, `race` and `income` (285 missing). The US National Center for Health Statistics
    collected the data.

    The file `nhnes_data.txt` is read from the folder that the environment variable `PMFI_DATA`
    names. Without that variable it is downloaded once to the user's cache.

    Returns:
        A data frame with a row for each adult.

    Raises:
        DataError: The file cannot be read or downloaded, or is not the published one.

    Example:
        >>> import pmfi
        >>> pmfi.datasets.nhanes().shape  # doctest: +SKIP
        (3340, 8)
    """
    raw = read_table(_nhanes_file())
    education = raw.filter(like="edu.").idxmax(axis="columns").str.removeprefix("edu.")
    race = raw[["white", "black", "mexicanam", "otherhispan", "otherrace"]].idxmax(axis="columns")
    # The published file has the mean in place of each missing income.
    income = raw["income"].mask(raw["income.mis"] == 1)
    return raw[["id", "smoking", "lead", "age", "male"]].assign(
        education=education, race=race, income=income
    )


def _nhanes_file() -> Path:
    if folder := os.environ.get("PMFI_DATA"):
        path = Path(folder).expanduser() / _NHANES_FILE
        remedy = f"Save {_NHANES_URL} there, or unset PMFI_DATA to have it downloaded."
        try:
            checksum = hashlib.sha256(path.read_bytes()).hexdigest()
        except OSError as error:
            raise DataError(
                f"PMFI_DATA names {folder}, where {_NHANES_FILE} cannot be read "
                f"({error.strerror}). {remedy}"
            ) from error
        if checksum != _NHANES_SHA256:
            raise DataError(f"{path} does not have the published file's checksum. {remedy}")
        return path

    import pooch

    try:
        cached = pooch.retrieve(
            _NHANES_URL, f"sha256:{_NHANES_SHA256}", _NHANES_FILE, pooch.os_cache("pmfi")
        )
    except (OSError, ValueError) as error:
        raise DataError(
            f"The NHANES sample could not be downloaded ({error}). Save {_NHANES_URL} in a folder "
            "and set the environment variable PMFI_DATA to that folder."
        ) from error
    return Path(cached)
