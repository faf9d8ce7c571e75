"""Analyses that cross pmfi's features, and what must not change their answers.

`test_grid.py` checks enough cells to have each pair of features meet, and
`benchmarks/invariances.py` checks many more.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from operator import or_
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import pmfi
from pmfi.offered.features import Feature
from pmfi.offered.refusals import find_refusal

FEATURES = {
    "outcome": ["number", "binary", "survival", "competing"],
    "arms": [2, 3],
    "method": ["fi", "robust", "mi", "complete_case"],
    "design": ["none", "weights", "clusters", "groups"],
    "special": ["category", "derived", "limit", "skipped", "blank_outcome"],
    "request": ["ate", "att_ratio", "ato_clip", "by", "regress"],
}
# These methods are crossed with the other features in cells of their own, and ask for TMLE too.
FURTHER_METHODS = ["learners", "indicator"]
# These inputs and requests meet each other, and every other choice, in cells of their own.
FURTHER_INPUTS = {
    "special": ["strata", "ordered", "not_at_random"],
    "request": ["condition", "logit_matching", "transformed"],
}
# A dose meets these in cells of its own. The last three specials are the dose's own.
DOSES = {
    "outcome": ["number", "binary"],
    "arms": ["dose"],
    "method": ["fi", "robust", "mi", "complete_case", "indicator"],
    "design": ["none", "weights", "clusters"],
    "special": [
        *("category", "derived", "limit", "blank_outcome", "not_at_random"),
        *("blank_dose", "heap", "lognormal"),
    ],
    "request": ["curve", "dose_ratio", "shift", "by", "regress"],
}
# What each choice is to the table of what is offered, which decides the cells.
DESCRIBED = {
    ("outcome", "number"): Feature.PLAIN_OUTCOME,
    ("outcome", "binary"): Feature.PLAIN_OUTCOME,
    ("outcome", "survival"): Feature.TIME_TO_EVENT,
    ("outcome", "competing"): Feature.TIME_TO_EVENT,
    ("arms", 2): Feature.TWO_ARMS,
    ("arms", 3): Feature.SEVERAL_ARMS,
    ("arms", "dose"): Feature.DOSE,
    ("method", "fi"): Feature.PLAIN_FI,
    ("method", "robust"): Feature.ROBUST_FI,
    ("method", "mi"): Feature.PLAIN_MI,
    ("method", "complete_case"): Feature.COMPLETE_CASES,
    ("method", "learners"): Feature.ROBUST_FI | Feature.LEARNERS,
    ("method", "indicator"): Feature.INDICATOR,
    ("design", "weights"): Feature.SURVEY_DESIGN,
    ("design", "clusters"): Feature.SURVEY_DESIGN,
    ("design", "groups"): Feature.RANDOM_EFFECTS,
    ("special", "blank_outcome"): Feature.MISSING_OUTCOME,
    ("request", "ato_clip"): Feature.OVERLAP,
    ("request", "by"): Feature.SUBGROUPS,
    ("request", "regress"): Feature.OWN_EQUATIONS,
    ("request", "matching"): Feature.MATCHING,
    ("special", "strata"): Feature.TIME_TO_EVENT,
    ("special", "not_at_random"): Feature.MISSINGNESS,
    ("request", "condition"): Feature.SUBGROUPS,
    ("request", "logit_matching"): Feature.MATCHING,
    ("request", "transformed"): Feature.OWN_EQUATIONS | Feature.PLAIN_OUTCOME,
}
# The column `extra` of these is that of another choice.
LIKE = {"strata": "category", "ordered": "category", "not_at_random": "blank_outcome"}
LIKE |= dict.fromkeys(["blank_dose", "heap", "lognormal"], "blank_outcome")
ROWS, GROUPS, DELETED = 600, 30, 0.03
# Two answers may differ by so many times the Monte Carlo errors that they report, and by this many
# standard errors besides: the aim of FI's quadrature, or with weak priors on levels, a little more.
NOISE, QUADRATURE, WEAK_PRIORS = 4, 0.02, 0.05


class Cell(NamedTuple):
    outcome: str
    arms: int | str
    method: str
    design: str
    special: str
    request: str

    @property
    def is_offered(self):
        described = reduce(or_, (DESCRIBED[x] for x in self._asdict().items() if x in DESCRIBED))
        is_of_both_kinds = Feature.PLAIN_OUTCOME | Feature.TIME_TO_EVENT in described
        return find_refusal(described) is None and not is_of_both_kinds

    @property
    def is_regression(self):
        return self.request in ("regress", "transformed")

    @property
    def is_timed(self):
        return self.outcome in ("survival", "competing")

    def __str__(self):
        return "-".join(map(str, self))


def cells(features=FEATURES, strength=2, seed=0):
    """Few cells among which every `strength` features that can meet do, chosen greedily."""
    every = [cell for cell in map(Cell._make, product(*features.values())) if cell.is_offered]
    every = [every[k] for k in np.random.default_rng(seed).permutation(len(every))]
    meetings = {cell: set(combinations(enumerate(cell), strength)) for cell in every}
    unmet, chosen = set().union(*meetings.values()), []
    while unmet:
        chosen.append(max(every, key=lambda cell: len(meetings[cell] & unmet)))
        unmet -= meetings[chosen[-1]]
    return chosen


def further_cells():
    """Few cells in which each of the `FURTHER_METHODS` meets every choice that it can."""
    return [x for name in FURTHER_METHODS for x in cells(FEATURES | {"method": [name]}, strength=1)]


def input_cells():
    """Few cells in which each of the `FURTHER_INPUTS` meets every choice that it can."""
    return cells(FEATURES | FURTHER_INPUTS)


def dose_cells():
    """Few cells in which a dose meets each pair of `DOSES` that it can."""
    return cells(DOSES)


def draw_doses(cell, score, rng):
    doses = 1 + 0.6 * score + rng.normal(size=ROWS)
    return {"heap": doses.clip(0.2), "lognormal": np.exp(doses / 2)}.get(cell.special, doses)


def simulate(cell, seed):
    """A table in plain numbers. No default model is right for it: `x` is skewed, and `z` curved."""
    rng = np.random.default_rng(seed)
    normal = lambda: rng.normal(size=ROWS)  # noqa: E731
    site, z, sex = np.arange(ROWS) % GROUPS, normal(), rng.binomial(1, 0.5, ROWS)
    x = 0.3 * z + rng.gamma(9, 1 / 3, ROWS) - 3
    table = pd.DataFrame({"site": site, "z": z, "sex": sex, "x": x, "w": 1.0 + site % 3})
    table["extra"] = {
        "category": rng.integers(3, size=ROWS),
        "derived": x + z,
        "limit": 0.3 * z + normal(),
        "skipped": sex * (3 + normal()),
        "blank_outcome": normal(),
    }[LIKE.get(cell.special, cell.special)]
    extra = table["extra"] - table["extra"].mean()
    bend = 2 * expit(4 * extra) - 1 if cell.special == "derived" else 0.3 * extra
    score = 0.3 * x - 0.3 * z + 0.3 * sex + 0.8 * bend
    if cell.arms == "dose":
        table["A"] = arm = draw_doses(cell, score, rng)
        exposure = np.tanh(arm)
    else:
        utilities = np.array([0 * score, score, 0.5 * score])[: cell.arms]
        table["A"] = arm = (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0)
        exposure = arm > 0
    risk = 0.4 * x + 0.3 * z + 0.1 * z**2 + bend + exposure * (0.3 * z - 0.4)
    risk += 0.3 * rng.normal(size=GROUPS)[site]
    if cell.outcome == "number":
        table["Y"] = 5 + risk + normal()
    elif cell.outcome == "binary":
        table["Y"] = rng.binomial(1, expit(risk))
    else:
        other = 0.07 * np.exp((arm - 0.5) * z) if cell.outcome == "competing" else 1e-9
        rates = np.broadcast_arrays(0.05, 0.15 * np.exp(risk), other)
        waits = rng.exponential(size=(3, ROWS)) / rates
        table["T"] = np.ceil(4 * waits.min(axis=0)).clip(max=32) / 4
        table["Y"] = np.where(waits.min(axis=0) > 8, 0, waits.argmin(axis=0))
    lacking = rng.random(ROWS) < expit(-1.8 + 0.4 * z)
    table.loc[lacking, ["x", "extra"] if cell.special == "derived" else ["x"]] = np.nan
    if cell.special in ("category", "ordered", "skipped"):
        table["extra"] = table["extra"].mask(rng.random(ROWS) < 0.1)
    if cell.special == "skipped":
        table["extra"] = table["extra"].mask(sex == 0)
    if cell.special == "blank_outcome":
        blank = rng.random(ROWS) < expit(-1.8 + 0.5 * z)
        table.loc[blank, ["Y", "T"] if cell.is_timed else ["Y"]] = np.nan
    if cell.special == "blank_dose":
        table["A"] = table["A"].mask(rng.random(ROWS) < expit(-2 + 0.5 * z))
    return table


@dataclass(frozen=True)
class Analysis:
    """A cell's analysis of a table, which may be written in other units or with other labels."""

    cell: Cell
    plain: pd.DataFrame
    rescaled: bool = False
    relabelled: bool = False
    with_options: bool = True

    @property
    def labels(self):
        """By column, what each number is written as. The words sort in another order."""
        status = {0: "well", 1: "ill", 2: "dead"}
        found = {"A": {0: "usual", 1: "new", 2: "half"}, "sex": {0: "man", 1: "female"}}
        found |= {"Y": status} if self.cell.outcome != "number" else {}
        found |= {"extra": {0: "c", 1: "a", 2: "b"}} if self.has_levels else {}
        found["site"] = {k: 10**17 + 7 * k % GROUPS for k in range(GROUPS)}
        return found if self.relabelled else {k: {n: n for n in x} for k, x in found.items()}

    @property
    def has_levels(self):
        return LIKE.get(self.cell.special, self.cell.special) == "category"

    @property
    def is_ratio(self):
        return self.cell.request in ("att_ratio", "dose_ratio")

    @property
    def outcome_units(self):
        """The origin and the unit of a numeric outcome. A ratio has an origin of its own."""
        if not (self.rescaled and self.cell.outcome == "number"):
            return 0.0, 1.0
        return 0.0 if self.is_ratio else 140.0, 1000.0

    @property
    def day(self):
        return 365.25 if self.rescaled else 1.0

    @cached_property
    def table(self):
        table, special = self.plain.copy(), self.cell.special
        origin, unit = (0.0 if special == "skipped" else 40.0, 1e3) if self.rescaled else (0, 1)
        if not self.has_levels:
            table["extra"] = origin + unit * table["extra"]
        if special == "limit":
            limit = origin - unit
            table["extra"] = table["extra"].astype(object).mask(table["extra"] < limit, f"<{limit}")
        if self.rescaled:
            table = table.assign(z=2010 + 5 * table["z"], x=1e-4 * table["x"] - 3e-3)
            table = table.assign(w=250 * table["w"], sex=table["sex"] + 1)
        if self.cell.is_timed:
            # Computed as exit less entry, which leaves rounding errors.
            entry = np.arange(len(table)) / 7 * self.rescaled
            table["T"] = (entry + self.day * table["T"]) - entry
        elif self.cell.outcome == "number":
            table["Y"] = self.outcome_units[0] + self.outcome_units[1] * table["Y"]
        if self.relabelled:
            table = table.assign(**{k: table[k].map(x) for k, x in self.labels.items()})
            table = self._as_recorded(table).sample(frac=1, random_state=0)
        if special == "ordered":
            order = pd.CategoricalDtype(list(self.labels["extra"].values()), ordered=True)
            table["extra"] = table["extra"].astype(order)
        return table

    def _as_recorded(self, table):
        """The table with its groups in two columns, and dates in place of its times."""
        table = table.assign(region=self.plain["site"] // 5, ward=self.plain["site"] % 5)
        if not self.cell.is_timed:
            return table
        entry = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(len(table)), unit="D")
        left = entry + pd.to_timedelta(4 * table.pop("T").to_numpy(), unit="D")
        return table.assign(entry=entry, exit=left.strftime("%d/%m/%Y"))

    @property
    def time(self):
        return "(exit - entry) / 4" if self.relabelled else "T"

    def of_x(self, value):
        """A value of x in the table's units."""
        return 1e-4 * value - 3e-3 if self.rescaled else value

    @property
    def sexes(self):
        return [1, 2] if self.rescaled else list(self.labels["sex"].values())

    @property
    def model(self):
        cell, labels = self.cell, self.labels
        options = {
            "treated": labels["A"][1],
            "reference": labels["A"][0] if cell.arms > 2 else None,
        }
        if cell.outcome != "number":
            options["event"] = labels["Y"][1]
        if cell.is_timed:
            options["censored"] = labels["Y"][0]
        if cell.special == "category":
            options["families"] = {"extra": "categorical"}
        if cell.special == "skipped":
            options["skipped"] = {"extra": f"0 if sex == {self.sexes[0]!r}"}
        if cell.design == "groups" or cell.special in ("strata", "ordered"):
            extra = {"ordered": " + as.numeric(extra)", "strata": ""}.get(cell.special, " + extra")
            terms, further = f"z + sex + x{extra}", ""
            if cell.special == "strata":
                further = " + strata(extra)"
            if cell.design == "groups" and self.with_options:
                further += (
                    f" + group_mean(A) + (1 | {'region:ward' if self.relabelled else 'site'})"
                )
            formulas = f"A ~ {terms}", f"{self.response} ~ A * ({terms}){further}"
            return pmfi.Model.from_formulas(*formulas, **options)
        options["time"] = self.time if cell.is_timed else None
        options["flexible"] = cell.special == "derived" and self.with_options
        return pmfi.Model.from_columns("A", "Y", ["z", "sex", "x", "extra"], **options)

    @property
    def response(self):
        return f"Surv({self.time}, Y)" if self.cell.is_timed else "Y"

    @cached_property
    def fit(self):
        designs = {"weights": pmfi.Design(weights="w"), "clusters": pmfi.Design(cluster="site")}
        design = designs.get(self.cell.design) if self.with_options else None
        methods = {"mi": pmfi.MI(12, sampler="laplace"), "learners": pmfi.Learners()}
        method = methods.get(self.cell.method, self.cell.method)
        options = {"design": design, "seed": 1, "progress": False}
        if self.cell.special == "not_at_random":
            options["missingness"] = pmfi.Missingness("x", 0.8 / (self.of_x(1) - self.of_x(0)))
        return pmfi.fit(self.model, self.table, method, **options)

    @property
    def options(self):
        """The keyword arguments of the cell's effect."""
        found = {
            "att_ratio": {"estimand": "att", "scale": "ratio"},
            "ato_clip": {"estimand": "ato", "clip": 0.25},
            "by": {"by": "sex"},
            "condition": {"by": f"x > {self.of_x(0.1)!r}"},
            "hazard_ratio": {"measure": "hazard_ratio"} if self.cell.is_timed else {},
        }.get(self.cell.request, {})
        return found | ({"at": 3 * self.day} if self.cell.is_timed else {})

    def ask(self, fit):
        """The cell's result, in the order of the plain labels."""
        arms = [self.labels["A"][k] for k in range(1, self.cell.arms)]
        if self.cell.is_regression:
            family = "logistic" if self.cell.outcome == "binary" else None
            terms = [f"I(A == {arm!r})" for arm in arms]
            left = self.response
            if self.cell.request == "transformed":
                origin, unit = self.outcome_units
                left = (
                    f"I(Y == {self.labels['Y'][1]!r})"
                    if family
                    else f"tanh((Y - {origin}) / {9 * unit})"
                )
            found = fit.regress(f"{left} ~ {' + '.join(terms)} + x + z", family=family)
            return found.sel(term=terms)
        # ipw's weights do not sum to one, so it does depend on the outcome's origin.
        names = "matching" if self.cell.request == "matching" else ["hajek", "aipw", "regression"]
        if self.cell.request == "logit_matching":
            names = pmfi.Matching(distance="logit", caliper=0.2, ratio=3)
        if self.cell.method in FURTHER_METHODS and not self.cell.is_timed:
            names = ["aipw", "tmle"]
        found = fit.effect(names, **self.options)
        order = {"arm": arms, "group": self.sexes if self.cell.request == "by" else [False, True]}
        return found.sel({name: x for name, x in order.items() if name in found.dims})

    @cached_property
    def answer(self):
        """The estimates, their standard errors and their Monte Carlo errors, in the plain units."""
        found = self.ask(self.fit)
        is_unitless = self.is_ratio or self.cell.request == "transformed"
        unit = 1.0 if is_unitless else self.outcome_units[1]
        split = self.fit.info["details"].get("split_error", 0.0)
        noise = np.hypot(found.attrs.get("integration_error", 0.0), split) * found["se"]
        noise = found.get("monte_carlo_error", noise).fillna(0.0)
        return tuple(np.ravel(x) / unit for x in (found["estimate"], found["se"], noise))

    @property
    def other_options(self):
        """Options that should each change an effect, or be refused."""
        arm = self.labels["A"][1]
        return [{"reference": arm}, {"arm": arm}]

    @property
    def standard_results(self):
        """What any saved fit gives, by name."""
        asks = {
            "means": lambda x: x.means(estimand="atc"),
            "table one": lambda x: x.table_one("att"),
        }
        if self.cell.is_timed:
            asks["rmst"] = lambda x: x.effect(estimand="ato", measure="rmst")
        return asks


