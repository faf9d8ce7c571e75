"""Effects, means and tests by the estimators that are weighted totals of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL
from pmfi.effects.arm_means import AXES, LabelledMeans
from pmfi.effects.contrasts import Quantities, Test, contrasts, tests_along
from pmfi.effects.options import EffectOptions
from pmfi.effects.pooling import SCALES
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.results import tables
from pmfi.results.estimation import Estimation


def _contrast_arms(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, *asked: Feature
) -> tuple[Quantities, LabelledMeans, dict[str, object], dict[str, object]]:
    """Effects on the link scale over `AXES`, their means, and their result's axes and attrs."""
    names = estimation.estimators(estimator, options, *asked)
    arms, options = estimation.record.completed.arms, estimation.kind.effect_options(options)
    found = estimation.arm_means(options, names)
    reference = CONTROL if options.reference is None else arms.code(options.reference, "")
    compared = [arm for arm in arms.arms if arm != reference]
    labels: object = [arms.labels[arm] for arm in compared] if arms.several else None
    if options.arm is not None:
        compared = [arms.code(options.arm, "")]
        labels = arms.labels[compared[0]]
        if compared == [reference]:
            raise OptionError(f"arm={options.arm!r} is the reference. Name another arm.")
    places = found.places(names)
    effects = contrasts(
        found.estimates, places[..., compared], places[..., [reference]], options.scale
    )
    attrs = {"scale": options.scale, **_describe_request(estimation, found, names, options)}
    attrs |= {"reference": arms.labels[reference]} if arms.several else {}
    return effects, found, tables.axes(found, estimator, options.at) | {"arm": labels}, attrs


def estimate_effects(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, covariance: bool
) -> xr.Dataset:
    """The result of `Fit.effect`."""
    effects, found, axes, attrs = _contrast_arms(estimation, estimator, options)
    pooled = effects.pool(_df_by_group(estimation, found))
    logarithmic = SCALES[str(attrs["scale"])].logarithmic
    columns = tables.make_columns(pooled, found.estimates, options.level, logarithmic)
    if isinstance(axes["arm"], list) and options.by is None and effects.values.shape[3] == 1:
        names = np.atleast_1d(cast(str, estimator)).tolist()
        name = "aipw" if "aipw" in names else names[0]
        joint = tests_along(effects, [AXES.index("arm")], False, estimation.df(found.estimates))
        attrs |= {"joint_p_value": joint[names.index(name)].p_value, "joint_estimator": name}
    result = tables.dataset(columns, axes, attrs)
    return tables.with_covariance(result, effects.total_covariance) if covariance else result


def compute_joint_test(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions
) -> xr.Dataset:
    """The result of `Fit.test`."""
    effects, found, axes, attrs = _contrast_arms(estimation, estimator, options, Feature.JOINT_TEST)
    over, attrs["hypothesis"] = ["arm"], "no arm differs from the reference"
    if options.by is not None:
        over = ["group", "arm"]
        attrs["hypothesis"] = f"every effect is the same in each subgroup of {options.by}"
    places = [AXES.index(name) for name in over]
    tests = tests_along(effects, places, "group" in over, estimation.df(found.estimates))
    columns = dict(zip(Test._fields, map(np.array, zip(*tests, strict=True)), strict=True))
    return tables.dataset(columns, {k: x for k, x in axes.items() if k not in over}, attrs)


def estimate_means(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, covariance: bool
) -> xr.Dataset:
    """The result of `Fit.means`, at the times in the options."""
    names = estimation.estimators(estimator, options, Feature.MEANS)
    found = estimation.arm_means(options, names)
    means = Quantities.at(found.estimates, found.places(names))
    pooled = means.pool(_df_by_group(estimation, found))
    columns = tables.make_columns(pooled, found.estimates, options.level, test=False)
    axes = tables.axes(found, estimator, options.at) | {"arm": [*found.labels["arm"]]}
    result = tables.dataset(columns, axes, _describe_request(estimation, found, names, options))
    result = estimation.kind.finish_means(result)
    return tables.with_covariance(result, means.total_covariance) if covariance else result


def _df_by_group(estimation: Estimation, found: LabelledMeans) -> Array | float:
    """The degrees of freedom, for a result over `AXES`."""
    df = estimation.df(found.estimates)
    if found.group_df is None:
        return df
    return np.minimum(found.group_df, df).reshape(-1, 1, 1, 1)


def _describe_request(
    estimation: Estimation, found: LabelledMeans, estimators: Sequence[str], options: EffectOptions
) -> dict[str, object]:
    request, kind = estimation.request(options), estimation.kind
    doubts = *kind.doubts(options), *estimation.find_impossible(estimators, options)
    estimates = replace(found.estimates, warnings=(*found.estimates.warnings, *doubts))
    attrs = {"estimand": options.estimand, **estimation.announce(estimates, options)}
    attrs |= kind.attributes(request, found.labels["time"])
    if (treated := estimation.treated_arm(request)) is not None:
        attrs["treated"] = estimation.record.completed.arms.labels[treated]
    if request.clip is not None:
        attrs |= {"clip": list(request.clip), "clipped": round(float(found.clipped.mean()), 2)}
    if options.by is not None:
        attrs["by"] = options.by
    return attrs
