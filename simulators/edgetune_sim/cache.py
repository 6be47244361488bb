"""A gateway's or server's cache: reads are answered from the past, and writes go straight by."""

import math
import random
from bisect import bisect
from collections.abc import Mapping
from typing import NamedTuple

from edgetune_sim.blocks.block import Value
from edgetune_sim.loop import Loop, Quality

EDGE = 1e-7  # seconds: a read at the very time of a scan sees that scan, as one with no cache does


class Image(NamedTuple):
    time: float
    tags: Mapping[str, Value]
    quality: Quality


class ReadCache:
    """Each read is `lag` seconds old, plus up to `jitter`, and a copy is taken every `refresh`.

    The jitter is drawn for each request, so a later read may be older than an earlier one.
    """

    def __init__(self, lag: float, jitter: float, refresh: float, seed: int) -> None:
        if not all(0 <= seconds < math.inf for seconds in (lag, jitter, refresh)):
            raise ValueError("lag, jitter and refresh must be seconds, and not negative")
        self._lag, self._jitter, self._refresh = lag, jitter, refresh
        self._random = random.Random(seed)
        self._images: dict[Loop, list[Image]] = {}
        self._moment = -math.inf

    def note(self, loop: Loop, time: float) -> None:
        images = self._images.setdefault(loop, [])
        images.append(Image(time, dict(loop.block.tags), loop.quality))
        oldest = time - self._lag - self._jitter - self._refresh
        del images[: max(0, _index(images, oldest))]

    def begin_read(self, time: float) -> None:
        self._moment = time - self._lag - self._jitter * self._random.random()
        if self._refresh:
            self._moment -= self._moment % self._refresh

    def image(self, loop: Loop) -> Image:
        """Nothing is older than the cache itself."""
        images = self._images[loop]
        return images[max(0, _index(images, self._moment))]


def _index(images: list[Image], time: float) -> int:
    return bisect(images, time + EDGE, key=lambda image: image.time) - 1
