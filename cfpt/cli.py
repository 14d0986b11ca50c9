"""The `cfpt` command."""

import errno
import gc
import os
import sys
from contextlib import suppress

from cfpt.errors import InputError, RunError
from cfpt.runs import subcommands


def main() -> None:
    # Workers may need the GPU too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        subcommands.dispatch(sys.argv[1:])
    except InputError as error:
        _exit(f"Error: {error}", 2)
    except RunError as error:
        _exit(f"Error: {error}", 1)
    except BrokenPipeError:  # As after `| head`. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            _exit(
                f"Error: the disk is full, writing {error.filename or 'a result'}. Free some "
                "space; finished fits are saved, and the same command resumes.",
                1,
            )
        if error.filename is None:
            raise
        _exit(
            f"Error: cannot use {error.filename} ({error.strerror}). Check the path; results need "
            "a writable output_dir, hydra.run.dir or hydra.sweep.dir.",
            2,
        )
    except KeyboardInterrupt:
        print("\nInterrupted. Finished fits are saved; the same command resumes.", file=sys.stderr)
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(130)  # A normal exit would wait for a fit's threads.
    finally:
        gc.freeze()  # Spares the exit a search of every library's objects for garbage.


def _exit(message: str, code: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(code)
