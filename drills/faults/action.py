"""The interface of the steps that make up a fault."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass


@dataclass
class Action(ABC):
    """One change to one machine, with its undoing.

    Each is a dataclass whose fields are plain JSON, since it travels to a holder on the victim's machine.
    """

    def prepare(self) -> None:  # noqa: B027
        """Do the slow part, such as connecting, before the fault's time counts. This changes nothing."""

    @abstractmethod
    def start(self) -> None: ...

    def renew(self) -> None:  # noqa: B027
        """Keep the fault in force. This is called many times a second, and its errors are ignored."""

    def is_undone(self) -> bool:
        """Return whether something else has ended the fault, such as a restart by the operator."""
        return False

    @abstractmethod
    def end(self) -> None:
        """Undo the change. This is called even if `start` has failed halfway."""
