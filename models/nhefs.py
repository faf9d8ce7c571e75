"""Quitting smoking and weight gain in NHEFS: the model of Hernán and Robins, extended.

Income, cholesterol and the outcome each have missing values, and all 1,629 rows are used.
"""

import pmfi

confounders = (
    "sex + race + education + exercise + active + age + I(age**2) + wt71 + I(wt71**2)"
    " + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)"
)

model = pmfi.Model.from_formulas(
    treatment=f"qsmk ~ {confounders} + income + cholesterol",
    outcome=f"wt82_71 ~ qsmk * ({confounders} + income + cholesterol)",
    incomplete=[f"income ~ {confounders}", f"cholesterol ~ {confounders} + income"],
)

if __name__ == "__main__":
    print(pmfi.fit(model, pmfi.datasets.nhefs(), seed=1))
