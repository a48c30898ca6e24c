import itertools
import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest

from fcqr import PanelFCQuantReg, PanelGroupReg
from fcqr.datasets import SimulatedPanel, simulate
from fcqr.exceptions import DataError, FcqrWarning, FileFormatError, OptionError
from fcqr.simulation import Design, _study, paper_designs, placebo, run_study, summarize

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")]

SMALL = paper_designs(design=2, errors="normal", n_entities=8, n_periods=40, q=(0.25, 0.5))
FIXED = {"bandwidth": 0.2, "pooled_bandwidth": 0.15, "max_groups": 2}  # which warns


def run(designs=SMALL, replications=2, **options):
    return run_study(designs, replications, **{"fit_options": FIXED, "n_jobs": 1} | options)


@pytest.fixture(scope="module")
def serial():
    return run()


def own_index(*, q, seed):
    """Two groups with straight curves, and an index that differs by entity."""

    def coef(group, z):
        return (np.asarray(z) * {"up": 3, "down": -3}[group])[:, None]

    groups = pd.Series(["up", "down"] * 3, index=list("fedcba"))
    frames = []
    for entity, group in groups.items():
        z, x = seed.uniform(size=40), seed.normal(size=40)
        y = coef(group, z)[:, 0] * x + seed.normal(scale=0.3, size=40)
        frames.append(pd.DataFrame({"entity": entity, "time": range(40), "z": z, "x": x, "y": y}))
    return SimulatedPanel(pd.concat(frames), groups, coef, "y ~ x")


def rmse_by_hand(sample, curves_of):
    roots = []
    for entity, rows in sample.data.groupby("entity"):
        z = np.sort(rows.z)
        gaps = curves_of(entity, z) - sample.coef(sample.groups[entity], z)
        roots.append(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))
    return np.mean(roots)


def curves(frame, **which):
    ((column, label),) = which.items()
    return frame[frame[column] == label].pivot(index="at", columns="term", values="coef").values


@pytest.mark.parametrize("n_groups", [None, 1])
@pytest.mark.parametrize("design", [SMALL[1], Design("own", own_index)], ids=["common", "own"])
def test_measures_equal_those_from_public_results(design, n_groups):
    options = FIXED | {"n_groups": n_groups, "bias": "none"}
    study = run(design, 1, fit_options=options).set_index("method")
    sample = design.sample(0)
    keys = {"entity": "entity", "index": "z", "time": "time"}
    model = PanelFCQuantReg.from_formula(sample.formula, sample.data, **keys)
    at = np.unique(sample.data.z)

    def pooled(results):
        frame = results.coef_frame(at)
        return rmse_by_hand(
            sample, lambda i, z: curves(frame[frame["at"].isin(z)], group=results.groups[i])
        )

    oracle = pooled(model.fit(groups=sample.groups, **FIXED))
    for method, row in study.iterrows():
        results = model.fit(method=method, **options)
        first = results.preliminary.coef_frame(at)
        expected = {
            "true_groups": 2,
            "n_groups": results.n_groups,
            "rmse_oracle": oracle,
            "rmse_post": pooled(results),
            "rmse_preliminary": rmse_by_hand(
                sample, lambda i, z, first=first: curves(first[first["at"].isin(z)], entity=i)
            ),
            **results.compare_groups(sample.groups).drop("adjusted_rand"),
        }
        assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


def test_the_frame_is_tidy(serial):
    keys = itertools.product([0.25, 0.5], [0, 1], ["refined", "paper"])
    assert list(zip(serial.q, serial.replication, serial.method)) == list(keys)
    assert serial.true_groups.tolist() == [3] * 4 + [2] * 4
    assert (serial.n_periods == 40).all()
    assert serial.rmse_preliminary.nunique() == 4


def test_the_paper_has_72_cells():
    assert len({design.name for design in paper_designs()}) == 72


