"""`python -m hpcms` runs the command line."""

import sys

from .cli import main

sys.exit(main())
