"""Keeps the work that a link does for one list of tags, since polls repeat the same list."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")
Plan = TypeVar("Plan")

# Plans are dropped only above both limits: there are a few long lists, and many short ones.
_PLANS_KEPT = 16
_TAGS_KEPT = 8192


class PlanCache(Generic[T, Plan]):
    """A least-recently-used cache that hashes no tag.

    A list is found by its length and the identity of its ends, and then compared in full. That
    is fast, because Python compares identical objects without calling `__eq__`.
    """

    def __init__(self, make: Callable[[Sequence[T]], Plan]) -> None:
        self._make = make
        self._plans: dict[tuple[int, int, int], tuple[tuple[T, ...], Plan]] = {}
        self._tag_count = 0

    def get(self, tags: Sequence[T]) -> Plan:
        """The plan for `tags`, which is made if it is not in the cache."""
        wanted = tuple(tags)
        key = (len(wanted), id(wanted[0]), id(wanted[-1])) if wanted else (0, 0, 0)
        entry = self._plans.get(key)
        if entry is None or entry[0] != wanted:
            entry = wanted, self._make(wanted)
        if self._plans.pop(key, None) is None:
            self._tag_count += len(wanted)
        self._plans[key] = entry  # now the newest
        while len(self._plans) > _PLANS_KEPT and self._tag_count > _TAGS_KEPT:
            self._tag_count -= len(self._plans.pop(next(iter(self._plans)))[0])
        return entry[1]

    def clear(self) -> None:
        self._plans.clear()
        self._tag_count = 0
