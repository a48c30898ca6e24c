"""Holds the solvers and the public results to the objectives that objectives.R stored.

Minimisers need not be unique, so only objectives are compared.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

from fcqr import PanelFCQuantReg, PanelGroupQuantReg
from fcqr.datasets import load_texas_housing
from fcqr.runtime import Runner
from fcqr.smoothing import EntitySmoother, Estimator, IndexDomain, LevelDomain, PooledCurve
from fcqr.solvers.loss import CheckLoss

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

HERE = Path(__file__).parent
STORED = pd.read_csv(HERE / "objectives.csv", comment="#", dtype={"entity": str})
STORED["kernel"] = STORED.kernel.fillna("none")
RELATIVE = 1e-7
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

MODELS = {  # formula, entity, index, time
    "simulated": ("y ~ x1 + x2", "entity", "z", None),
    "tied": ("y ~ x1 + x2", "entity", "z", None),
    "texas": ("price_growth ~ sales_growth + listings_growth", "city", "state_inventory", "month"),
    "uk": ("hp ~ pop + lag(inc)", "lad", "inflation", "quarter"),
    "us": ("hp ~ pop + lag(inc)", "state", "inflation", "quarter"),
    "pwt": ("growth ~ csh_i + pop_growth", "isocode", "log_gdppc_lag", "year"),
}
UNSHIPPED = {"uk": "uk_house_prices", "us": "us_state_house_prices", "pwt": "pwt_growth"}
KERNELS = {  # K(u) / K(0), which the stored objectives use, and K(0)
    "gaussian": (lambda u: np.exp(-(u**2) / 2), (2 * np.pi) ** -0.5),
    "epanechnikov": (lambda u: np.maximum(1 - u**2, 0), 3 / 4),
    "triangular": (lambda u: np.maximum(1 - np.abs(u), 0), 1),
    "biweight": (lambda u: np.maximum(1 - u**2, 0) ** 2, 15 / 16),
    "none": (np.ones_like, 1),
}


@functools.cache
def build_model(name, folder, n_entities, linear):
    formula, entity, index, time = MODELS[name]
    if name == "texas":
        data = load_texas_housing()
    else:
        data = pd.read_csv(folder / f"{UNSHIPPED.get(name, name)}.csv", dtype={entity: str})
    if name == "uk":
        data = data[data.quarter <= "2016Q4"]
    data = data[data[entity].isin(sorted(data[entity].unique())[:n_entities])]
    if linear:
        return PanelGroupQuantReg.from_formula(formula, data, entity=entity, time=time)
    return PanelFCQuantReg.from_formula(formula, data, entity=entity, index=index, time=time)


@pytest.fixture
def model(request, cases):
    case = cases.iloc[0]
    folder = request.getfixturevalue("panels") if case.panel in UNSHIPPED else HERE
    return build_model(case.panel, folder, case.n_entities, case.problem == "linear")


def each_setting(query):
    """Run a test once for each fit, with the stored problems that the fit solves."""
    groups = STORED.query(query).groupby(["problem", "panel", "n_entities", "q", "kernel"])
    settings = [pytest.param(cases, id="-".join(map(str, key))) for key, cases in groups]
    return pytest.mark.parametrize("cases", settings)


def check_loss(resid, weights, q):
    return np.sum(weights * resid * (q - (resid < 0)))


def weights_of(case, z):
    return KERNELS[case.kernel][0]((z - case.at) / case.bandwidth)


@each_setting("problem == 'entity'")
def test_the_entity_simplex_reaches_quantregs_objective(cases, model):
    runner = Runner()
    for entity, own in cases.groupby("entity"):
        panel = model._data.panel.take(model._data.entities.get_indexer([entity]))
        first, at = own.iloc[0], own["at"].to_numpy()
        estimator = Estimator(CheckLoss(first.q), IndexDomain(first.kernel))
        (batch,) = EntitySmoother(panel, estimator, runner).batches
        (coefs,) = batch.solve(at, np.full((1, len(at)), first.bandwidth), runner)
        for case, coef in zip(own.itertuples(), coefs):
            resid = (batch.y[0] - coef @ batch.design[0]) * batch.y_scale[0]
            reached = check_loss(resid, weights_of(case, panel.z), case.q)
            assert reached == pytest.approx(case.objective, rel=RELATIVE)
    assert (runner.problems, runner.handovers) == (len(cases), 0)


@each_setting("problem != 'entity'")
def test_the_pooled_solver_reaches_quantregs_objective(cases, model):
    panel, first, runner = model._data.panel, cases.iloc[0], Runner()
    linear = first.problem == "linear"
    estimator = (
        Estimator(domain=LevelDomain())
        if linear
        else Estimator(CheckLoss(first.q), IndexDomain(first.kernel))
    )
    curve = PooledCurve(panel, estimator, np.inf if linear else first.bandwidth, runner)
    fits = curve.fit(cases["q" if linear else "at"].to_numpy())
    for case, coef, effects in zip(cases.itertuples(), fits.coef, fits.effects):
        terms = panel.x @ coef.T + np.nan_to_num(effects)[panel.entity]
        fitted = terms[:, 0] if linear else terms[:, 0] + terms[:, 1] * (panel.z - case.at)
        reached = check_loss(panel.y - fitted, weights_of(case, panel.z), case.q)
        assert reached == pytest.approx(case.objective, rel=RELATIVE)
    assert (runner.problems, runner.handovers) == (len(cases), 0)


def least_loss_given(coef, panel, case):
    """The least objective over everything but the curve, which is held at ``coef``."""
    free = np.eye(panel.n_entities)[panel.entity]
    if case.problem != "linear":
        free = np.hstack([free, np.hstack([free, panel.x]) * (panel.z - case.at)[:, None]])
    y, weights = panel.y - panel.x @ coef, weights_of(case, panel.z)
    dual = linprog(
        -y,
        A_eq=sparse.csr_matrix(free.T),
        b_eq=np.zeros(free.shape[1]),
        bounds=np.outer(weights, [case.q - 1, case.q]),
        options=TIGHT,
    )
    return check_loss(y + free @ dual.eqlin.marginals, weights, case.q)


# Clarabel warns when it stops short of 1e-12, which is far tighter than the comparison needs.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@each_setting("n_entities == 8")
def test_published_curves_and_cvxpy_reach_quantregs_objective(cases, model):
    first, data = cases.iloc[0], model._data
    together = dict.fromkeys(data.entities, "all")
    if first.problem == "entity":
        results = model.fit_preliminary(first.q, bandwidth=first.bandwidth, kernel=first.kernel)
    elif first.problem == "pooled":
        paper = {"pooled_bandwidth": first.bandwidth, "entity_effects": "varying"}
        results = model.fit(first.q, groups=together, kernel=first.kernel, **paper)
    else:
        results = model.fit(trim=0.05, groups=together)

    for case in cases.itertuples():
        at = case.q if case.problem == "linear" else case.at
        if case.problem == "entity":
            panel = data.panel.take(data.entities.get_indexer([case.entity]))
            frame = results.coef_frame([at])
            coef = frame.coef[frame.entity == case.entity]
            program = results.cvxpy_problem(at, entity=case.entity)
        else:
            panel, coef = data.panel, results.coef_frame([at], intervals=False).coef
            program = results.cvxpy_problem(at, group="all")
        expected = pytest.approx(case.objective, rel=RELATIVE)
        assert least_loss_given(coef.to_numpy(), panel, case) == expected
        program.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        assert program.value / KERNELS[case.kernel][1] == expected
