"""For regress.R: reads a table from standard input, and writes MI's tables as mice reads them."""

import sys

import pandas as pd

import pmfi

model = pmfi.Model.from_formulas("A ~ x + z", "Y ~ A + x + z + g")
fit = pmfi.fit(model, pd.read_csv(sys.stdin), pmfi.MI(8, sampler="laplace"), seed=1)
fit.imputed("mice").round(4).to_csv(sys.stdout, index=False, na_rep="NA")
