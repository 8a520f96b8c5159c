"""`python -m mixmodels` runs the command."""

import sys

from mixmodels.cli import main

sys.exit(main())
