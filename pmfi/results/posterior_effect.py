"""The result of `Fit.posterior_effect`."""

from typing import cast

import numpy as np
import xarray as xr

from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.contrasts import require_scale
from pmfi.effects.options import EffectOptions
from pmfi.effects.pooling import SCALES
from pmfi.methods.mi.multiple import MultipleFit
from pmfi.offered.features import Feature
from pmfi.results.estimation import Estimation


def estimate_posterior_effect(estimation: Estimation, options: EffectOptions) -> xr.Dataset:
    """Draws of the g-formula's effect, with their mean, standard deviation and central interval."""
    estimation.require(options, Feature.POSTERIOR_EFFECT)
    estimand, scale, level = options.estimand, options.scale, options.level
    if estimand not in (stored := estimation.record.posterior_means):
        model = estimation.live("this posterior effect")
        analysis = cast(MultipleFit, model.result.analysis)
        with model.use_resources() as report:
            stored[estimand] = analysis.g_formula(*estimation.population(estimand), report)
    means, arms = stored[estimand], estimation.record.completed.arms
    attrs = {"estimand": estimand, "scale": scale, "level": level}
    require_scale(means, scale)
    link = SCALES[scale].link(means)
    linked = xr.DataArray(
        link[..., TREATED:] - link[..., [CONTROL]],
        dims=("chain", "draw", "arm"),
        coords={"arm": arms.labels[TREATED:]},
    )
    linked, over = linked if arms.several else linked.squeeze("arm", drop=True), ("chain", "draw")
    back = np.exp if SCALES[scale].logarithmic else np.positive
    lower, upper = (
        back(linked.quantile(share, over).drop_vars("quantile"))
        for share in ((1 - level) / 2, (1 + level) / 2)
    )
    effect = linked.copy(data=back(linked.values))
    summary = {"estimate": back(linked.mean(over)), "se": effect.std(over, ddof=1)}
    return xr.Dataset({**summary, "lower": lower, "upper": upper, "effect": effect}, attrs=attrs)
