"""A cache for what is made from large stored values."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """Keeps the latest used, up to a count and to a total of the bytes that they were made from."""

    def __init__(self, make: Callable[[bytes], T], *, most: int, most_bytes: int) -> None:
        self._make, self._most, self._most_bytes = make, most, most_bytes
        self._kept: dict[str, tuple[T, int]] = {}
        self._lock = threading.Lock()

    def get(self, name: str, read: Callable[[], bytes]) -> T:
        with self._lock:
            if entry := self._kept.pop(name, None):
                self._kept[name] = entry
                return entry[0]
        made = self._make(data := read())
        with self._lock:
            self._kept[name] = made, len(data)
            while len(self._kept) > 1 and self._is_over():
                del self._kept[next(iter(self._kept))]
        return made

    def _is_over(self) -> bool:
        total = sum(size for _, size in self._kept.values())
        return len(self._kept) > self._most or total > self._most_bytes
