"""The docs, the notebooks and the shape of the package."""

import ast
import collections
import re
import runpy
import shlex
import subprocess
import sys

import pytest
from sources import ROOT

import jaxdens as jd
from jaxdens._models.catalogue import BUILT_IN, CATALOGUE, equation
from jaxdens._numerics.compiling import quick_options

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = """
    _errors _progress _numerics _models _io _dynamics _transitions _filters _solver _likelihood _predictive _fit
    conditional _inference pricing nonparametric gmm datasets numpyro plot __init__ _cli __main__
""".split()


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in read(page)], ids=lambda page: page.stem)
def test_code_in_the_docs_runs(page, tmp_path):
    script = "from jaxdens._cli.main import main as _main\n"
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", read(page), re.DOTALL):
        commands = [shlex.split(line)[1:] for line in code.splitlines() if line.startswith("jaxdens ")]
        script += code if language == "python" else "".join(f"assert _main({words}) == 0\n" for words in commands)
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", read(page))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_reference_pages_are_current():
    assert runpy.run_path(str(ROOT / "docs" / "build_api.py"))["text"]() == read(ROOT / "docs" / "api.md")
    for name, family in CATALOGUE.items():
        assert f"| `{name}` | {equation(family)} |" in read(ROOT / "docs" / "models.md") and getattr(jd, name) is family
    for name in BUILT_IN.keys() - CATALOGUE.keys():
        part = "jumps" if hasattr(BUILT_IN[name], "jumps") else "vectors"
        page = "hidden.md" if hasattr(BUILT_IN[name], "observe") else f"{part}.md"
        assert f"| `{name}` | {equation(getattr(jd, name))} |" in read(ROOT / "docs" / page)


def test_the_stub_lists_the_public_names():
    listed = set(re.findall(r" as (\w+)", read(ROOT / "jaxdens" / "__init__.pyi")))
    assert listed == {*jd.__all__, "numpyro", "plot"}


def imported_layers(source, parts):
    """Those that a module imports from, by a relative or an absolute name, or as an attribute of the package."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            base = ["jaxdens", *parts][: len(parts) + 1 - node.level] if node.level else []
            names = [".".join([*base, *filter(None, [node.module]), name]) for name in names]
        for package, layer, *_ in (f"{name}.__init__".split(".") for name in names):
            if package == "jaxdens":
                yield layer if layer in LAYERS else "__init__"


def test_imports_point_one_way():
    for path in (ROOT / "jaxdens").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxdens").with_suffix("").parts
        assert all(LAYERS.index(layer) <= LAYERS.index(parts[0]) for layer in imported_layers(read(path), parts)), path


@pytest.mark.parametrize(
    "line",
    [
        "from .._fit.fit import fit",
        "from .. import _fit",
        "from jaxdens._fit import fit",
        "from jaxdens import _fit",
        "def late():\n    import jaxdens._fit.fit",
    ],
)
def test_an_import_of_any_form_is_seen(line):
    assert list(imported_layers(line, ("_models", "base"))) == ["_fit"]


def test_a_name_has_one_meaning():
    sources = (ast.parse(read(path)) for path in (ROOT / "jaxdens").rglob("*.py"))
    names = collections.Counter(node.name for tree in sources for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_fit_imports_no_extras_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxdens as jd; "
        "assert jd.fit(jd.CKLS, jd.datasets.fed_funds()['1963':'1998']).converged; "
        "assert before.items() <= dict(jax.config.values).items(); "
        "print([m for m in ('matplotlib', 'numpyro', 'jaxdens.pricing', 'scipy.optimize') if m in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.strip()
        == "[]"
    )


def test_loops_and_derivatives_are_those_that_hold_under_shard_map():
    bare = re.compile(r"lax\.(scan|while_loop|fori_loop|cond)\(|jax\.(grad|value_and_grad|jvp)\(")
    assert [path.name for path in (ROOT / "jaxdens").rglob("*.py") if bare.search(read(path))] == ["flow.py"]


def test_this_jax_takes_options_for_quick_compilation():
    assert quick_options() and quick_options(False)["xla_backend_optimization_level"] == 0
