"""Convolution of a stack of maps with one kernel for each heading."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.master_equation.crossing import Cut

# With fewer entries than this in a kernel, a direct sum is faster than two transforms.
MOST_DIRECT_ENTRIES = 50
# Maps are transformed together up to this many cells, which the processor's cache holds.
_BATCH_CELLS = 2**17


class Convolution:
    """Kernels ``[heading, row, column]``, odd in size and centred, prepared for one map shape.

    `direct` asks for plain sums whatever they cost, since they keep tiny values accurate. `cut`
    weighs the steps that meet barriers.

    Attributes
    ----------
    padded
        The shape of the maps that `spread` takes. They are 0 beyond the map's own shape.
    """

    def __init__(
        self,
        kernels: Floats,
        shape: tuple[int, ...],
        *,
        torus: bool,
        direct: bool = False,
        cut: Cut | None = None,
    ) -> None:
        self._cut, self._entries = cut, cut.pairs.entries(kernels) if cut else np.zeros(0)
        self._shape, self._count, self.padded = shape, len(kernels), shape
        if not torus:
            top, left = (
                max(k // 2 - n + 1, 0) for k, n in zip(kernels.shape[1:], shape, strict=True)
            )
            kernels = kernels[:, top : kernels.shape[1] - top, left : kernels.shape[2] - left]
        rows, columns = (np.arange(size) - size // 2 for size in kernels.shape[1:])
        small = np.count_nonzero(kernels) <= MOST_DIRECT_ENTRIES * len(kernels)
        self.is_direct = not torus and (direct or small)
        if self.is_direct:
            heading, down, across = np.nonzero(kernels)
            self._first = np.searchsorted(heading, np.arange(len(kernels) + 1))
            self._rows, self._columns = rows[down], columns[across]
            self._values = kernels[heading, down, across]
            return
        if not torus:
            # Padding by the kernel's reach keeps what leaves one edge from entering at the other.
            self.padded = (
                _fast_length(shape[0] + int(rows[-1])),
                fft.next_fast_len(shape[1] + int(columns[-1]), real=True),
            )
        # One axis at a time, so that the rows of padding are never transformed.
        by_row = fft.rfft(_wrapped(kernels, 2, self.padded[1]))
        self._spectra = fft.fft(_wrapped(by_row, 1, self.padded[0]), axis=1, overwrite_x=True)

    def use_single_precision(self) -> None:
        """Suit the transforms to maps of float32."""
        if not self.is_direct:
            self._spectra = self._spectra.astype(np.complex64)

    def spread(self, maps: Floats, weights: Floats, out: Floats, sign: int = 1) -> None:
        """Add ``weights[y] sum_x maps[h, x] kernel[h, sign * (y - x)]`` to ``out[h, y]``."""
        if self._cut:
            lost = self._cut.lost(self._entries[::sign], maps[:, : len(weights), : out.shape[2]])
            _add_weighted(lost, -weights, out)
        if self.is_direct:
            rows, columns = sign * self._rows, sign * self._columns
            _shift_and_add(maps, self._first, rows, columns, self._values, weights, out)
            return
        for batch in self._batches():
            spectra = fft.rfft2(maps[batch])
            spectra *= self._spectra[batch] if sign > 0 else self._spectra[batch].conj()
            _add_weighted(self._invert(spectra), weights, out[batch])

    def gather(self, weights: Floats, sign: int = 1) -> Floats:
        """Give ``sum_y kernel[h, sign * (y - x)] weights[y]`` at each heading h and cell x.

        Each heading may have `weights` of its own.
        """
        out = np.zeros((self._count, *self._shape))
        maps = np.broadcast_to(weights, out.shape)
        if self.is_direct:
            self.spread(maps.astype(float, order="C"), np.ones(self._shape), out, -sign)
            return out
        transformed = np.broadcast_to(fft.rfft2(weights, self.padded), self._spectra.shape)
        for batch in self._batches():
            spectra = self._spectra[batch]
            spectra = (spectra.conj() if sign > 0 else spectra) * transformed[batch]
            out[batch] = self._invert(spectra)[..., : self._shape[1]]
        if self._cut:
            out -= self._cut.lost(self._entries[::-sign], maps)
        return out

    def _batches(self) -> Iterator[slice]:
        size = max(_BATCH_CELLS // (self.padded[0] * self.padded[1]), 1)
        return (slice(first, first + size) for first in range(0, self._count, size))

    def _invert(self, spectra: np.ndarray) -> Floats:
        rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, : self._shape[0]]
        return fft.irfft(rows, self.padded[1])


def _fast_length(least: int) -> int:
    """For a complex transform. Factors of 7 and 11 are slower, so they must save enough."""
    plain, shorter = fft.next_fast_len(least, real=True), fft.next_fast_len(least)
    return plain if plain <= 1.05 * shorter else shorter


def _wrapped(centred: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Lay offsets, which run from negative to positive along `axis`, around a ring of that size."""
    ring = np.zeros((*centred.shape[:axis], size, *centred.shape[axis + 1 :]), centred.dtype)
    source, target = centred.swapaxes(0, axis), ring.swapaxes(0, axis)
    done, place = 0, -(len(source) // 2) % size
    while done < len(source):
        piece = source[done : done + size - place]
        target[place : place + len(piece)] += piece
        done, place = done + len(piece), 0
    return ring


@compiled
def _add_weighted(maps: Floats, weights: Floats, out: Floats) -> None:
    for heading in range(out.shape[0]):
        for row in range(out.shape[1]):
            source, weight, target = maps[heading, row], weights[row], out[heading, row]
            for column in range(len(target)):
                target[column] += weight[column] * source[column]


@compiled
def _shift_and_add(
    maps: Floats,
    first: Ints,
    rows: Ints,
    columns: Ints,
    values: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    count, height, width = maps.shape
    sums = np.empty(width)
    for heading in range(count):
        for row in range(height):
            sums[:] = 0
            for entry in range(first[heading], first[heading + 1]):
                origin = row - rows[entry]
                if 0 <= origin < height:
                    shift, value = columns[entry], values[entry]
                    source = maps[heading, origin, max(0, -shift) : width - max(0, shift)]
                    target = sums[max(0, shift) : width - max(0, -shift)]
                    for column in range(len(target)):
                        target[column] += value * source[column]
            for column in range(width):
                out[heading, row, column] += weights[row, column] * sums[column]
