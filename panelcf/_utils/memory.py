"""How much memory this process can still take, so that work beyond it is refused beforehand."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from panelcf.errors import PanelError

_GROUPS, _SELF = Path("/sys/fs/cgroup"), Path("/proc/self")
# Smaller requests are not checked, as reading the system's limits would cost more than it saves.
_UNCHECKED_BYTES = 2**24


def available() -> int:
    """Return the bytes left under the machine's memory, a container's limit and ``ulimit``."""
    total, page = 64 * 2**30, 4096
    with suppress(AttributeError, ValueError, OSError):
        page = os.sysconf("SC_PAGE_SIZE")
        total = page * os.sysconf("SC_PHYS_PAGES")
    mapped = resident = data = 0
    with suppress(OSError, ValueError):
        mapped, resident, _, _, _, data, *_ = (
            page * int(field) for field in (_SELF / "statm").read_text().split()
        )
    left = [limit - resident for limit in (total, *_container_limits())]
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(limit - used)
    return max(min(left), 0)


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and those above it, in either version."""
    own = ["/"]
    with suppress(OSError):
        lines = (line.split(":", 2) for line in (_SELF / "cgroup").read_text().splitlines())
        own += [path for _, kinds, path in lines if not kinds or "memory" in kinds.split(",")]
    for group in {one for path in map(Path, own) for one in (path, *path.parents)}:
        inside = str(group).lstrip("/")
        for file in (f"./{inside}/memory.max", f"memory/{inside}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((_GROUPS / file).read_text())


def format_bytes(size: float) -> str:
    """Format a number of bytes in MiB or GiB."""
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def require(size: float, what: str, cure: str) -> None:
    """Refuse work that needs more than the available memory.

    The message reads "``what`` would need about ``size`` of memory", and ends with the advice in
    ``cure``.
    """
    if size > _UNCHECKED_BYTES and size > (left := available()):
        raise PanelError(
            f"{what} would need about {format_bytes(size)} of memory, and this process has "
            f"{format_bytes(left)} left. {cure}"
        )


@contextmanager
def translate_memory_error() -> Iterator[None]:
    """Turn a MemoryError that no memory check foresaw into a `PanelError` with advice."""
    try:
        yield
    except MemoryError as error:
        raise PanelError(
            "This process ran out of memory. Use fewer rows, covariates, factors or replications. "
            f"{error}"
        ) from None
