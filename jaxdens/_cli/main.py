"""The entry point: the compilation cache, errors and exit codes."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError, JaxdensWarning
from .arguments import build_parser


def run() -> int:
    """`main` in a process of its own, which can spare a seventh of its time by collecting garbage less often."""
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()  # or the interpreter would sweep all of JAX's objects as it exits


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(_joined(sys.argv[1:] if argv is None else argv))
    if args.version:
        from .. import __version__

        print(f"jaxdens {__version__}")
        return 0
    if args.command is None:
        parser.print_help()
        return 2
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxdensWarning)
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            if not (args.no_cache or os.environ.get("JAXDENS_NO_CACHE")):
                _use_cache()
            from . import commands

            status, shown = getattr(commands, args.command)(args)
        for message in dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, JaxdensWarning)):
            if " ".join(message.split()) not in " ".join(shown.split()) or getattr(args, "json", False):
                print(f"jaxdens: warning: {message}", file=sys.stderr)
        print(shown, end="\n" if shown else "", flush=True)
        return status
    except (InputError, ImportError) as error:
        print(f"jaxdens: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _joined(argv: Sequence[str]) -> list[str]:
    """Let a formula begin with a minus sign, which argparse would take for an option."""
    out: list[str] = []
    for word in argv:
        if (
            out
            and out[-1] in ("--drift", "--diffusion", "--domain", "--missing", "--transform", "--x0")
            and not word.startswith("--")
        ):
            out[-1] += f"={word}"
        else:
            out.append(word)
    return out


def cache_folder() -> Path:
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform) or "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual)) / "jaxdens"


def _use_cache() -> None:
    """The cache only saves time, so any trouble with it means going without."""
    import jax

    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
