import sys

from ssn_dolfinx.cli import main

sys.exit(main())
