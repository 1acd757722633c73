"""What each kind of file offers."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

from kalmanrt_logs.losses import Losses


class Topic(NamedTuple):
    type: str
    definition: str  # empty if the file has none
    encoding: str  # ros1 or cdr, if it can be read


Raw = tuple[str, int, bytes]  # the topic, when it was recorded, and the message


class Storage(Protocol):
    topics: dict[str, Topic]
    share_read: float

    def messages(self, names: Collection[str], losses: Losses) -> Iterator[Raw]: ...
