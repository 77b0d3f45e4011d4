"""How much memory a job may use."""

import os
from collections.abc import Sequence
from math import prod
from pathlib import Path

from mlinc.errors import InputError

MORE_ROOM = "Raise solver.memory_limit, or save the array as .npy or Zarr, which can be streamed."


def default_memory() -> int:
    """Half of the machine's memory, or of the container's if that is less."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 8 * 10**9
    try:
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory // 2
    return memory // 2


def fits(shape: Sequence[int], memory: int) -> bool:
    """Whether an array and one working copy of it fit."""
    return 16 * prod(shape) <= memory


def readable_size(size: float) -> str:
    power = min(5, (len(str(int(size))) - 1) // 3)
    return f"{size / 1000**power:.3g} {['bytes', 'KB', 'MB', 'GB', 'TB', 'PB'][power]}"


def require_room(shape: Sequence[int], memory: int, place: str, remedy: str = MORE_ROOM) -> None:
    if not fits(shape, memory):
        raise InputError(
            f"the array would have {' × '.join(f'{size:,}' for size in shape)} cells, which need "
            f"{readable_size(16 * prod(shape))} with a working copy, but the memory limit is "
            f"{readable_size(memory)}. {remedy}",
            place=place,
        )
