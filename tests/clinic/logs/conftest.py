import pytest

from cfpt import Logs


@pytest.fixture
def read(tmp_path):
    """A lone target log, from its text, its bytes, or a function that writes it."""

    def logs(content, name="log.csv", file=(), **settings):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Logs(target={"path": str(path), **dict(file)}, **settings)

    return logs
