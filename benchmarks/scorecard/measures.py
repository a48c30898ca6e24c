"""What one run of a design yields. Only the public interface is used, so any commit can be scored.

A measure takes a design and its frame, and returns plain numbers, or lists of them, by name.
"""

import warnings
from contextvars import Context
from dataclasses import replace

import numpy as np

import fcqr
from fcqr import metrics
from scorecard import heldout
from scorecard.drawn import CONTROLS
from scorecard.placebo import SLOPE

#: Curves are read at these quantiles of the index, and a band runs over them all.
SHARES = np.linspace(0.05, 0.95, 5)
#: The fixed bandwidths that cross-validation is held against, in spreads of the index.
BANDWIDTHS = 2.0 ** np.arange(-3, 1.5, 0.5)
ONE_THREAD = {"n_jobs": 1, "progress": False}


def build(design, data):
    formula = " + ".join([*data.filter(regex=r"^x\d"), *design.effects.split()])
    if instruments := data.attrs.get("instruments"):
        formula = formula.replace("x1", f"[x1 ~ {instruments}]")
    keys = {"entity": "id", "time": "t"} | ({"index": "z"} if design.indexed else {})
    kinds = {
        (True, True): fcqr.PanelFCQuantReg,
        (True, False): fcqr.PanelFCReg,
        (False, True): fcqr.PanelGroupQuantReg,
        (False, False): fcqr.PanelGroupReg,
    }
    kind = kinds[design.indexed, design.q is not None]
    return kind.from_formula(f"y ~ {formula}", data, **keys | design.keywords)


def fit(design, data, **options):
    level = {"q": design.q} if design.q and design.indexed else {}
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        # In a context of its own, since a study holds back the warnings of its replications.
        options = level | design.options | options | ONE_THREAD
        results = Context().run(build(design, data).fit, **options)
    results.factored = bool(design.keywords.get("factors"))
    results.doubted = any(each.category.__name__ == "SpuriousGroupsWarning" for each in given)
    results.biased = any("biased towards" in str(each.message) for each in given)
    results.weak = any("instruments are weak" in str(each.message) for each in given)
    return results


def truth_of(data):
    terms = data.filter(regex=r"^x\d").shape[1]
    return data.attrs.get("truth", lambda group, at: np.full((len(at), terms), SLOPE))


def on_groups(results, data):
    true = data.groupby("id").g.first().dropna()
    found = {"factors": results.n_factors} if results.factored else {}
    found |= {"no factors": results.n_factors == 0} if found else {}
    if true.nunique() == 1:
        rejects = results.test_homogeneity().pvalue <= 0.05
        return found | {"false groups": results.n_groups > 1, "test of groups rejects": rejects}
    return found | {
        "right count": results.n_groups == true.nunique(),
        "adjusted Rand": metrics.adjusted_rand(results.groups[true.index], true),
        "doubted groups": results.doubted,
    }


def groups(design, data):
    """The count of groups, and their members."""
    return on_groups(fit(design, data), data)


def holds(errors):
    """Whether each interval holds the truth. One that is missing does not."""
    return (errors[..., 1] <= 0) & (errors[..., 2] >= 0)


def intervals(design, data):
    """The groups, and then the intervals of every group found against its commonest true one."""
    results, truth = fit(design, data), truth_of(data)
    true = data.groupby("id").g.first()
    matched = true.groupby(results.groups).agg(lambda labels: labels.mode().iloc[0])

    def errors(frame, at, average=False):
        """``(group, cell, [centre, lower, upper])``, less the truth."""
        limits = frame[["coef_bc", "lower", "upper"]].to_numpy().reshape(len(matched), -1, 3)
        values = np.array([truth(group, at) for group in matched])
        return limits - (values.mean(axis=1) if average else values).reshape(len(matched), -1, 1)

    found, z = on_groups(results, data), data.z.to_numpy()
    average = pointwise = errors(results.average_effects(), z, average=True)
    if design.indexed:
        at = np.quantile(z, SHARES)
        pointwise = errors(results.coef_frame(at), at)
        band = holds(errors(results.coef_frame(at, uniform=True), at))
        found["bands cover"] = band.reshape(len(matched), len(at), -1).all(axis=1).mean()
        if not np.ptp(truth(matched.iloc[0], at), axis=0).any():
            found["constancy rejects"] = (results.test_constancy().pvalue < 0.05).mean()
    elif design.q:
        pointwise = errors(results.coef_frame([design.q]), z[:1])
    if "w1" in data:
        ends = results.controls
        found["controls cover"] = ((ends.lower <= CONTROLS) & (ends.upper >= CONTROLS)).mean()
    # Where the count varies, the group that holds the first true one's commonest stands for all.
    first = matched.index.get_loc(results.groups[true == true.min()].mode().iloc[0])
    for name, cells in {"pointwise": pointwise, "average": average}.items():
        found[f"{name} cover"] = holds(cells).mean()
        found[f"{name} errors"] = cells[first, :, 0]
        found[f"{name} lengths"] = cells[first, :, 2] - cells[first, :, 1]
    return found


