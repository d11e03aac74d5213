"""Drains a spine, as an operator does before maintenance."""

from __future__ import annotations

import asyncio
import time
from dataclasses import dataclass
from pathlib import Path

from distcache.control import remote
from distcache.core.errors import UnavailableError
from distcache.core.protocol.services import CONTROLLER
from distcache.core.runtime import rpc, tls
from distcache.core.runtime.tcp import Tcp
from distcache.drills.faults.action import Action

# Another fault may have taken the controllers away.
_LEADER_SECONDS = 600.0


@dataclass
class Drain(Action):
    """Tells the leading controller. It does not wait for the spine to leave service or to return."""

    spine: str
    controllers: list[str]
    # The folder of TLS files, if the controllers want TLS.
    certificates: str | None

    def prepare(self) -> None:
        self._network = Tcp(tls.load(Path(self.certificates)) if self.certificates else None)
        _, status = asyncio.run(remote.leader(self._network, self.controllers))
        if any(spine.name == self.spine and spine.drained for spine in status.spines):
            raise UnavailableError(f"{self.spine} is drained already")

    def start(self) -> None:
        asyncio.run(self._tell(True))

    def end(self) -> None:
        deadline = time.monotonic() + _LEADER_SECONDS
        while True:
            try:
                return asyncio.run(self._tell(False))
            except UnavailableError as error:
                if time.monotonic() > deadline:
                    raise UnavailableError(f"{error}; run `distcache switch restore {self.spine}`") from None
            time.sleep(0.2)

    async def _tell(self, drained: bool) -> None:
        address, _ = await remote.leader(self._network, self.controllers)
        await rpc.stub(self._network, CONTROLLER, address).set_drained(self.spine, drained)
