import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fcqr
from fcqr.exceptions import FcqrWarning, FileFormatError

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.BoundaryWarning")


@pytest.fixture
def path(fits, tmp_path):
    fits["mean"].save(tmp_path / "fit.fcqr")
    return tmp_path / "fit.fcqr"


def rewrite(path, change):
    """Apply ``change`` to the manifest and the members, and leave a valid zip file."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def assert_same(copy, results, frame):
    assert copy.summary().as_csv() == results.summary().as_csv()
    pd.testing.assert_frame_equal(copy.membership, results.membership)
    pd.testing.assert_frame_equal(copy.coef_frame(uniform=True), results.coef_frame(uniform=True))
    pd.testing.assert_frame_equal(copy.preliminary.coef_frame(), results.preliminary.coef_frame())
    pd.testing.assert_series_equal(copy.resid, results.resid)
    pd.testing.assert_series_equal(copy.predict(frame.head(9)), results.predict(frame.head(9)))


def test_loaded_results_are_the_saved_ones(each, frame, tmp_path):
    each.save(tmp_path / "fit.fcqr")
    loaded = fcqr.load(tmp_path / "fit.fcqr")
    assert loaded.n_problems == each.n_problems
    assert_same(loaded, each, frame)


def test_results_pickle(results, levels, frame):
    copy, copies = pickle.loads(pickle.dumps([results, levels]))
    assert_same(copy, results, frame)
    pd.testing.assert_frame_equal(copies.predict(), levels.predict())


def test_a_pickle_that_names_the_released_modules_opens(results, frame):
    content = pickle.dumps((results, results.summary()), protocol=2)  # which has plain names
    for now, before in (
        (b"fitting.", b""),
        (b"estimates.fitted", b"results.estimates"),
        (b"reports.summaries.", b"results."),
    ):
        assert b"cfcqr." + now in content
        content = content.replace(b"cfcqr." + now, b"cfcqr." + before)
    copy, summary = pickle.loads(content)
    assert_same(copy, results, frame)
    assert str(summary) == str(results.summary())


def test_loaded_results_regroup_and_plot(results, tmp_path):
    results.save(tmp_path / "fit.fcqr")
    loaded = fcqr.load(tmp_path / "fit.fcqr")
    pd.testing.assert_frame_equal(loaded.regroup(3).params, results.regroup(3).params)
    drawn = loaded.plot_coefficients().axes[0].lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, results.params["x1"][1])


@pytest.mark.processes
def test_a_new_process_predicts_the_same_values(frame, tmp_path):
    rows = frame.assign(
        season=frame["quarter"].dt.quarter % 2, quarter=frame["quarter"].astype(str)
    )
    model = fcqr.PanelFCQuantReg.from_formula(
        "y ~ standardize(x1) + lag(x2) + C(season)", rows, entity="firm", index="z", time="quarter"
    )
    levels = model.fit_quantiles([0.3, 0.7], groups="kind", pooled_bandwidth=0.4, n_jobs=1)
    levels.save(tmp_path / "fit.fcqr")
    new = rows.query("firm < 'f06'").assign(x1=lambda rows: rows["x1"] + 1, z=0.45)
    new.to_pickle(tmp_path / "new.pickle")
    script = (
        "import fcqr, numpy, pandas;"
        "numpy.save('out', fcqr.load('fit.fcqr').predict(pandas.read_pickle('new.pickle')))"
    )
    root = {"PYTHONPATH": str(Path(fcqr.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | root, check=True)
    expected = levels.predict(new)
    assert expected.notna().all(axis=1).sum() == 6 * 39 - 1
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_reported_numbers_come_from_the_file(path, fits, monkeypatch):
    mean = fits["mean"]

    def reported(results):
        tables = (results.coef_frame(uniform=True), results.params, results.test_constancy())
        return [str(results.summary()), *(table.to_csv() for table in (*tables, results.resid))]

    expected = reported(mean)
    monkeypatch.delattr("fcqr.smoothing.PooledCurve.fit")
    monkeypatch.delattr("fcqr.estimates.groups.FitInference")
    assert reported(fcqr.load(path)) == expected


@pytest.mark.parametrize("step", ["numpy.save", "os.fsync", "os.replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_earlier_file_whole(path, results, monkeypatch, step, failure):
    def fail(*args, **kwargs):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(step, fail)
    with pytest.raises(failure):
        results.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_process_that_dies_while_writing_leaves_the_earlier_file_whole(path):
    before = path.read_bytes()
    script = (
        "import os, sys, fcqr, numpy; results = fcqr.load(sys.argv[1]);"
        "numpy.save = lambda *args, **kwargs: os._exit(9); results.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_bytes() == before


def test_saving_again_gives_the_same_bytes(path):
    fcqr.load(path).save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


def test_damage_is_reported_or_harmless(path, fits):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        with pytest.raises(FileFormatError, match="damaged"):
            fcqr.load(path)
    for position in [*rng.integers(len(whole), size=30), *range(-2000, 0, 47)]:
        changed = bytearray(whole)
        changed[position] ^= 0x55
        path.write_bytes(changed)
        try:
            loaded = fcqr.load(path)
        except FileFormatError:
            continue
        loaded.save(path)
        assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest, _: manifest.update(version=99), "version 99.*Upgrade"),
        (lambda manifest, _: manifest.update(format="other"), "not an fcqr results file"),
        (lambda manifest, _: manifest.update(fits=[]), "damaged"),
        (lambda manifest, _: manifest["fits"][0]["bandwidths"].pop(), "do not fit together"),
        (lambda _, members: members.popitem(), "damaged"),
    ],
)
def test_unreadable_files_say_why(path, change, message):
    rewrite(path, change)
    with pytest.raises(FileFormatError, match=message):
        fcqr.load(path)


def test_pickles_are_never_opened(path, results):
    np.save(buffer := io.BytesIO(), np.array([{}], dtype=object))
    rewrite(path, lambda _, members: members.update({"arrays/0.npy": buffer.getvalue()}))
    with pytest.raises(FileFormatError, match="allow_pickle"):
        fcqr.load(path)
    path.write_bytes(pickle.dumps(results))
    with pytest.raises(FileFormatError, match="does not read pickles"):
        fcqr.load(path)


def test_a_file_opens_without_the_solver_that_made_it(path, fits):
    rewrite(path, lambda manifest, _: manifest["fits"][0]["options"].update(solver="ABSENT"))
    with pytest.warns(FcqrWarning, match="'ABSENT', which is not installed"):
        loaded = fcqr.load(path)
    pd.testing.assert_frame_equal(loaded.coef_frame(0.3), fits["mean"].coef_frame(0.3))


def test_a_wrong_path_is_named(results, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        results.save(tmp_path / "absent" / "fit.fcqr")
    with pytest.raises(IsADirectoryError):
        results.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        fcqr.load(tmp_path / "absent")
