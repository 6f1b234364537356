"""The planes of an accumulator, and the table through which kernels reach them."""

import functools
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sketchcore._kernels import IntegersIn, Words, array, kernel, load_64
from sketchcore.accumulators._pending import widened

Addresses: TypeAlias = Annotated[NDArray[np.uint64], array("uint64", 2, readonly=True)]
Planes: TypeAlias = dict[int, NDArray[Any]]
"""One column's planes, by band."""


@functools.lru_cache(maxsize=16)
def _scratch(length: int) -> NDArray[np.uint64]:
    """Stands in for every absent plane, so that kernels add zeros without a branch."""
    return np.zeros(length, np.uint64)


class PlaneTable:
    """A plane of cells for each (column, band) in use.

    Each is an array of its own, reached through a table of addresses: so growing copies nothing,
    and a dropped plane's memory goes back.
    """

    def __init__(self, bands: int, shape: tuple[int, ...], kind: type[np.generic]) -> None:
        self._shape, self._kind = shape, kind
        self._scratch = _scratch(int(np.prod(shape)))
        self.absent = _address(self._scratch)
        self.addresses = np.empty((0, bands), np.uint64)
        self.masks = np.zeros(0, np.uint64)
        """The bands in which each column has planes."""
        self.columns: list[Planes] = []
        self.count = 0

    def widen(self, width: int) -> None:
        """Make room for `width` columns in all."""
        if width > len(self.addresses):
            rows = max(width, 2 * len(self.addresses))
            grown = np.full((rows, self.addresses.shape[1]), self.absent, np.uint64)
            grown[: len(self.addresses)] = self.addresses
            self.addresses = grown
        self.masks = widened(self.masks, width)
        self.columns += [{} for _ in range(len(self.columns), width)]

    def plane(self, column: int, band: int) -> NDArray[Any]:
        """A plane, which is made if it is absent."""
        if band not in self.columns[column]:
            # The pages of `np.zeros` would fault twice: when they are read, and then when written.
            self.install(column, band, np.full(self._shape, 0, self._kind))
        return self.columns[column][band]

    def install(self, column: int, band: int, plane: NDArray[Any]) -> None:
        """Take over an array in the place of an absent plane."""
        self.columns[column][band] = plane
        self.masks[column] |= uint64(1 << band)
        self.addresses[column, band] = _address(plane)
        self.count += 1

    def open(self, columns: NDArray[np.int64], masks: NDArray[np.uint64]) -> None:
        """Make the absent ones among these columns' planes in these bands."""
        for column, band in _set_bits(columns, masks & ~self.masks[columns]):
            self.plane(column, band)

    def drop_empty(self, columns: NDArray[np.int64]) -> None:
        """Drop these columns' planes that are all zero."""
        empty = np.zeros(len(columns), np.uint64)
        _find_empty(self.addresses, columns, self.absent, len(self._scratch), empty)
        for column, band in _set_bits(columns, empty):
            if self.columns[column].pop(band, None) is not None:
                self.masks[column] ^= uint64(1 << band)
                self.addresses[column, band] = self.absent
                self.count -= 1


def _address(cells: NDArray[Any]) -> int:
    """`ctypes.data` imports a module, which a save while Python exits cannot."""
    return int(cells.__array_interface__["data"][0])


def _set_bits(columns: NDArray[np.int64], masks: NDArray[np.uint64]) -> list[tuple[int, int]]:
    some = masks.nonzero()[0]
    return [
        (column, band)
        for column, mask in zip(columns[some].tolist(), masks[some].tolist(), strict=True)
        for band in range((mask & -mask).bit_length() - 1, mask.bit_length())
        if mask >> band & 1
    ]


@kernel
def _find_empty(
    table: Addresses, columns: IntegersIn, absent: int, words: int, empty: Words
) -> None:
    """Mark the bands of the planes of zeros. A plane in use gives itself away at once."""
    for k in range(len(columns)):
        for band in range(table.shape[1]):
            address = table[columns[k], band]
            if address != uint64(absent):
                word = 0
                while word < words and not load_64(address + uint64(8 * word)):
                    word += 1
                empty[k] |= uint64(word == words) << uint64(band)
