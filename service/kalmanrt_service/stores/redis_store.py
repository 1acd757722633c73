"""Tracks in Redis, shared by any number of replicas. Scripts make each claim and each write atomic."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from kalmanrt_service.stores.store import Claim, Claimed, StoreError, Write

_PREFIX = "kalmanrt:1:"  # with the format of the keys and their fields
_CHANNEL = f"{_PREFIX}taken"
_TIMEOUT_SECONDS = 1.0

# ARGV: the lifetime, the channel, then two values for each key.
_CLAIM = """
local results = {}
for i, key in ipairs(KEYS) do
    local held, new, owner = ARGV[2 * i + 1], ARGV[2 * i + 2], redis.call('HGET', key, 'owner')
    if held ~= '' and (owner == held or not owner) then
        results[i] = 1
    else
        results[i] = redis.call('HGET', key, 'record') or 0
        redis.call('HSET', key, 'owner', new)
        if new == 'deleted' then redis.call('HDEL', key, 'record') end
        redis.call('PEXPIRE', key, ARGV[1])
        if owner then redis.call('PUBLISH', ARGV[2], owner .. ' ' .. key) end
    end
end
return results
"""
_WRITE = """
local results = {}
for i, key in ipairs(KEYS) do
    local claim, owner = ARGV[2 * i + 1], redis.call('HGET', key, 'owner')
    results[i] = 0
    if owner == claim or not owner then
        redis.call('HSET', key, 'owner', claim, 'record', ARGV[2 * i + 2])
        redis.call('PEXPIRE', key, ARGV[1])
        results[i] = 1
    end
end
return results
"""


class RedisStore:
    """It connects when first used, so a replica may start before Redis does."""

    def __init__(self, address: str, expire_seconds: float) -> None:
        self._lifetime = max(1, round(1000 * expire_seconds))
        try:
            pool: Any = redis.asyncio.BlockingConnectionPool.from_url(
                address,
                max_connections=32,
                timeout=_TIMEOUT_SECONDS,
                socket_timeout=_TIMEOUT_SECONDS,
                socket_connect_timeout=_TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),  # for a connection that went stale unseen
            )
        except ValueError:  # its message could repeat a password
            raise StoreError("--store is not a valid address. One looks like redis://HOST:6379/0.") from None
        self._redis = redis.asyncio.Redis.from_pool(pool)
        self._claim, self._write = self._redis.register_script(_CLAIM), self._redis.register_script(_WRITE)

    async def _run(self, script: Any, entries: Sequence[tuple[str, str, str | bytes]]) -> Any:
        values = [value for entry in entries for value in entry[1:]]
        return await _answer(script([_PREFIX + entry[0] for entry in entries], [self._lifetime, _CHANNEL, *values]))

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed]:
        results = await self._run(self._claim, claims)
        return [Claimed(result == 1, result if isinstance(result, bytes) else None) for result in results]

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        return list(map(bool, await self._run(self._write, writes)))

    async def read(self, key: str) -> bytes | None:
        record: bytes | None = await _answer(self._redis.hget(_PREFIX + key, "record"))
        return record

    async def delete(self, key: str) -> bool:
        return (await self.claim([Claim(key, "", "deleted")]))[0].record is not None

    async def watch(self, on_taken: Callable[[str, str], None]) -> None:
        while True:
            # A notice that is missed meanwhile does no harm: the loser's next write is refused.
            with suppress(redis.RedisError, OSError):
                async with self._redis.pubsub(ignore_subscribe_messages=True) as notices:
                    await notices.subscribe(_CHANNEL)
                    while True:
                        if notice := await notices.get_message(timeout=_TIMEOUT_SECONDS / 2):
                            claim, _, key = notice["data"].decode(errors="replace").partition(" ")
                            on_taken(key.removeprefix(_PREFIX), claim)
            await asyncio.sleep(_TIMEOUT_SECONDS / 4)

    async def close(self) -> None:
        await self._redis.aclose()


async def _answer(command: Awaitable[Any] | Any) -> Any:
    try:
        return await command
    except (redis.RedisError, OSError) as error:
        raise StoreError(f"Redis: {error}") from None
