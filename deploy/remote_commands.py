"""What all ways of running commands on machines share: OpenSSH, Fabric and Ansible."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar

from distcache.core.errors import DistCacheError
from distcache.core.topology.machines import Login

T = TypeVar("T")

CONNECT_SECONDS = 10
MACHINES_AT_ONCE = 32
SUDO_WANTS_A_PASSWORD = "sudo wants a password; let this user do without one, or log in as root"


def login_options(login: Login) -> list[str]:
    """Return the options of `ssh` for a login's user and port."""
    return [*(("-l", login.user) if login.user else ()), *(("-p", str(login.port)) if login.port else ())]


def attempt_each(
    pool: Executor, work: Callable[[str], T], machines: Iterable[str]
) -> dict[str, T | DistCacheError]:
    """Call `work` for each machine in parallel. A machine that fails has its error as its result."""

    def attempt(machine: str) -> T | DistCacheError:
        try:
            return work(machine)
        except DistCacheError as error:
            return error

    names = list(machines)
    return dict(zip(names, pool.map(attempt, names), strict=True))


def after_prefix(prefix: str, lines: Iterable[str]) -> list[str]:
    """Return the rest of each line that starts with a prefix, such as our scripts' "problem: "."""
    return [line.removeprefix(prefix) for line in lines if line.startswith(prefix)]
