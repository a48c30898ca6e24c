"""Threads, Ctrl-C, a read-only install, named solvers, and what stands where a file is saved."""

import os
import shutil
import signal
import stat
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fcqr
from fcqr.exceptions import FcqrWarning, SolverError
from fcqr.files import archive
from fcqr.solvers.loss import CheckLoss, SquaredLoss
from fcqr.solvers.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and /dev/null")


@pytest.mark.slow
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
    model.fit(n_jobs=2, method="paper")  # which solves every entity's problems at once
except KeyboardInterrupt:
    print("interrupted", model.fit(n_jobs=2).params.equals(build().fit(n_jobs=1).params))
"""


@posix
@pytest.mark.processes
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
@pytest.mark.processes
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


@pytest.mark.processes
def test_cached_kernels_give_every_digit_of_newly_compiled_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first = subprocess.check_output([sys.executable, "-c", EVERY_DIGIT])
    assert list(tmp_path.rglob("*.nbi"))
    assert subprocess.check_output([sys.executable, "-c", EVERY_DIGIT]) == first


@pytest.fixture
def window():
    """A local design, a response, and weights that leave about seven rows for six columns."""
    rng = np.random.default_rng(0)
    z, x = rng.random(40) - 0.5, np.c_[np.ones(40), rng.normal(size=(40, 2))]
    return np.c_[x, 3 * x * z[:, None]], rng.normal(size=40), np.exp(-((z / 0.04) ** 2) / 2)


@pytest.mark.parametrize("solver", ["HIGHS", "SCS", "OSQP", "CLARABEL"])
def test_a_named_solver_gives_least_squares(window, solver):
    design, y, weights = window
    root = np.sqrt(weights)
    (coef,) = Program({"coef": design}, y, SquaredLoss(), solver).solve(weights, SquaredLoss())
    assert_allclose(coef, np.linalg.lstsq(design * root[:, None], y * root)[0], atol=1e-5)


@pytest.mark.parametrize("loss", [CheckLoss(0.3), SquaredLoss()], ids=["check", "squared"])
@pytest.mark.parametrize("faulty", [["HIGHS"], ["HIGHS", "SCIPY", "CLARABEL"]])
def test_a_wrong_answer_called_optimal_is_replaced_or_refused(window, loss, faulty, monkeypatch):
    design, y, weights = window
    (want,) = Program({"coef": design}, y, loss, "cvxpy").solve(weights, loss)
    run = Program._run

    def spoilt(self, solver, settings):
        status, (coef,) = run(self, solver, settings)
        return status, [coef + 0.01 * (solver in faulty)]

    monkeypatch.setattr(Program, "_run", spoilt)
    program = Program({"coef": design}, y, loss, "HIGHS")
    if len(faulty) > 1:
        with pytest.raises(SolverError, match="HIGHS: status optimal.*from the optimum"):
            program.solve(weights, loss)
    else:
        assert_allclose(program.solve(weights, loss)[0], want, atol=1e-7)
        assert program.handovers == 1


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_an_exact_fit_passes_the_check(window, q):
    design, _, weights = window
    for truth in np.random.default_rng(0).normal(size=(5, 6)):
        program = Program({"coef": design}, design @ truth, CheckLoss(q), "cvxpy")
        assert_allclose(program.solve(weights, CheckLoss(q))[0], truth, atol=1e-6)


def test_a_huge_response_is_solved_in_other_units(window):
    design, y, weights = window
    small, huge = (
        Program({"coef": design}, size * y, CheckLoss(), "cvxpy").solve(weights, CheckLoss())[0]
        for size in (1, 1e21)
    )
    assert_allclose(huge / 1e21, small, atol=1e-7)


def test_cvxpy_runs_without_hiding_the_warnings_of_other_threads(window, monkeypatch):
    import cvxpy

    unpack = cvxpy.Problem.unpack

    def meanwhile(*args):
        other.submit(warnings.warn, "from elsewhere").result()
        return unpack(*args)

    monkeypatch.setattr(cvxpy.Problem, "unpack", meanwhile)
    design, y, weights = window
    with ThreadPoolExecutor(1) as other, pytest.warns(UserWarning, match="from elsewhere"):
        Program({"coef": design}, y, CheckLoss(), "cvxpy").solve(weights, CheckLoss())


@pytest.fixture
def shared_file(tmp_path):
    """A file of another group than the one that new files get."""
    path = tmp_path / "fit.fcqr"
    path.touch()
    groups = set(os.getgroups() + [4242] * (os.geteuid() == 0)) - {path.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(groups))
    path.chmod(0o664)
    return path


@posix
def test_saving_keeps_the_group_the_permissions_and_a_link(shared_file):
    before, link = shared_file.stat(), shared_file.with_name("link")
    os.utime(shared_file, (0, 0))
    link.symlink_to(shared_file)
    archive.write(link, {"value": 1})
    after = shared_file.stat()
    assert (after.st_gid, after.st_mode) == (before.st_gid, before.st_mode)
    assert link.is_symlink() and after.st_mtime > 0 and archive.read(shared_file)["value"] == 1


@posix
def test_a_group_that_cannot_be_kept_passes_on_no_rights(shared_file, monkeypatch):
    def refuse(*args):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(FcqrWarning, match="your own group"):
        archive.write(shared_file, {})
    assert stat.S_IMODE(shared_file.stat().st_mode) == 0o644


@posix
def test_saving_does_not_replace_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileExistsError, match="not a regular file"):
        archive.write(tmp_path / "pipe", {})
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]


@posix
def test_the_folder_is_flushed_once_the_file_has_its_name(tmp_path, monkeypatch):
    flushed, path = [], tmp_path / "fit.fcqr"
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushed.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    archive.write(path, {})
    assert flushed == [(False, False), (True, True)]
