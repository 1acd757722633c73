import pytest

from tests.servers import needs_redis, redis_process


@pytest.fixture
def redis(tmp_path):
    with redis_process(tmp_path) as process:
        process.url = f"redis://127.0.0.1:{process.port}/0"
        yield process


@pytest.fixture(params=["sqlite", pytest.param("redis", marks=needs_redis)])
def store(request, tmp_path):
    return str(tmp_path / "tracks.db") if request.param == "sqlite" else request.getfixturevalue("redis").url
