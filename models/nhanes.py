"""Smoking and blood lead in NHANES, modelled as by Corder and Yang."""

import pmfi

model = pmfi.Model.from_columns(
    treatment="smoking",
    outcome="lead",
    confounders=["age", "male", "education", "race", "income"],
)

if __name__ == "__main__":
    print(pmfi.fit(model, pmfi.datasets.nhanes(), seed=1))
