"""One writer at a time, by a lock that does not outlive its process."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from closure.errors import InputError

# What Lustre without its flock option, NFS without a lock daemon, and FUSE mounts answer.
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
# There the holder renews a lease, and another process takes one that has not changed for this long.
LEASE_SECONDS = 20.0


@contextmanager
def locked(file: Path, out: Path, wait: bool = False) -> Iterator[None]:
    """Hold the lock `file`, which guards `out`.

    Raises:
        InputError: a living process holds it, and `wait` is false.
    """
    file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            try:
                held.enter_context(
                    FileLock(file, timeout=-1 if wait else 0, fallback_to_soft=False)
                )
            except OSError as error:
                if error.errno not in NO_FLOCK:
                    raise
                lease = SoftFileLease(
                    file.with_stem(f"{file.stem}.lease"), lease_duration=LEASE_SECONDS
                )
                held.enter_context(lease.acquire(timeout=-1 if wait else 1.25 * LEASE_SECONDS))
        except Timeout:
            raise InputError(
                f"Another process is writing {out} and holds its lock. "
                "Wait for it to end, or choose another `out`."
            ) from None
        yield