class DoseAnalysis(Analysis):
    """The analysis of a dose, whose own origin and unit change along with the others'."""

    @property
    def labels(self):
        return {name: labels for name, labels in super().labels.items() if name != "A"}

    def of_dose(self, value):
        """A dose in the table's units. A lognormal one has an origin of its own."""
        origin = 0.0 if self.cell.special == "lognormal" else 0.5
        return origin + 0.004 * value if self.rescaled else value

    def of_shift(self, value):
        return self.of_dose(value) - self.of_dose(0.0)

    @cached_property
    def table(self):
        table = super().table
        return table.assign(A=self.of_dose(table["A"]))

    @property
    def model(self):
        special = self.cell.special
        families = {
            "category": {"extra": "categorical"},
            "heap": {"A": f"censored_gaussian(lower={self.of_dose(0.2)!r})"},
            "lognormal": {"A": "lognormal"},
        }
        return pmfi.Model.from_columns(
            "A",
            "Y",
            ["z", "sex", "x", "extra"],
            dose=True,
            families=families.get(special),
            event=self.labels["Y"][1] if self.cell.outcome == "binary" else None,
            flexible=special == "derived" and self.with_options,
        )

    def ask(self, fit):
        request, names = self.cell.request, ["hajek", "aipw", "regression"]
        if request == "regress":
            dose = f"I((A - {self.of_dose(0.0)}) / {self.of_shift(1.0)})"
            family = "logistic" if self.cell.outcome == "binary" else None
            return fit.regress(f"Y ~ {dose}", family=family, weighting="ate").isel(term=1)
        if request == "by":
            return fit.effect(names, by="sex").sel(group=self.sexes)
        options = {
            "curve": {"dose": self.of_dose(np.array([1.0, 0.6, 1.5, 2.0]))},
            "dose_ratio": {"scale": "ratio"},
            "shift": {"shift": self.of_shift(0.3), "within": (None, self.of_dose(3.0))},
        }
        return fit.effect(names, **options[request])

    @property
    def other_options(self):
        doses = self.of_dose(np.array([1.0, 2.0]))
        return [{"dose": doses}, {"shift": self.of_shift(0.3)}, {"reference": 1}]

    @property
    def standard_results(self):
        return {
            "means": lambda x: x.means(),
            "test": lambda x: x.test(),
            "table one": lambda x: x.table_one(),
        }


