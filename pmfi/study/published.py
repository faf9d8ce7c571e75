"""The figures that Corder and Yang report for their simulation.

They score each sample against its own mean of Y(1) - Y(0), with a leave-10-out jackknife.
"""

# Their Table 1.
MISSINGNESS = {
    "complete_control": 0.294,
    "complete_treated": 0.389,
    "complete": 0.683,
    "missing_control": 0.231,
    "missing_treated": 0.087,
    "missing": 0.317,
}

# Mean absolute error, MSE, mean standard error and coverage, over 2,000 samples.
ACCURACY = {
    "ipw": {
        "FI": (0.0644, 0.0065, 0.0822, 0.955),
        "MI1": (0.0637, 0.0065, 0.0911, 0.978),
        "MI2": (0.0801, 0.0098, 0.0912, 0.934),
        "Complete cases": (0.1381, 0.0246, 0.0764, 0.566),
        "Full data": (0.0525, 0.0043, 0.0643, 0.949),
    },
    "aipw": {
        "FI": (0.0644, 0.0065, 0.0820, 0.955),
        "MI1": (0.0648, 0.0065, 0.0917, 0.976),
        "MI2": (0.0798, 0.0097, 0.0922, 0.935),
        "Complete cases": (0.1395, 0.0250, 0.0754, 0.556),
        "Full data": (0.0518, 0.0042, 0.0633, 0.948),
    },
}

# By number of imputations: the mean absolute error (which they head "Bias") and the coverage of
# IPW, then of AIPW. Over 500 samples, except that 200 imputations repeats the main study.
BY_SIZE = {
    5: {
        "FI": (0.065, 1.000, 0.064, 1.000),
        "MI1": (0.065, 1.000, 0.065, 1.000),
        "MI2": (0.081, 0.996, 0.080, 0.998),
    },
    10: {
        "FI": (0.062, 1.000, 0.061, 1.000),
        "MI1": (0.064, 0.994, 0.065, 0.994),
        "MI2": (0.082, 0.988, 0.081, 0.988),
    },
    20: {
        "FI": (0.062, 0.994, 0.061, 1.000),
        "MI1": (0.064, 0.982, 0.065, 0.982),
        "MI2": (0.081, 0.968, 0.081, 0.974),
    },
    50: {
        "FI": (0.064, 0.976, 0.063, 0.980),
        "MI1": (0.064, 0.974, 0.065, 0.972),
        "MI2": (0.082, 0.948, 0.081, 0.954),
    },
    100: {
        "FI": (0.064, 0.958, 0.063, 0.962),
        "MI1": (0.064, 0.972, 0.065, 0.970),
        "MI2": (0.082, 0.946, 0.081, 0.946),
    },
    200: {
        "FI": (0.064, 0.955, 0.064, 0.955),
        "MI1": (0.064, 0.978, 0.065, 0.976),
        "MI2": (0.080, 0.934, 0.080, 0.935),
    },
}
