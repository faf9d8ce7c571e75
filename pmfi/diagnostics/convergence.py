"""Whether the search for the maximum ended, and whether MI's chains mixed."""

from collections.abc import Mapping

import xarray as xr


def convergence(
    trace: xr.Dataset,
    converged: bool,
    details: Mapping[str, object],
    posterior: xr.DataArray | None,
) -> xr.Dataset:
    """The trace, with the method's own checks and, for Markov chains, those of each parameter."""
    result = trace.copy(deep=True).assign(converged=converged)
    result.attrs = {
        name: value
        for name, value in details.items()
        if name != "coefficients" and isinstance(value, int | float | str)
    }
    if posterior is None or posterior.sizes["chain"] < 2:
        return result
    from pmfi.graph.compat import chain_diagnostics

    r_hat, size = chain_diagnostics(posterior.values)
    result = result.assign(r_hat=("parameter", r_hat), effective_size=("parameter", size))
    return result.assign_coords(parameter=posterior["parameter"].values)
