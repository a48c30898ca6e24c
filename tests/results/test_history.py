"""A result is the same whatever was fitted, read or edited before it."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import FileFormatError, OptionError
from fcqr.simulation import placebo

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

FITS = [{}, {"groups": "g"}, {"method": "paper"}, {"n_groups": 1}, {"n_groups": 2}]
READINGS = {
    "problems": lambda r: (r.n_problems, r.n_handovers),
    "summary": lambda r: r.summary(),
    "curves": lambda r: r.coef_frame(uniform=True).to_csv(),
    "averages": lambda r: r.average_effects().to_csv(),
    "flat": lambda r: r.to_list()[0].cov_params().to_csv(),
    "fitted": lambda r: r.fittedvalues.to_csv(),
    "selection": lambda r: r.selection.to_csv(),
    "membership": lambda r: r.membership.to_csv(),
    "test": lambda r: r.test_homogeneity().to_csv(),
    "own curves": lambda r: r.preliminary.coef_frame().to_csv(),
}


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(8), 30), "t": np.tile(range(30), 8)})
    data = data.assign(x=rng.normal(size=240), z=rng.random(30)[data.t], g=data.id % 2)
    return data.assign(y=data.x * (2 * data.g + data.z) + rng.normal(size=240) / 2)


def build(kind, data, effects=""):
    index = {"index": "z"} if "FC" in kind.__name__ else {}
    return kind.from_formula(f"y ~ x{effects}", data, entity="id", time="t", **index)


def saved(results, folder):
    results.save(folder / "results.fcqr")
    return (folder / "results.fcqr").read_bytes()


@pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(
    effects=st.sampled_from(["", " + TimeEffects"]),
    fits=st.permutations(FITS),
    order=st.permutations(list(READINGS)),
)
@pytest.mark.slow
def test_numbers_summary_and_file_are_free_of_history(kind, tmp_path_factory, effects, fits, order):
    folder, (wanted, *earlier) = tmp_path_factory.mktemp("history"), fits[:2]
    fresh = build(kind, frame(), effects).fit(**wanted)
    file = saved(build(kind, frame(), effects).fit(**wanted), folder)
    expected = {name: str(read(fresh)) for name, read in READINGS.items()}

    model = build(kind, frame(), effects)
    model.fit_preliminary()
    for options in earlier:
        model.fit(**options)
    results = model.fit(**wanted)
    assert {name: str(READINGS[name](results)) for name in order} == expected
    assert saved(results, folder) == file
    assert saved(pickle.loads(pickle.dumps(results)), folder) == file


def test_a_large_fit_saves_the_same_file_after_its_tree_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("fcqr.estimates.evidence._MOST_ROWS_DESCRIBED", 0)
    results = build(PanelFCQuantReg, frame()).fit()
    before = saved(results, tmp_path)
    assert len(results.selection) > 1 and len(results.membership) == 8
    assert saved(results, tmp_path) == before


def test_a_later_edit_to_the_frame_does_not_reach_the_results():
    data = frame()
    results = build(PanelGroupReg, data).fit(groups="g")
    data.loc[:, "g"] = data.id // 4
    assert results.compare_groups("g").adjusted_rand == 1


@pytest.mark.parametrize(
    "other",
    [{"cluster": {k: k // 2 for k in range(8)}}, {"groups": {k: 1 - k % 2 for k in range(8)}}],
)
def test_a_placebo_store_serves_one_analysis(tmp_path, other):
    model, options = build(PanelGroupReg, frame()), {"groups": "g", "cov_type": "entity"}
    first = placebo(model.fit(**options), 2, store=tmp_path, n_jobs=1)
    pd.testing.assert_frame_equal(placebo(model.fit(**options), 2, store=tmp_path, n_jobs=1), first)
    with pytest.raises(OptionError, match="new store"):
        placebo(model.fit(**options | other), 2, store=tmp_path, n_jobs=1)


@pytest.mark.parametrize(("writer", "said"), [("10.0.0", "Upgrade"), ("0.1.0", "damaged")])
def test_what_a_later_release_adds_is_not_called_damage(tmp_path, writer, said):
    saved(build(PanelGroupReg, frame()).fit(), tmp_path)
    with zipfile.ZipFile(tmp_path / "results.fcqr") as file:
        members = {name: file.read(name) for name in file.namelist()}
    manifest = json.loads(members["manifest.json"]) | {"written_by": writer}
    manifest["fits"][0]["options"]["unknown"] = 1
    with zipfile.ZipFile(tmp_path / "other.fcqr", "w") as file:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, content)
    with pytest.raises(FileFormatError, match=said):
        fcqr.load(tmp_path / "other.fcqr")
