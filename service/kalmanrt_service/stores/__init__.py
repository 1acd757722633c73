"""Where named tracks outlive the process. With no store they are in memory alone."""

from kalmanrt.errors import KalmanrtError
from kalmanrt_service.stores.store import Store


def open_store(address: str, expire_seconds: float) -> Store:
    if address.startswith(("redis://", "rediss://", "unix://")):
        from kalmanrt_service.stores.redis_store import RedisStore

        return RedisStore(address, expire_seconds)
    if "://" in address:
        raise KalmanrtError("--store takes a SQLite file's path, or an address that starts with redis:// or rediss://.")
    from kalmanrt_service.stores.sqlite_store import SqliteStore

    return SqliteStore(address, expire_seconds)
