"""What every kind of array can answer, and the one place that says what a kind cannot do.

An array is held in memory (`Dense`), read from disk block by block (`Streamed`), or kept as a list of its
cells that are not 0 (`Sparse`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import Any, ClassVar, Self

from mlinc.algebra.products import Array
from mlinc.errors import InputError, Key, dotted

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
Cellwise = Callable[..., Array]  # of some cells, and of what each operand holds for those cells


class Storage(ABC):
    """The cells of an array, wherever they are kept."""

    shape: tuple[int, ...]

    in_memory: ClassVar[bool] = False
    streamed: ClassVar[bool] = False
    sparse: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    @abstractmethod
    def squares(self) -> float:
        """The sum of squares of the stored cells."""

    @abstractmethod
    def take(self, axis: int, levels: Array) -> Self:
        """The array with just these levels of one axis. Unless it is in memory, they must ascend."""

    @abstractmethod
    def cellwise(self, function: Cellwise, *operands: Array, overwrite: bool = False) -> Self:
        """The array of `function(cells, *operands)`. Each operand has as many axes, and broadcasts against it.

        For a sparse array the function must leave 0 at 0. With `overwrite`, this array must not be used again.
        """

    @abstractmethod
    def sums(self, axes: tuple[int, ...], functions: Sequence[Cellwise]) -> list[Array]:
        """Each function of the cells, summed over `axes`, which keep a length of 1. It must leave 0 at 0."""

    @abstractmethod
    def symmetrized(self, key: Key) -> Self:
        """The mean of each cell and its mirror image in the last two axes, or whichever of them is there."""

    @property
    def incomplete(self) -> bool:
        """Whether a cell is missing, which only an array in memory allows."""
        return False

    def has_room_for(self, cells: int) -> bool:
        """Whether a result of this many cells may be held in memory beside the array."""
        return True

    def use_workers(self, mapper: Mapper | None) -> None:  # noqa: B027  (only a stream has work to hand out)
        """Let these workers read the blocks."""

    def require_in_memory(self, key: Key, what: str = "") -> None:
        """Refuse work that needs every cell at once. `what` names that work, if the job's `key` does not."""
        if not self.in_memory:
            raise unstreamable(key, what)

    def require_room_for(self, cells: int, key: Key, what: str = "") -> None:
        """Refuse work whose result is too large to be held."""
        if not self.has_room_for(cells):
            raise unstreamable(key, what)


def unstreamable(key: Key, what: str = "") -> InputError:
    return InputError(
        f"{what or dotted(key)} needs the whole array in memory, but the array is too large for that and is streamed "
        "or sparse. Do without it, or raise solver.memory_limit to twice the array's size.",
        key,
    )
