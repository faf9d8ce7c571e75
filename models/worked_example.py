"""The ten-row example in the appendix of Corder and Yang, with its given draws."""

import numpy as np
import pandas as pd

import pmfi

model = pmfi.Model.from_formulas("A ~ X1 + X2", "Y ~ X1 + X2 + A", incomplete=["X2 ~ X1"])

data = pd.DataFrame(
    {
        "X1": [1, 1, 0, 0, 0, 0, 1, 0, 1, 0],
        "X2": [0, np.nan, np.nan, 1, 1, 1, 0, 0, 1, 1],
        "A": [0, 0, 0, 0, 0, 0, 1, 1, 0, 0],
        "Y": [0, 0, 0, 0, 1, 0, 0, 1, 0, 0],
    },
    index=range(1, 11),
)

# Five draws for each of units 2 and 3, which were 1 with probability 1/3 and 4/5.
values = np.array([[0, 1, 0, 1, 1], [0, 0, 0, 1, 1]])
chance = np.array([[1 / 3], [4 / 5]])
draws = pmfi.Draws({"X2": values}, np.log(np.where(values == 1, chance, 1 - chance)))

if __name__ == "__main__":
    # Ten rows separate the treatment and outcome models, so pmfi warns. The weights converge.
    fit = pmfi.fit(model, data, pmfi.FI(draws=draws, algorithm="em"))
    print(fit.imputed().loc[[2, 3]].round(4))
