"""The packet suite under the name by which users import and run it. Its code is in `distcache.verify`."""

import sys

from distcache.verify.packets import Backend, Report, run
from distcache.verify.packets import CaseResult as Outcome
from distcache.verify.packets.__main__ import main

__all__ = ["Backend", "Outcome", "Report", "run"]

if __name__ == "__main__":
    sys.exit(main())
