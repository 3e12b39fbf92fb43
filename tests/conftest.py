import gc
import os
import subprocess
import sys
import tempfile

import jax
import pytest
from hypothesis import settings
from sources import NoData

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ["JAXDENS_NO_CACHE"] = "1"
os.environ["MPLBACKEND"] = "agg"

# Modules, workers and subprocesses share compiled programs through a folder that lasts for one run.
_FOLDER = tempfile.TemporaryDirectory()
for name, value in (("jax_compilation_cache_dir", _FOLDER.name), ("jax_persistent_cache_min_compile_time_secs", 0.05)):
    jax.config.update(name, type(value)(os.environ.setdefault(name.upper(), str(value))))

# XLA's older code generator compiles faster. A version that has dropped the flag would abort on it.
_FLAGS = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
if "XLA_FLAGS" not in os.environ:
    _trial = [sys.executable, "-c", "import jax; jax.jit(lambda: 0)()"]
    if subprocess.run(_trial, env=os.environ | _FLAGS, capture_output=True).returncode == 0:
        os.environ.update(_FLAGS)
gc.set_threshold(50_000)  # tracing makes many small objects


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left to finish alone."""
    items.sort(key=lambda item: item.path.stem not in ("test_single_precision", "test_replication"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Most tests wait for the compiler, not for its code. Those marked `optimised` get LLVM's optimisations."""
    quickly = request.node.get_closest_marker("optimised") is None
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quickly))
    jax.config.update("jax_disable_most_optimizations", quickly)


@pytest.fixture(autouse=True)
def _close_figures():
    """Matplotlib warns of too many, in whichever test comes next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory mappings, of which a process gets a limited number."""
    yield
    jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except NoData as reason:
        (pytest.fail if os.environ.get("JAXDENS_REQUIRE_DATA") else pytest.skip)(str(reason))
