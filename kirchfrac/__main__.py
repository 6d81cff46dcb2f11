"""`python -m kirchfrac`."""

import sys

from kirchfrac.cli.main import main

sys.exit(main())
