"""Know a run that this user made here, and that nobody has changed since."""

import hmac
import os
import secrets
from contextlib import suppress
from pathlib import Path

from cfpt.data.files import write_atomically
from cfpt.runs.records import MANIFEST, digest, file_digest

_SEAL = ".seal"


def seal(directory: Path, started_in: str) -> None:
    """Without a home to keep the key in, the run is only treated like a colleague's."""
    with suppress(OSError, RuntimeError):
        (file := _key_file()).parent.mkdir(0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError), file.open("x") as key:
            key.write(secrets.token_hex())
        write_atomically(directory / _SEAL, _signature(directory, started_in))


def is_own(directory: Path) -> bool:
    """From another directory, the same names could mean other modules."""
    with suppress(OSError, RuntimeError):
        return (directory / _SEAL).read_bytes() == _signature(directory, os.getcwd())
    return False


def _signature(directory: Path, started_in: str) -> bytes:
    files = [directory / MANIFEST, directory / "config.yaml", *directory.glob("inputs/**/*.yaml")]
    contents = sorted((file.relative_to(directory).as_posix(), file_digest(file)) for file in files)
    signed = digest(str(directory.resolve()), started_in, contents)
    if not (key := _key_file().read_bytes()):
        raise OSError("The key is empty, and anyone could sign with that.")
    return hmac.digest(key, signed.encode(), "sha256").hex().encode()


def _key_file() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "cfpt", "key")
