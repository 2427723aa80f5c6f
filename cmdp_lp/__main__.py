"""``python -m cmdp_lp`` is the ``cmdp-lp`` command."""

import sys

from cmdp_lp.cli import main

if __name__ == "__main__":
    sys.exit(main())
