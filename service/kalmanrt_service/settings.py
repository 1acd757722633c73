"""What an operator can set. The command line reads its defaults here, so this imports nothing heavy."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Settings:
    store: str | None = None  # a SQLite file, or a redis:// address
    token: str | None = field(default=None, repr=False)
    allowed_origins: tuple[str, ...] = ()
    idle_seconds: float = 300
    expire_seconds: float = 86_400
    save_seconds: float = 0.05  # the pause between two writes to the store
    max_message_bytes: int = 1 << 20
    max_nesting: int = 8
    max_array_length: int = 1024
    max_name_length: int = 128
    max_connections: int = 10_000
    max_tracks: int = 1_000_000
    max_delay: float = 0  # seconds by which a reading may be older than its track's latest
    max_log_bytes: int = 8 << 20
    read_token: str | None = field(default=None, repr=False)  # for those who may only look
    carry_over: bool = False  # go on with stored tracks of another model that has the same states
    request_seconds: float = 10
