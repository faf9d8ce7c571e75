"""Sample the posterior as MI's options ask, and summarise it."""

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.imputation import posterior
from pmfi.imputation.likelihood import Problem
from pmfi.methods import contract
from pmfi.methods.options import MI
from pmfi.methods.refine.integration import SupportFit
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback

_FEWEST_PROPOSALS = 200  # With fewer, the Pareto tail of the importance weights is poorly judged.
_PROPOSALS_EACH = 10  # For each parameter of a wide model, whose posterior is further from normal.


def sample(
    fitted: SupportFit, options: MI, rng: np.random.Generator, report: ProgressCallback
) -> posterior.Posterior:
    """Draws of the parameters, from around the mode that was `fitted`."""
    likelihood, mode, _ = fitted
    if options.sampler == "laplace":
        wide = _PROPOSALS_EACH * int(likelihood.problem.free.sum()) if options.robust else 0
        count = max(_FEWEST_PROPOSALS, 2 * options.imputations, wide)
        return posterior.laplace(likelihood, mode, count, rng, report)
    draws = max(options.draws, -(-options.imputations // options.chains))
    shape = options.chains, options.tune, draws
    return posterior.nuts(likelihood, mode, shape, options.sampler, rng, report)


def describe_posterior(
    prepared: PreparedModel, problem: Problem, draws: Array
) -> tuple[xr.Dataset, xr.DataArray]:
    """The posterior's summary, and its draws of the parameters that were sampled."""
    distinct, places = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
    values = np.array([prepared.joint.reported(draw, 0)[0] for draw in distinct])[places.ravel()]
    sampled = prepared.joint.reported(distinct[0])[1][:, problem.free].any(axis=1)
    values[:, ~sampled] = np.nan
    limits = np.quantile(values, [0.025, 0.975], axis=0)
    covariance = np.atleast_2d(np.cov(values.T))
    table = contract.parameter_table(prepared, values.mean(axis=0), covariance, limits)
    chains, length, _ = draws.shape
    labels = np.array(prepared.labels)[sampled]
    coords = {"chain": range(chains), "draw": range(length), "parameter": labels}
    return table, xr.DataArray(values[:, sampled].reshape(chains, length, -1), coords)
