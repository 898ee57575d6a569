"""The limits that Linux's control groups put on this process, in version 1 or 2."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """A limit may stand on this process's group, or on any above it."""
    places = {("", "/"), (controller, "/")}
    with suppress(OSError, ValueError):
        for _, kinds, path in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not kinds or controller in kinds.split(","):
                places |= {(kinds, path), (kinds and controller, path)}
    for mount, path in places:
        for group in (PurePosixPath(path), *PurePosixPath(path).parents):
            yield _GROUP_ROOT.joinpath(mount, *group.parts[1:])


def group_settings(controller: str, *names: str) -> Iterator[list[str]]:
    """The words in each of these files, wherever one exists."""
    for folder in _folders(controller):
        for name in names:
            with suppress(OSError, ValueError):
                yield (folder / name).read_text().split()


def cpu_quotas() -> Iterator[float]:
    """In cores."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)
