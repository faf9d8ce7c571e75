"""A likelihood of your own: a Gumbel outcome written by hand, and a gamma confounder."""

import numpy as np
import pandas as pd
import pymc as pm

import pmfi


def gumbel_logp(value, location, scale):
    z = (value - location) / scale
    return -z - pm.math.exp(-z) - pm.math.log(scale)


with pm.Model() as graph:
    # Only the name matters: pmfi puts the table's column here.
    x1 = pm.Data("x1", np.zeros(2))
    a, t, b = (pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)])
    shape, scale = pm.HalfNormal("shape", 10), pm.HalfNormal("scale", 5)
    x2 = pm.Gamma("x2", alpha=shape, beta=shape / pm.math.exp(a[0] + a[1] * x1))
    A = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2)
    location = b[0] + b[1] * x1 + b[2] * x2 + b[3] * A
    pm.CustomDist("Y", location, scale, logp=gumbel_logp)

# AIPW needs the outcome's mean. pmfi would integrate it from the density, but a formula is quicker.
model = pmfi.Model.from_pymc(graph, "A", "Y", outcome_mean=location + np.euler_gamma * scale)


def simulate(n, rng):
    """A table from the model, with an effect of 1."""
    x1 = rng.normal(size=n)
    x2 = rng.gamma(4, np.exp(0.3 * x1) / 4)
    treated = rng.binomial(1, 1 / (1 + np.exp(0.8 - 0.3 * x1 - 0.6 * x2)))
    outcome = rng.gumbel(x1 + x2 + treated)
    lost = rng.random(n) < 1 / (1 + np.exp(1.5 - 0.3 * outcome))
    return pd.DataFrame({"x1": x1, "x2": np.where(lost, np.nan, x2), "A": treated, "Y": outcome})


if __name__ == "__main__":
    print(pmfi.fit(model, simulate(1000, np.random.default_rng(1)), seed=1))
