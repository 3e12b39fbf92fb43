import gc
import os
import sys
import tempfile
from pathlib import Path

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

# The tests mostly wait for the compiler. It is quicker with fewer kernels, or before JAX 0.11 with its older generator.
_FLAG = (
    "cpu_use_fusion_emitters=false"
    if jax.__version_info__ < (0, 11)
    else "backend_extra_options=xla_cpu_use_multi_output_fusion"
)
os.environ.setdefault("XLA_FLAGS", f"--xla_{_FLAG} --xla_cpu_parallel_codegen_split_count=1")  # a worker has one core
# Tracing and compiling make many small objects. The workers, which start after this, keep their memory for them.
_MALLOC = {"tcache_count": 4000, "top_pad": 2**26, "trim_threshold": 2**32, "mmap_threshold": 2**25, "hugetlb": 1}
os.environ.setdefault("GLIBC_TUNABLES", ":".join(f"glibc.malloc.{name}={size}" for name, size in _MALLOC.items()))
gc.set_threshold(200_000)
jax.config.update(
    "jax_traceback_in_locations_limit", int(os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0"))
)

# Idle threads of BLAS and XLA spin, on cores that the other worker needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if (_WORKER := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    _CORES, _COUNT = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, _CORES[int(_WORKER[2:]) :: _COUNT] or _CORES)


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left to finish alone."""
    longest = """
        project single_precision replication jump_fits vector_fits jump_densities pricing switches structure
        hidden_jumps hidden_fits particles readings
    """
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest.split())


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
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 20_000:  # of 65,530
        jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except NoData as reason:
        (pytest.fail if os.environ.get("JAXDENS_REQUIRE_DATA") else pytest.skip)(str(reason))
