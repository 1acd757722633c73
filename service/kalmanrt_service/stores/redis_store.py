"""Tracks in Redis, shared by any number of replicas. Scripts make each claim and each write atomic."""

import asyncio
import re
import secrets
import time
from collections.abc import Awaitable, Callable, Container, Sequence
from contextlib import suppress
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from kalmanrt_service.stores.store import Claim, Claimed, Contested, StoreError, Write

_PREFIX = "kalmanrt:1:"  # with the format of the keys and their fields
_CHANNEL = f"{_PREFIX}taken"
_TIMEOUT_SECONDS = 1.0

_SCANS = 20

# ARGV: the lifetime, the channel, then three values for each key. A `seen` of * is any owner.
_CLAIM = """
local results = {}
for i, key in ipairs(KEYS) do
    local held, new, seen, owner = ARGV[3 * i], ARGV[3 * i + 1], ARGV[3 * i + 2], redis.call('HGET', key, 'owner')
    if held ~= '' and (owner == held or not owner) then
        results[i] = 1
    elseif owner and seen ~= '*' and owner ~= seen and owner ~= new then
        results[i] = {owner, redis.call('HGET', key, 'record') or 0}
    else
        results[i] = redis.call('HGET', key, 'record') or 0
        if owner ~= new then
            if owner then redis.call('PUBLISH', ARGV[2], owner .. ' ' .. key) end
            redis.call('HSET', key, 'owner', new, 'seq', 0)
        end
        if new == 'deleted' then redis.call('HDEL', key, 'record') end
        redis.call('PEXPIRE', key, ARGV[1])
    end
end
return results
"""
# The last key counts this server's writes. If the count falls, Redis has been emptied or has gone back in time.
_WRITE = """
local results = {}
for i = 1, #KEYS - 1 do
    local key, claim, seq = KEYS[i], ARGV[3 * i], ARGV[3 * i + 2]
    local owner, stored = unpack(redis.call('HMGET', key, 'owner', 'seq'))
    results[i] = 0
    if owner == claim or not owner then
        if tonumber(seq) >= (tonumber(stored) or 0) then
            redis.call('HSET', key, 'owner', claim, 'record', ARGV[3 * i + 1], 'seq', seq)
            redis.call('PEXPIRE', key, ARGV[1])
        end
        results[i] = 1
    end
end
results[#KEYS] = redis.call('HINCRBY', KEYS[#KEYS], 'writes', 1)
redis.call('PEXPIRE', KEYS[#KEYS], ARGV[1])
return results
"""


class RedisStore:
    """A replica may start before Redis does. But it does not start if Redis answers, and refuses it."""

    def __init__(self, address: str, expire_seconds: float) -> None:
        self._lifetime = max(1, round(1000 * expire_seconds))
        self._counter, self._writes = f"{_PREFIX}server-{secrets.token_hex(8)}", 0
        self._has_lost, self._written_at = False, 0.0
        timeouts: dict[str, Any] = {"socket_timeout": _TIMEOUT_SECONDS, "socket_connect_timeout": _TIMEOUT_SECONDS}
        retry = Retry(NoBackoff(), 1, (redis.ConnectionError,))  # for a connection that went stale unseen
        try:
            pool: Any = redis.asyncio.BlockingConnectionPool.from_url(
                address, max_connections=32, timeout=_TIMEOUT_SECONDS, retry=retry, **timeouts
            )
            pool.make_connection()
            self._try_out(redis.ConnectionPool.from_url(address, **timeouts))
        except (
            ValueError,
            TypeError,
            AttributeError,
            redis.RedisError,
        ) as error:  # its message could repeat a password
            option = re.search(r"keyword argument '(\w+)'", str(error))
            advice = (
                f"It has no option {option[1]}. For TLS, begin it with rediss://."
                if option
                else "One looks like redis://HOST:6379/0."
            )
            raise StoreError(f"--store is not a valid address. {advice}") from None
        self._redis = redis.asyncio.Redis.from_pool(pool)
        self._claim, self._write = self._redis.register_script(_CLAIM), self._redis.register_script(_WRITE)

    def _try_out(self, pool: redis.ConnectionPool) -> None:
        """Each command that is needed later, on a key of our own."""
        key, client = f"{self._counter}-trial", redis.Redis.from_pool(pool)
        try:
            with client, client.pubsub() as notices:
                for claim in ("trial", "deleted"):
                    client.register_script(_CLAIM)([key], [1000, _CHANNEL, "", claim, "*"])
                client.register_script(_WRITE)([key, key], [1, _CHANNEL, "deleted", "", 0])
                notices.subscribe(_CHANNEL)
                notices.get_message(timeout=_TIMEOUT_SECONDS)
        except (redis.AuthenticationError, redis.ResponseError) as error:
            raise StoreError(
                f"Redis refuses this server: {str(error).split(' script: ')[0].rstrip('.')}. "
                "It needs the right password "
                f"in --store, and the right to run scripts on the keys {_PREFIX}* and the channel {_CHANNEL}."
            ) from None
        except (redis.RedisError, OSError):
            pass

    async def _run(self, script: Any, entries: Sequence[Sequence[Any]], *more_keys: str) -> Any:
        keys, values = [_PREFIX + entry[0] for entry in entries], [value for entry in entries for value in entry[1:]]
        return await _answer(script([*keys, *more_keys], [self._lifetime, _CHANNEL, *values]))

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed | Contested]:
        results = await self._run(
            self._claim, [(*claim[:3], "*" if claim.seen is None else claim.seen) for claim in claims]
        )
        return [
            Contested(result[0].decode(errors="replace"), result[1] or None)
            if isinstance(result, list)
            else Claimed(result == 1, result if isinstance(result, bytes) else None)
            for result in results
        ]

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        self._allow_for_expiry()
        least, self._written_at = self._writes + 1, time.monotonic()
        *results, count = await self._run(self._write, writes, self._counter)
        self._note_count(count, least)
        return list(map(bool, results))

    async def check(self) -> None:
        self._allow_for_expiry()
        least = self._writes
        self._note_count(int(await _answer(self._redis.hget(self._counter, "writes")) or 0), least)

    def _allow_for_expiry(self) -> None:
        """The count expires with the last track that it stood for."""
        if time.monotonic() + min(_TIMEOUT_SECONDS, self._lifetime / 2000) > self._written_at + self._lifetime / 1000:
            self._writes = 0

    def _note_count(self, count: int, least: int) -> None:
        self._has_lost |= count < least
        self._writes = count if count < least else max(count, self._writes)

    def take_loss(self) -> str | None:
        has_lost, self._has_lost = self._has_lost, False
        return "Redis has lost writes: it was emptied, or has come back with older data." if has_lost else None

    async def some(self, prefix: str, most: int, other_than: Container[str]) -> dict[str, bytes]:
        pattern, cursor, found = re.sub(r"[][*?\\]", r"\\\g<0>", _PREFIX + prefix) + "*", 0, dict[str, bytes]()
        for _ in range(_SCANS):
            cursor, keys = await _answer(self._redis.scan(cursor, pattern, 1000))
            for key in (key.decode(errors="replace").removeprefix(_PREFIX) for key in keys):
                if len(found) < most and key not in other_than and (record := await self.read(key)):
                    found[key] = record
            if not cursor or len(found) == most:
                break
        return found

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
