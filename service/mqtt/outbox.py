"""Messages that wait for the broker. Putting one in never blocks."""

import asyncio
from collections import Counter, deque
from typing import NamedTuple

CAPACITY = 50_000
_BACKED_UP = 200


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool
    channel: str


class Outbox:
    def __init__(self, capacity: int = CAPACITY) -> None:
        self.dropped: Counter[str] = Counter()
        """By channel."""
        self._capacity = capacity
        self._waiting: deque[Message] = deque()
        self._retained: dict[str, Message] = {}
        self._changed = asyncio.Event()
        self._closed = False

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, message: Message) -> None:
        """When it is full, the oldest message goes."""
        self._waiting.append(message)
        if message.retain:
            self._retained[message.topic] = message
        while len(self._waiting) > self._capacity:
            self.dropped[self._waiting.popleft().channel] += 1
        self._changed.set()

    def is_backed_up(self) -> bool:
        """Sources that can wait should do so now."""
        return len(self._waiting) >= _BACKED_UP

    async def take(self, most: int) -> list[Message]:
        """The oldest messages; none once it is closed and empty."""
        while not self._waiting and not self._closed:
            self._changed.clear()
            await self._changed.wait()
        return [self._waiting.popleft() for _ in range(min(most, len(self._waiting)))]

    def put_back(self, messages: list[Message]) -> None:
        self._waiting.extendleft(reversed(messages))

    def repeat_retained(self) -> None:
        """For a broker that restarted, and so may have forgotten them."""
        coming = {message.topic for message in self._waiting if message.retain}
        self.put_back([each for topic, each in self._retained.items() if topic not in coming])

    def close(self) -> None:
        self._closed = True
        self._changed.set()
