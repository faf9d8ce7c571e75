"""Effects, means and tests by the estimators that are weighted totals of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.effects.arm_means import AXES, LabelledMeans
from pmfi.effects.contrasts import Quantities, Test, contrasts
from pmfi.effects.options import EffectOptions
from pmfi.effects.pooling import SCALES
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.results import tables
from pmfi.results.estimation import Estimation
from pmfi.treatments.kinds import Contrast


class _Contrasted(NamedTuple):
    """Effects on the link scale over `AXES`, their means, and their result's axes and attrs."""

    effects: Quantities
    means: LabelledMeans
    axes: dict[str, object]
    attrs: dict[str, object]
    contrast: Contrast


def _contrast_arms(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, *asked: Feature
) -> _Contrasted:
    names = estimation.estimators(estimator, options, *asked)
    treatment, options = estimation.treatment, estimation.kind.effect_options(options)
    found = estimation.arm_means(options, names)
    contrast, places = treatment.contrast(found, options), found.places(names)
    compared, reference = places[..., contrast.compared], places[..., [contrast.reference]]
    effects = contrasts(found.estimates, compared, reference, options.scale)
    attrs = {"scale": options.scale, **_describe_request(estimation, found, names, options)}
    attrs |= estimation.label_result(attrs)
    axes = tables.axes(found, estimator, options.at)
    axes[treatment.name_axis(options)] = contrast.labels
    return _Contrasted(effects, found, axes, attrs | contrast.attrs, contrast)


def estimate_effects(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, covariance: bool
) -> xr.Dataset:
    """The result of `Fit.effect`."""
    effects, found, axes, attrs, contrast = _contrast_arms(estimation, estimator, options)
    pooled = effects.pool(_df_by_group(estimation, found))
    logarithmic = SCALES[str(attrs["scale"])].logarithmic
    columns = tables.make_columns(pooled, found.estimates, options.level, logarithmic)
    names = np.atleast_1d(cast(str, estimator)).tolist()
    has_one_test = options.by is None and effects.values.shape[3] == 1
    if names and isinstance(contrast.labels, list) and has_one_test:
        name = "aipw" if "aipw" in names else names[0]
        joint = estimation.treatment.test(effects, names, False, estimation.df(found.estimates))
        attrs |= {"joint_p_value": joint[names.index(name)].p_value, "joint_estimator": name}
    result = tables.dataset(columns, axes, attrs)
    return tables.with_covariance(result, effects.total_covariance) if covariance else result


def compute_joint_test(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions
) -> xr.Dataset:
    """The result of `Fit.test`."""
    if not len(estimator):
        raise OptionError("The list of estimators is empty. Name at least one, such as 'aipw'.")
    options = estimation.treatment.test_options(options)
    contrasted = _contrast_arms(estimation, estimator, options, Feature.JOINT_TEST)
    effects, found, axes, attrs, contrast = contrasted
    over, attrs["hypothesis"] = ["arm"], contrast.hypothesis
    if options.by is not None:
        over = ["group", "arm"]
        attrs["hypothesis"] = f"every effect is the same in each subgroup of {options.by}"
    names, df = np.atleast_1d(cast(str, estimator)).tolist(), estimation.df(found.estimates)
    tests = estimation.treatment.test(effects, names, "group" in over, df)
    columns = dict(zip(Test._fields, map(np.array, zip(*tests, strict=True)), strict=True))
    others = {name: axes[name] for name in AXES if name not in over}
    return tables.dataset(columns, others, attrs)


def estimate_means(
    estimation: Estimation, estimator: str | Sequence[str], options: EffectOptions, covariance: bool
) -> xr.Dataset:
    """The result of `Fit.means`, at the times in the options."""
    names = estimation.estimators(estimator, options, Feature.MEANS)
    found = estimation.arm_means(options, names)
    means = Quantities.at(found.estimates, found.places(names))
    pooled = means.pool(_df_by_group(estimation, found))
    columns = tables.make_columns(pooled, found.estimates, options.level, test=False)
    treatment, axes = estimation.treatment, tables.axes(found, estimator, options.at)
    axes[treatment.name_axis(options)] = [*found.labels["arm"]]
    attrs = _describe_request(estimation, found, names, options)
    result = tables.dataset(columns, axes, attrs | estimation.label_result(attrs))
    result = treatment.finish_means(estimation.kind.finish_means(result), options)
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
    doubts += (*estimation.treatment.judge_means(found, estimators, options),)
    estimates = replace(found.estimates, warnings=(*found.estimates.warnings, *doubts))
    attrs = {"estimand": options.estimand, **estimation.announce(estimates, options)}
    attrs |= kind.attributes(request, found.labels["time"])
    attrs |= estimation.treatment.attributes(found, options)
    if (treated := estimation.treated_arm(request)) is not None:
        attrs["treated"] = estimation.record.completed.arms.labels[treated]
    if request.clip is not None:
        attrs |= {"clip": list(request.clip), "clipped": round(float(found.clipped.mean()), 2)}
    if options.by is not None:
        attrs["by"] = options.by
    return attrs
