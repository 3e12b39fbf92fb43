"""`python -m jaxdens`."""

import sys

from ._cli.main import run

sys.exit(run())
