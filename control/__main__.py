"""The controller's command line."""

import argparse
from pathlib import Path

from distcache.control.daemon import serve
from distcache.core import daemon


def main() -> None:
    parser = argparse.ArgumentParser(
        "distcache-controller", description="Configure a topology's agents and shims."
    )
    parser.add_argument("topology", type=Path)
    parser.add_argument("--state", type=Path, required=True, help="the file that records where the data lies")
    flags = parser.parse_args()
    daemon.run(lambda: serve(flags.topology, flags.state))


if __name__ == "__main__":
    main()
