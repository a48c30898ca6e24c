"""fcqr's side of the per-entity and pooled steps, and the error of its grids."""

from time import perf_counter

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from speed_fit import model_maker
from speed_peers import Problems, check_loss

from fcqr import PanelFCQuantReg
from fcqr.datasets import simulate
from fcqr.fitting.pipeline import group_curves, preliminary
from fcqr.metrics import rmse
from fcqr.options import Options
from fcqr.runtime import Runner
from fcqr.smoothing import (
    EntitySmoother,
    PooledCurve,
    Validation,
    entity_curves,
)

OPTIONS = Options(q=0.5, n_jobs=1, progress=False)
COLUMNS = ["start", "stop", "at", "bandwidth"]


def best_time(work, repeats):
    work()
    times = []
    for _ in range(repeats):
        began = perf_counter()
        work()
        times.append(perf_counter() - began)
    return min(times)


def entity_step(name, repeats):
    """Every entity at each period's index value, at the cross-validated bandwidth.

    Returns the problems, the seconds that ``fit_preliminary`` takes, and the objectives.
    """
    models = [model_maker(name)() for _ in range(5 * repeats + 1)]  # a model keeps its last curves
    data = models[0]._data
    panel, estimator = data.panel, OPTIONS.estimator
    curves = preliminary(data, OPTIONS)
    h, at = curves.bandwidth.value, curves.at
    seconds = best_time(lambda: models.pop().fit_preliminary(bandwidth=h, n_jobs=1), 5 * repeats)

    rows = []
    for batch in EntitySmoother(panel, estimator, Runner()).batches:
        bandwidths = batch.bandwidths(at, h)
        fitted = batch.solve(at, bandwidths, Runner()) @ batch.design
        resid = (batch.y[:, None] - fitted) * batch.y_scale[:, None, None]
        u = (batch.z[:, None] - at[:, None]) / bandwidths[..., None]
        losses = check_loss(resid, np.exp(-0.5 * u**2), OPTIONS.q)
        for entity, widths, own in zip(batch.entities, bandwidths, losses):
            rows += [(*panel.starts[entity : entity + 2], *point) for point in zip(at, widths, own)]
    table = pd.DataFrame(sorted(rows), columns=[*COLUMNS, "objective"])
    return Problems(panel, table[COLUMNS], OPTIONS.q), seconds, table.objective


def pooled_step(entities, periods, repeats):
    """One group of design 1 over the default grid, at its cross-validated bandwidth."""
    sample = simulate(1, n_entities=entities * 4, n_periods=periods, seed=0)
    rows = sample.data[sample.data.entity <= entities]
    panel = PanelFCQuantReg.from_formula(
        sample.formula, rows, entity="entity", index="z"
    )._data.panel
    estimator = OPTIONS.estimator
    h, grid = Validation(panel, estimator).bandwidth().value, estimator.domain.grid(panel)
    seconds = best_time(lambda: PooledCurve(panel, estimator, h, Runner(1)).fit(grid), repeats)

    curve = PooledCurve(panel, estimator, h)
    fits = curve.fit(grid)
    solved = (curve.problem(fits, g) for g in range(len(grid)))
    objectives = pd.Series([check_loss(one.resid, one.kernel, one.loss.q) for one in solved])
    table = pd.DataFrame(dict(zip(COLUMNS, [0, panel.nobs, grid, fits.bandwidth])))
    return Problems(panel, table, OPTIONS.q), seconds, objectives


def grid_errors(entities, periods):
    """How far a long panel's distances and row curves lie from those at every index value."""
    sample = simulate(1, n_entities=entities, n_periods=periods, seed=0)
    model = PanelFCQuantReg.from_formula(sample.formula, sample.data, entity="entity", index="z")
    fit = model.fit(progress=False)._fit
    panel, first, z = fit.data.panel, preliminary(fit.data, fit.options), np.unique(sample.data.z)

    def distances(coef, mass):
        return sum(share * pdist(coef[:, g]) for g, share in enumerate(mass))

    everywhere = entity_curves(panel, OPTIONS.estimator, first.bandwidth.value, z)
    exact = distances(everywhere, np.full(len(z), 1 / len(z)))
    gaps = np.abs(distances(first.coef, first.mass) / exact - 1)

    interpolation, estimation = [], []
    for code, curve in enumerate(group_curves(fit)):
        group = sample.groups[fit.data.entities[fit.grouping.labels == code]].mode()[0]
        solved = curve.fit(z).coef[:, 0]
        interpolation.append(rmse(curve.evaluate(np.zeros(len(z), dtype=int), z)[0], solved))
        estimation.append(rmse(solved, sample.coef(group, z)))
    return len(first.at), gaps, np.mean(interpolation), np.mean(estimation)
