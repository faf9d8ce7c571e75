"""NHANES with distributions that suit it: income is top-coded at 5, and blood lead is skewed."""

import pmfi

confounders = "age + male + education + race + income"

model = pmfi.Model.from_formulas(
    treatment=f"smoking ~ {confounders}",
    outcome=f"lead ~ smoking * ({confounders})",
    incomplete=["income ~ age + male + education + race"],
    families={"income": "censored_gaussian(lower=0, upper=5)", "lead": "gamma"},
)

if __name__ == "__main__":
    print(pmfi.fit(model, pmfi.datasets.nhanes(), seed=1))
