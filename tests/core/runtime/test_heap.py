import asyncio
import gc
import weakref

from distcache.core.runtime import heap


class Knot:
    def __init__(self):
        self.itself = self


def test_old_garbage_goes_although_nothing_is_allocated(monkeypatch):
    monkeypatch.setattr(heap, "TRIM_SECONDS", 0.01)

    async def main():
        with heap.periodic_trimming():
            knot, gone = Knot(), asyncio.Event()
            weakref.finalize(knot, gone.set)
            gc.collect(1)
            del knot
            await asyncio.wait_for(gone.wait(), 30)
            return gone.is_set()

    try:
        assert asyncio.run(main())
    finally:
        gc.unfreeze()
