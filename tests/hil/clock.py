"""Real sockets on a virtual clock, so that a busy machine changes nothing that a test measures."""

import asyncio
import selectors

from edgetune.service.runtime.virtual_time import Skipping, VirtualTimeLoop

PACE = 25  # times real time, at most: that leaves the kernel time to deliver what has been sent


class _Hurrying(Skipping):
    def select(self, timeout=None):
        events = selectors.SelectSelector.select(self, timeout and timeout / PACE)
        if timeout and not events:
            self.now += timeout
        return events


def run_with_sockets(main):
    """Both ends of every socket must be served by this loop."""
    with asyncio.Runner(loop_factory=lambda: VirtualTimeLoop(_Hurrying())) as runner:
        return runner.run(main)
