"""Convolution of a stack of maps with one kernel for each heading."""

import numpy as np
from scipy import fft

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.compiling import compiled

# With fewer entries than this in a kernel, a direct sum is faster than two transforms.
MOST_DIRECT_ENTRIES = 90


class Convolution:
    """Kernels ``[heading, row, column]``, odd in size and centred, prepared for one map shape.

    `direct` asks for plain sums whatever they cost, since they keep tiny values accurate.
    """

    def __init__(
        self, kernels: Floats, shape: tuple[int, ...], *, torus: bool, direct: bool = False
    ) -> None:
        self._shape = shape
        heading, rows, columns = np.nonzero(kernels)
        values = kernels[heading, rows, columns]
        rows, columns = rows - kernels.shape[1] // 2, columns - kernels.shape[2] // 2
        if not torus:
            near = (np.abs(rows) < shape[0]) & (np.abs(columns) < shape[1])
            heading, rows, columns, values = (a[near] for a in (heading, rows, columns, values))
        small = len(values) <= MOST_DIRECT_ENTRIES * len(kernels)
        self.is_direct = not torus and (direct or small)
        self._count = len(kernels)
        if self.is_direct:
            self._first = np.searchsorted(heading, np.arange(len(kernels) + 1))
            self._rows, self._columns, self._values = rows, columns, values
            return
        # Padding by the kernel's reach keeps what leaves one edge from entering at the other.
        self._padded = shape
        if not torus:
            self._padded = (
                fft.next_fast_len(shape[0] + int(np.abs(rows).max()), real=True),
                fft.next_fast_len(shape[1] + int(np.abs(columns).max()), real=True),
            )
        wrapped = np.zeros((len(kernels), *self._padded))
        np.add.at(wrapped, (heading, rows % self._padded[0], columns % self._padded[1]), values)
        self._spectra = fft.rfft2(wrapped)

    def spread(self, maps: Floats) -> Floats:
        """Give ``sum_x maps[h, x] kernel[h, y - x]`` at each cell y. Overwrites `maps`."""
        if self.is_direct:
            out = np.zeros_like(maps)
            _shift_and_add(maps, self._first, self._rows, self._columns, self._values, out)
            return out
        for layer, spectrum in zip(maps, self._spectra, strict=True):
            layer[:] = self._invert(self._transform(layer) * spectrum)
        return maps

    def gather(self, weights: Floats) -> Floats:
        """Give ``sum_y kernel[h, y - x] weights[y]`` at each heading h and cell x."""
        out = np.zeros((self._count, *self._shape))
        if self.is_direct:
            maps = np.broadcast_to(weights, out.shape).astype(float, order="C")
            _shift_and_add(maps, self._first, -self._rows, -self._columns, self._values, out)
            return out
        transformed = self._transform(weights)
        for layer, spectrum in zip(out, self._spectra, strict=True):
            layer[:] = self._invert(transformed * spectrum.conj())
        return np.maximum(out, 0, out=out)  # only round-off is negative

    def _transform(self, layer: Floats) -> np.ndarray:
        # One axis at a time, so that the rows of padding are never transformed.
        rows = fft.rfft(layer, self._padded[1], axis=1)
        return fft.fft(rows, self._padded[0], axis=0, overwrite_x=True)

    def _invert(self, spectrum: np.ndarray) -> Floats:
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[: self._shape[0]]
        return fft.irfft(rows, self._padded[1], axis=1)[:, : self._shape[1]]


@compiled
def _shift_and_add(
    maps: Floats, first: Ints, rows: Ints, columns: Ints, values: Floats, out: Floats
) -> None:
    count, height, width = maps.shape
    for heading in range(count):
        for row in range(height):
            for entry in range(first[heading], first[heading + 1]):
                origin = row - rows[entry]
                if 0 <= origin < height:
                    shift, value = columns[entry], values[entry]
                    source = maps[heading, origin, max(0, -shift) : width - max(0, shift)]
                    target = out[heading, row, max(0, shift) : width - max(0, -shift)]
                    for column in range(len(target)):
                        target[column] += value * source[column]
