"""Threads, Ctrl-C and a read-only install."""

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import fcqr

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and /dev/null")


def test_fits_from_several_threads_equal_those_made_in_turn(quantile, make_frame):
    def run(model, q):
        return model.fit(q, n_jobs=2).coef_frame([0.3, 0.6])[["coef", "std_err"]]

    shared = quantile.build(make_frame(0))
    jobs = [(0, 0.3), (0, 0.6), (0, 0.3), (1, 0.5)]
    with ThreadPoolExecutor(4) as pool:
        together = pool.map(
            lambda job: run(quantile.build(make_frame(1)) if job[0] else shared, job[1]), jobs
        )
    for (seed, q), got in zip(jobs, together):
        assert_array_equal(got, run(quantile.build(make_frame(seed)), q))


# The child says when a worker is inside the solver, and holds it there until the signal lands.
INTERRUPTED = """
import signal, threading, warnings
import fcqr
from fcqr.runtime import Runner

warnings.simplefilter("ignore")
data = fcqr.datasets.simulate(1, n_entities=40, n_periods=60, seed=0).data
build = lambda: fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2", data, entity="entity", index="z")
landed, first, count = threading.Event(), threading.Lock(), Runner.count

def on_signal(*args):
    landed.set()
    signal.default_int_handler(*args)

def pause(self, *args):
    if first.acquire(blocking=False):
        print("fitting", flush=True)
        landed.wait(60)
    count(self, *args)

signal.signal(signal.SIGINT, on_signal)
Runner.count, model = pause, build()
try:
    model.fit(n_jobs=2)
except KeyboardInterrupt:
    print("interrupted", model.fit(n_jobs=2).params.equals(build().fit(n_jobs=1).params))
"""


@posix
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    command = [sys.executable, "-c", INTERRUPTED]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "fitting\n"
        child.send_signal(signal.SIGINT)
        assert child.stdout.read() == "interrupted True\n"


READ_ONLY = """
import os
import numpy as np
import fcqr

assert os.path.dirname(fcqr.__file__) == os.path.abspath("fcqr")
rng = np.random.default_rng(0)
x = rng.normal(size=90)
# The mean model has the least to compile.
model = fcqr.PanelFCReg(2 * x, x, entity=np.arange(90) // 30, index=rng.random(90))
print(np.allclose(model.fit(groups=[1, 1, 1], pooled_bandwidth=0.5).params, 2))
assert any(getattr(value, "signatures", None) for value in vars(fcqr.solvers.blocks).values())
"""


@posix
def test_a_read_only_install_runs_without_a_cache(tmp_path, monkeypatch):
    package = tmp_path / "fcqr"
    shutil.copytree(Path(fcqr.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    # A file in each cache folder's place stops even root, whom permissions do not.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, "/dev/null")
    command = [sys.executable, "-c", READ_ONLY]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (run.stdout, run.returncode) == ("True\n", 0), run.stderr
    assert not list(tmp_path.rglob("*.nbi"))


EVERY_DIGIT = """
import fcqr

sample = fcqr.datasets.simulate(n_entities=30, n_periods=50, seed=0)
model = fcqr.PanelFCReg.from_formula(sample.formula, sample.data, entity="entity", index="z")
print(model.fit(groups=sample.groups).params.to_numpy().tolist())
"""


def test_cached_kernels_give_every_digit_of_newly_compiled_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first = subprocess.check_output([sys.executable, "-c", EVERY_DIGIT])
    assert list(tmp_path.rglob("*.nbi"))
    assert subprocess.check_output([sys.executable, "-c", EVERY_DIGIT]) == first