def gap(first, second, allowed=0.0):
    """The largest difference between two analyses, over what is allowed it. Both must be finite."""
    (estimate, se, noise), (other, other_se, other_noise) = first.answer, second.answer
    assert np.isfinite([estimate, se, other, other_se]).all() and (se > 0).all()
    has_priors = first.cell.method in ("mi", "robust") or first.cell.is_timed
    floor = WEAK_PRIORS if has_priors and second.relabelled else QUADRATURE
    bound = (allowed + floor) * se + NOISE * np.hypot(noise, other_noise)
    # An error of this size in the estimate's parts moves its standard error by no more.
    return float(
        max(np.max(np.abs(estimate - other) / bound), np.max(np.abs(se - other_se) / bound))
    )


def with_deletions(analysis, seed):
    """The analysis of a table from which a few further values are deleted completely at random."""
    rng, table = np.random.default_rng(seed), analysis.plain.copy()
    rows = rng.choice(ROWS, int(DELETED * ROWS), replace=False)
    for name, some in zip(["x", "z", "Y"], np.array_split(rows, 3), strict=True):
        derived = ["extra"] if analysis.cell.special == "derived" and name != "Y" else []
        table.loc[some, [name, *derived]] = np.nan
    return replace(analysis, plain=table)


def idle_options(analysis):
    """The options that are accepted and change nothing."""
    cell, fit = analysis.cell, analysis.fit
    options = [{"estimand": "atc"}, {"scale": "odds_ratio"}, {"clip": 0.3}, {"level": 0.8}]
    options += [{"at": 2.0}, {"measure": "rmst"}, *analysis.other_options]
    name = "aipw" if cell.method == "learners" else "hajek"
    usual, idle = fit.effect(name)["upper"].values, []
    for option in options:
        try:
            found = fit.effect(name, **option)["upper"].values
        except pmfi.OptionError:
            continue
        if found.shape == usual.shape and np.allclose(found, usual, rtol=1e-6, atol=0):
            idle.append(option)
    if cell.design != "none" or (cell.special == "derived" and cell.method != "learners"):
        without = replace(analysis, with_options=False)
        is_read = not cell.is_regression or cell.design != "none"
        if is_read and np.allclose(without.answer[:2], analysis.answer[:2], rtol=1e-6, atol=0):
            idle.append("the design, or flexible=True")
    return idle


