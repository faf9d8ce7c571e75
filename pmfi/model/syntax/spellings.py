"""What R writes otherwise than pmfi, and what to write for the things that pmfi lacks."""

import re

ALIASES = {
    **dict.fromkeys(["as_factor", "as_ordered", "as_character"], "C"),
    **dict.fromkeys(["as_numeric", "as_double"], "_numeric"),
    "as_integer": "_integer",
    "as_logical": "_truth",
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
}

IN_TABLE = "Compute the column in the table."
_INSTEAD = {
    "s te ti lo pspline cr cc mSpline nsk": "For a smooth curve, write ns(x, df=4).",
    "lsp lspline": "For a broken line, write bs(x, knots=[1, 2], degree=1).",
    "pol polym": "For a polynomial, write poly(x, 2), and poly(x, 2) * poly(z, 2) for two columns.",
    "interaction": "For every combination of levels, write a * b.",
    "mean sd var std": "To centre or standardise, write center(x) or scale(x).",
    "min max": "For the lesser or greater in each row, write minimum(x, 0) or maximum(x, 0).",
    "median quantile seq rep": "Write out the numbers, as in knots=[1, 2] or I(x > 1.5).",
    "strat cluster weights": "Pass design=pmfi.Design(weights, cluster, strata) to fit.",
    "strata": "It takes plain columns, after Surv(). For a survey's, pass design=pmfi.Design(...).",
    "is_na isna isnan": "Missing values are imputed. To model why, pass missingness= to fit.",
    "Treatment Sum Helmert Poly Diff": "Write C(column), or C(column, reference='level').",
    "Q": "Put the name in backticks, as in `body mass`.",
    "round": "Write floor(x + 0.5).",
    "ceiling ceil": "Write I(-floor(-x)).",
    "qlogis logit": "Write log(p / (1 - p)).",
    "plogis expit": "Write I(1 / (1 + exp(-x))).",
    "cut2 findInterval": "Write cut(x, [1, 2], right=False).",
}
INSTEAD = {name: advice for names, advice in _INSTEAD.items() for name in names.split()}

USAGE = {
    "C": "C(g) or C(g, reference='b')",
    "cut": "cut(x, [18.5, 25, 30]), with right=False for intervals closed on the left",
    "poly": "poly(x, 3) or poly(x, 3, raw=True), of one column",
    "ns": "ns(x, df=4) or ns(x, knots=[1, 2]), with Boundary.knots=[0, 3] if wanted",
    "bs": "bs(x, df=5, degree=3) or bs(x, knots=[1, 2]), with Boundary.knots=[0, 3] if wanted",
    "rcs": "rcs(x, 4) or rcs(x, [1, 2, 3])",
    "scale": "scale(x), or center(x) to centre only",
    "where": "where(x > 0, x, 0), whose values are numbers",
    "offset": "offset(log(years)), of one number for each row",
}

_SYNTAX = {
    r"\$|\[\[": "Name a column alone, without its table: x, or `body mass`.",
    r"%/?%": "Write floor(x / 2) for x %/% 2, and I(x - 2 * floor(x / 2)) for x %% 2.",
    r"\d\s*:\s*\d": "Write out a range, as in [1, 2, 3].",
}


def syntax_advice(source: str) -> str:
    """A sentence on how to mend text that does not parse."""
    found = (advice for pattern, advice in _SYNTAX.items() if re.search(pattern, source))
    return next(found, "Check its brackets and operators, and put an odd name in `backticks`.")