def constancy(design, data):
    """Whether x1's slope is found to change."""
    pvalue = fit(design, data, n_groups=1).test_constancy().pvalue.iloc[0]
    return {"constancy detects": pvalue < 0.05}


def entities(design, data):
    """x1's slope in each entity, fitted in one group, against the column b or else the usual."""
    results = fit(design, data, n_groups=1)
    true = data.groupby("id").b.first().to_numpy() if "b" in data else SLOPE
    shrunk, own = (results.entity_coef(shrink=each).query("term == 'x1'") for each in (True, False))
    table = results.heterogeneity()
    first, pooled = table.iloc[0], results.average_effects().coef.iloc[0]
    errors = [np.nanmean((each - true) ** 2) for each in (shrunk.coef, own.coef, pooled)]
    found = {"entity errors": errors, "mean cover": first.lower <= SLOPE <= first.upper}
    for name, frame in {"shrunk": shrunk, "own": own}.items():
        found[f"{name} cover"] = ((frame.lower <= true) & (frame.upper >= true)).mean()
        found[f"{name} widths"] = [np.mean((frame.upper - frame.lower) ** 2)]
    if np.ptp(true):
        found |= {"spread over true": first.spread / true.std()}
        return found | {"spread test detects": first.pvalue <= 0.05} | groups(design, data)
    return found | {"spread test rejects": (table.pvalue <= 0.05).mean()}


def spread(design, data):
    """The test of equal slopes alone, which is cheap enough for many entities."""
    found = fit(design, data, n_groups=1).heterogeneity().pvalue.iloc[0] <= 0.05
    differ = "b" in data and np.ptp(data.b)
    return {f"spread test {'detects' if differ else 'rejects'}": found}


def smoothing(design, data):
    """The squared error of x1's curve: the default's, then that at each fixed bandwidth."""
    at = np.quantile(data.z, np.linspace(0.025, 0.975, 20))
    true = truth_of(data)(0, at)[:, 0]

    def error(bandwidth):
        results = fit(design, data, n_groups=1, pooled_bandwidth=bandwidth)
        curve = results.coef_frame(at, intervals=False).query("term == 'x1'").coef
        return np.mean((curve - true) ** 2)

    return {"curve errors": [error(h) for h in ("cv", *(BANDWIDTHS * data.z.std()))]}


def sizes(design, data):
    """Whether joint tests and contrasts reject, where every slope is the same."""
    levels = build(design, data).fit_quantiles([0.25, 0.75], groups="g", **ONE_THREAD)
    low, middle, high = np.quantile(data.z, [0.25, 0.5, 0.75])
    both = f"x1 = {SLOPE}, x2 = {SLOPE}"
    flat = [each for fit in levels.values() for each in (fit.at(middle), fit.average())]
    pvalues = {
        "joint test": [each.wald_test(both).pvalue for each in flat],
        "contrast": [fit.contrast(high, low).pvalues for fit in levels.values()],
        "equality": levels.test_equality().pvalue,
    }
    return {f"{name} rejects": np.mean(np.ravel(p) < 0.05) for name, p in pvalues.items()}


def joint(design, data):
    """Whether the idle controls are rejected together as zeros, and as ones, by region."""
    idle = list(data.filter(regex=r"^v\d"))
    flat = fit(replace(design, keywords={"controls": "+".join(idle)}), data).average()
    try:
        true, false = (flat.wald_test([f"{v} = {k}" for v in idle]).pvalue for k in (0, 1))
    except fcqr.exceptions.OptionError:  # too few periods, where the covariance rests on those
        true = false = np.nan
    return {"joint test rejects": true < 0.05, "joint test detects": false < 0.05}


def jackknife(design, data):
    """The intervals, and the corrected error of x2 over the uncorrected."""
    corrected, plain = (
        fit(design, data, n_groups=1, dynamic=dynamic).average().bse["x2"]
        for dynamic in (True, False)
    )
    return intervals(design, data) | {"error over uncorrected": corrected / plain}


def holdout(design, data):
    """Whether two forced groups differ in x1 on the periods that did not form them."""
    pvalue = fit(design, data, n_groups=2).holdout().test_difference(1, 2).pvalue["x1"]
    return {"holdout confirms" if data.g.nunique() > 1 else "holdout rejects": pvalue <= 0.05}


def held_out(design, data):
    """The sums of `heldout.by_period`, on a real panel."""

    def predict(seen, new):
        results = fit(design, seen)
        by = {"by": "entity"} if hasattr(results, "entity_coef") else {}
        return results.predict(new).to_numpy(), results.predict(new, **by).to_numpy()

    return {"held out": heldout.by_period(data, design.q, predict)}
