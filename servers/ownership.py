"""Which buckets a shim owns, and which of them it serves while a migration moves some in or out. No I/O."""

from __future__ import annotations

from distcache.core.protocol.messages import IncomingMigration, MigrationStage, ShimConfig


class Ownership:
    """A bucket is served by at most one shim: the source stops at the seal, before the target starts."""

    def __init__(self) -> None:
        self.owned: frozenset[int] = frozenset()
        # The owned buckets, less those that are sealed here, await their copy, or are held back.
        self.served: frozenset[int] = frozenset()
        # Buckets that are leaving, and whose keys are kept out of the switches for that.
        self.uncached: frozenset[int] = frozenset()
        # The receipts of the sealed copies that the store is known to have, by their sources.
        self.confirmed: dict[str, int] = {}
        self._config: ShimConfig | None = None

    def configure(self, config: ShimConfig) -> None:
        self._config, self.owned = config, frozenset(config.buckets)
        if config.migration is None:
            self.uncached = frozenset()
        self._update_served()

    def stranded_by(self, config: ShimConfig) -> frozenset[int]:
        """Return the buckets that this configuration would take away although their keys have not moved."""
        return self.owned.difference(config.buckets, self._sealed())

    @property
    def unconfirmed(self) -> dict[str, IncomingMigration]:
        """The migrations that have made this server the owner, but whose keys its store may have lost."""
        incoming = self._config.incoming if self._config else ()
        return {m.source: m for m in incoming if m.receipt and m.receipt != self.confirmed.get(m.source)}

    @property
    def withheld(self) -> frozenset[int]:
        """The buckets of those migrations."""
        return frozenset[int]().union(*(migration.buckets for migration in self.unconfirmed.values()))

    def confirm(self, migration: IncomingMigration) -> None:
        """Start to serve a migration's buckets, since the store has its sealed copy."""
        self.confirmed[migration.source] = migration.receipt
        self._update_served()

    def store_lost(self) -> None:
        """Forget the confirmations, since the store may come back with less."""
        self.confirmed.clear()
        self._update_served()

    def _sealed(self) -> list[int]:
        migration = self._config.migration if self._config else None
        if migration is None or migration.stage != MigrationStage.SEALED:
            return []
        return [bucket for target in migration.targets for bucket in target.buckets]

    def _update_served(self) -> None:
        held_back = self._config.held_back if self._config else ()
        self.served = self.owned.difference(self._sealed(), self.withheld, held_back)
