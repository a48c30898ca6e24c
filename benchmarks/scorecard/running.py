"""Runs designs on the package as it was at a commit, or as it is now, and keeps every run."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zlib
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np

from fcqr.exceptions import InputError
from fcqr.simulation._run import run
from fcqr.simulation._store import Store
from scorecard.designs import DESIGNS

ROOT = Path(__file__).resolve().parents[2]
WORKING_TREE = "."


def snapshot(commit, store):
    """A folder, named after the source, with a copy of the package that edits cannot reach."""
    store.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=store) as draft:
        if commit == WORKING_TREE:
            shutil.copytree(ROOT / "fcqr", Path(draft, "fcqr"))  # with its compiled kernels
        else:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "fcqr"])
            subprocess.run(["tar", "-x", "-C", draft], input=archive, check=True)
        source = b"".join(map(Path.read_bytes, sorted(Path(draft).rglob("*.py"))))
        folder = store / hashlib.sha256(source).hexdigest()[:12]
        if not folder.exists():
            shutil.copytree(draft, folder)
    return folder.resolve()


def replicate(name, seed, number):
    design, began = DESIGNS[name], process_time()
    data = design.draw(zlib.crc32(f"{seed} {design.title} {number}".encode()))
    try:
        found = design.measure(design, data)
    except InputError as error:
        return [{"refused": str(error)}]
    plain = {key: np.asarray(value, float).tolist() for key, value in found.items()}
    return [plain, {"seconds": process_time() - began}]


def stored(folder, seed):
    path = folder / f"seed-{seed}"
    manifest = path / "study.json"
    # Another commit's store has another version, and is only read here.
    return Store(path, json.loads(manifest.read_text()) if manifest.exists() else {})


def complete(folder, names, runs, seed, n_jobs):
    """Add the runs that the snapshot ``folder`` lacks, in a process that imports it."""
    paths = os.pathsep.join(map(str, (folder, ROOT / "benchmarks")))
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    task = json.dumps([str(folder), names, runs, seed, n_jobs])
    code = "import json, sys; from scorecard.running import work; work(*json.loads(sys.argv[1]))"
    subprocess.run([sys.executable, "-c", code, task], env=environment, cwd=folder, check=True)


def work(folder, names, runs, seed, n_jobs):
    store = stored(Path(folder), seed)
    for drawn, count in ((False, 1), (True, runs)):
        cells = {n: partial(replicate, n, seed) for n in names if DESIGNS[n].is_drawn == drawn}
        run(cells, count, store=store, n_jobs=n_jobs, progress="auto")


def finished(folder, names, runs, seed):
    """Each design's stored runs, from the first up to the first that is missing."""
    store, found = stored(folder, seed), {}
    for name in names:
        done = store.finished(name, runs)
        count = next(k for k in range(runs + 1) if k not in done)
        found[name] = [done[k] for k in range(count)]
    return found