def test_a_replication_does_not_depend_on_the_rest_of_the_study(serial):
    expected = serial.query("q == 0.5 and replication == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(run(SMALL[1], 1), expected, check_exact=True)
    assert run(SMALL[1], 1, seed=1).rmse_oracle[0] != expected.rmse_oracle[0]


def test_an_interrupted_study_resumes_with_nothing_lost(serial, tmp_path, monkeypatch):
    measure, levels = _study.measure, []

    def interrupt_the_fourth(sample, q, *rest):
        levels.append(q)
        if len(levels) == 4:
            raise KeyboardInterrupt
        return measure(sample, q, *rest)

    monkeypatch.setattr(_study, "measure", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        run(store=tmp_path)
    for _ in range(2):
        pd.testing.assert_frame_equal(run(store=tmp_path), serial, check_exact=True)
    assert levels == [0.25, 0.5, 0.25, 0.5, 0.5]


def other_draws(**settings):
    return simulate(**settings | {"errors": "t5"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"methods": "paper"}, "methods was"),
        ({"fit_options": {}}, "bandwidth was 0.2"),
        ({"designs": Design(SMALL[1].name, simulate)}, "n_entities was 8"),
        ({"designs": Design(SMALL[1].name, other_draws, settings=SMALL[1].settings)}, "other pan"),
    ],
)
def test_a_store_made_with_other_settings_is_refused(tmp_path, change, message):
    study = {"designs": SMALL[1], "replications": 1, "store": tmp_path}
    run(**study)
    with pytest.raises(OptionError, match=message):
        run(**study | change)


def test_a_damaged_or_foreign_store_is_named(tmp_path):
    run(SMALL[1], 1, store=tmp_path / "study")
    next(tmp_path.glob("study/*/00000.json")).write_text("[{")
    with pytest.raises(FileFormatError, match="00000.json is damaged"):
        run(SMALL[1], 1, store=tmp_path / "study")
    with pytest.raises(OptionError, match="new or empty directory"):
        run(store=tmp_path)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
@pytest.mark.processes
def test_each_backend_gives_the_serial_results_and_no_warning(serial, backend, tmp_path):
    local = [replace(cell, draw=lambda **settings: simulate(**settings)) for cell in SMALL]
    with warnings.catch_warnings(), joblib.parallel_config(backend=backend):
        warnings.simplefilter("error", FcqrWarning)
        filters = list(warnings.filters)
        study = run(local, n_jobs=2, store=tmp_path)
        assert warnings.filters == filters
    assert study.warnings.any() and len(list(tmp_path.glob("*/0*.json"))) == 4
    pd.testing.assert_frame_equal(study, serial, check_exact=True)


@pytest.mark.processes
def test_a_dask_cluster_gives_the_serial_results(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    data = SMALL[1].sample(0).data
    results = PanelGroupReg.from_formula("y ~ x1", data, entity="entity", time="time").fit()
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        study = run(n_jobs=None, store=tmp_path)
        placebos = placebo(results, 2)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 6
    pd.testing.assert_frame_equal(placebos, placebo(results, 2, n_jobs=1), check_exact=True)
    pd.testing.assert_frame_equal(study, serial, check_exact=True)


def test_progress_counts_replications(capsys):
    run(SMALL[1], 1, progress=True)
    assert "1/1" in capsys.readouterr().err


def test_summarize_gives_means_and_their_errors(serial):
    study = serial.assign(n_groups=[3, 3, 2, 3, 2, 2, 2, 2], nmi=[1, 0, 0.5, 0, 1, 0, 0.5, 0])
    row = summarize(study, by="method").loc["refined"]
    assert row[["replications", "right_count", "right_count_se"]].tolist() == [4, 0.75, 0.25]
    assert row[["nmi", "nmi_se"]].tolist() == pytest.approx([0.75, 0.25 / np.sqrt(3)])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"designs": []}, "one Design"),
        ({"designs": SMALL * 2}, "name of its own"),
        ({"designs": Design("a", simulate, settings={"method": 1})}, "Rename"),
        ({"replications": 0}, "replications"),
        ({"methods": ()}, "methods"),
        ({"methods": "lasso"}, "methods"),
        ({"fit_options": {"bandwith": 1}}, "Use bandwidth="),
        ({"seed": None}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused(option, message):
    with pytest.raises(OptionError, match=message):
        run(**option)


def test_a_faulty_design_is_named_with_its_replication():
    def flat(*, q, seed):
        sample = own_index(q=q, seed=seed)
        return SimulatedPanel(sample.data, sample.groups, lambda group, z: z, sample.formula)

    with pytest.raises(DataError, match="replication 0 of 'flat'.*a column for each"):
        run(Design("flat", flat))
    with pytest.raises(DataError, match="drew a DataFrame"):
        run(Design("bare", lambda q, seed: pd.DataFrame()))
