"""The packet suite's command line."""

from __future__ import annotations

import argparse
import json
import signal
import sys
from pathlib import Path

from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.verify.packets.suite import FECS, SPEEDS, TIMEOUTS, run


def _port(text: str) -> tuple[int, str]:
    port, _, interface = text.partition("=")
    if not (port.isascii() and port.isdecimal() and interface):
        raise argparse.ArgumentTypeError(f"{text!r} is not DEV_PORT=INTERFACE, such as 0=veth1")
    return int(port), interface


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m distcache.lab.packets",
        description="Test the program on one switch with real frames. This empties its cache.",
    )
    add = parser.add_argument
    add("--backend", required=True, choices=list(TIMEOUTS), help="what runs the program")
    add("--switch", default="127.0.0.1:50052", metavar="HOST:PORT", help="its BF Runtime server")
    add("--driver", choices=("grpc", "sde"), default="grpc", help="ours, or the SDE's bfrt_grpc")
    add(
        "--port",
        action="append",
        required=True,
        type=_port,
        metavar="DEV_PORT=INTERFACE",
        help="give four in one pipe, and one in each further pipe",
    )
    add("--speed", default="10G", choices=SPEEDS, help="for ports that the switch does not have yet")
    add("--fec", default="none", choices=FECS, help="likewise")
    add("--only", action="append", default=[], metavar="GROUP[.CASE]", help="run just this; may be repeated")
    add("--patience", type=float, metavar="SECONDS", help="the timeout of each wait")
    add("--junit", type=Path, metavar="FILE", help="write JUnit XML")
    add("--capture", type=Path, metavar="FILE", help="write every frame to a pcap file")
    add("--json", action="store_true", help="print the result as JSON")
    return parser


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    flags = parser.parse_args(arguments)
    if len(dict(flags.port)) < len(flags.port):
        parser.error("a dev_port is given twice")
    # Treat SIGTERM as Ctrl-C, so that the writes are undone when a CI job is cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report = run(
            str(Address.parse(flags.switch)),
            dict(flags.port),
            backend=flags.backend,
            driver=flags.driver,
            junit=flags.junit,
            capture=flags.capture,
            only=flags.only,
            speed=flags.speed,
            fec=flags.fec,
            patience=flags.patience,
            progress=lambda result: print(result, file=sys.stderr),
        )
    except (DistCacheError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(json.dumps(report.as_json(), indent=2) if flags.json else report.summary())
    if not (report.passed or report.count("failed")):
        print(
            "error: every case was skipped, so nothing was tested; each line above says why", file=sys.stderr
        )
    return 0 if report.passed else 1


if __name__ == "__main__":
    sys.exit(main())
