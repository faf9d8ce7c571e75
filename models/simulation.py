"""The simulation design of Corder and Yang, whose population effect is 1.85."""

import pmfi

model = pmfi.Model.from_formulas(
    treatment="A ~ x1 + x2 + x3",
    outcome="Y ~ A * (x1 + x2 + x3)",
    incomplete=["x2 ~ x1 + x3"],
)

if __name__ == "__main__":
    data = pmfi.datasets.simulate(1000, seed=1)
    print(pmfi.fit(model, data, seed=1))
    # The paper's own algorithm: 200 draws from a t(4) proposal, then EM.
    print(pmfi.fit(model, data, pmfi.FI(draws=200, algorithm="em"), seed=1).summary())
