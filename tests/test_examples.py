"""Runs the code in the README, the manual, the docstrings, the demo and the notebooks."""

import doctest
import inspect
import re
import subprocess
import sys
import textwrap
import venv
from pathlib import Path

import numpy as np
import pytest

import fcqr

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^(?P<indent> *)\.\. code(?:-block)?:: python\n"
    r"(?:(?P=indent) +:.*\n)*"
    r"(?P<code>(?:(?:(?P=indent) +.*)?\n)+)",
    re.MULTILINE,
)


def script_of(text):
    """A page's Python blocks as one script, each line at its number in the page."""
    script = ""
    for block in BLOCK.finditer(text + "\n"):
        script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n"))
        script += textwrap.dedent(block["code"])
    return script


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]
    return done.stdout


def run_page(page, python, directory):
    script = directory / f"{page.stem}_page.py"
    script.write_text(script_of(page.read_text(encoding="utf-8")), encoding="utf-8")
    return run(python, script, cwd=directory)


PAGES = [
    page
    for page in sorted([*ROOT.glob("README.rst"), *ROOT.glob("docs/*.rst")])
    if ":: python" in page.read_text(encoding="utf-8")
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def test_blocks_keep_their_line_numbers_and_leave_prose_out():
    page = (
        "Text\n\n.. code-block:: python\n   :caption: One\n\n   if a:\n       b\n\nMore\n\n"
        "- item\n\n  .. code:: python\n\n     c\n\n  prose\n\n.. code-block:: text\n\n   d"
    )
    lines = {n: line for n, line in enumerate(script_of(page).splitlines(), 1) if line}
    assert lines == {6: "if a:", 7: "    b", 15: "c"}


def test_the_version_is_the_one_in_pyproject():
    assert f'\nversion = "{fcqr.__version__}"\n' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert len(BLOCK.findall(text + "\n")) == text.count(":: python")
    run_page(page, sys.executable, tmp_path)


@pytest.mark.examples
def test_the_readme_reports_what_its_example_finds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "README.rst").read_text(encoding="utf-8"), {}
    exec(script_of(text), names)
    slopes = names["results"].coef_frame(np.log10([50, 1000])).query("term != 'sales_growth'")
    for row in slopes.itertuples():
        assert f"{row.coef_bc:.2f} ({row.lower:.2f} to {row.upper:.2f})" in text

    def fit(terms="", **keys):
        formula = "price_growth ~ lag(price_growth) + sales_growth" + terms
        keys |= {"entity": "city", "index": "market_size", "time": "month"}
        return fcqr.PanelFCQuantReg.from_formula(formula, names["data"], **keys).fit()

    fits = [names["results"], fit(" + TimeEffects"), fit(factors="auto")]
    assert all(each.test_constancy().pvalue.iloc[0] < 0.001 for each in fits)
    assert fits[-1].factors.shape[1] == 2


CLASSES = [
    each
    for module in (fcqr.models, fcqr.results)
    for each in map(vars(module).get, module.__all__)
    if isinstance(each, type)
]


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_docstrings(cls, tmp_path, monkeypatch):
    """A method's example goes on from its class's; or from `PanelResults`', if that shares it."""
    monkeypatch.chdir(tmp_path)
    members = [getattr(cls, name) for name in dir(cls) if not name.startswith("_")]
    if cls is not fcqr.PanelResults:
        shared = [each for _, each in inspect.getmembers(fcqr.PanelResults)]
        members = [each for each in members if each not in shared]
    text = "\n\n".join(inspect.getdoc(each) or "" for each in (cls, *members))
    examples = doctest.DocTestParser().get_doctest(text, {}, cls.__name__, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert outcome.attempted and not outcome.failed


@pytest.mark.examples
def test_demo(tmp_path):
    assert "sales_growth" in run(sys.executable, ROOT / "examples" / "demo.py", cwd=tmp_path)
    assert (tmp_path / "build" / "texas_coefficients.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "store the notebook with its output"
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.install
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_readme(route, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env" / "bin" / "python"
    source = f"git+{ROOT.as_uri()}"
    if route == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
        (source,) = tmp_path.glob("fcqr-*.whl")
    run(python, "-m", "pip", "install", "--no-compile", source, cwd=tmp_path)
    where = Path(run(python, "-c", "import fcqr; print(fcqr.__path__[0])", cwd=tmp_path).strip())
    assert where.is_relative_to(tmp_path)
    assert (where / "py.typed").exists()
    assert "sales_growth" in run_page(ROOT / "README.rst", python, tmp_path)