def saving_faults(analysis, path):
    """What a saved fit gives otherwise, or not at all, though the manual promises it."""
    fit, faults = analysis.fit, []
    fit.save(path)
    with xr.open_datatree(path) as groups:
        assert "/means/ate" in groups.groups
    loaded = pmfi.load(path)
    asks = analysis.standard_results | {"imputed": lambda x: x.imputed()}
    if not analysis.cell.is_regression:
        asks["effect"] = analysis.ask
    for name, ask in asks.items():
        before, after = ask(fit), ask(loaded)
        if not before.equals(after) or before.attrs.get("warnings") != after.attrs.get("warnings"):
            faults.append(name)
    return faults


def faults(cell, seed, path):
    """What is wrong in a cell, by the invariance that it breaks."""
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        analysis = (DoseAnalysis if cell.arms == "dose" else Analysis)(cell, simulate(cell, seed))
        # Dropping this share of the rows moves an estimate by its root, in standard errors.
        moved = NOISE * np.sqrt(DELETED / (1 - DELETED))
        gaps = {
            "origins and units": gap(analysis, replace(analysis, rescaled=True)),
            "labels and order": gap(analysis, replace(analysis, relabelled=True)),
            "a few deletions": gap(analysis, with_deletions(analysis, seed), moved),
        }
        found = {
            name: f"{size:.1f} times what is allowed" for name, size in gaps.items() if size > 1
        }
        found["idle options"] = idle_options(analysis)
        found["saving"] = saving_faults(analysis, path)
    return {name: fault for name, fault in found.items() if fault}
