"""rdata's parser, made quick on long columns of text.

rdata builds several Python objects for each cell of text, which takes half a minute on a
study of 140,000 fixes. The shortcut relies on its private parser class, so any failure falls
back on the public one.
"""

import bz2
import gzip
import lzma
import struct
from pathlib import Path
from typing import Any

import numpy as np
import rdata.parser
from rdata.parser import CharFlags, RData, RObject, RObjectType

_UNPACKERS = {b"\x1f\x8b": gzip.decompress, b"BZ": bz2.decompress, b"\xfd7": lzma.decompress}
_LONG = 1000


def parse_r_file(path: Path) -> RData:
    """Parse a file for `rdata.conversion.convert`."""
    try:
        return parse_quickly(path)
    except Exception:
        return rdata.parser.parse_file(path, extension=path.suffix.lower())


def parse_quickly(path: Path) -> RData:
    """Parse a file in R's default binary format, or raise."""
    from rdata.parser._xdr import ParserXDR

    data = path.read_bytes()
    data = _UNPACKERS.get(data[:2], bytes)(data)
    start = 5 if data[:5] in (b"RDX2\n", b"RDX3\n") else 0
    if data[start : start + 2] != b"X\n":
        raise ValueError("not in XDR format")
    data = data[start + 2 :]

    class QuickParser(ParserXDR):
        def parse_extra_info(self, versions: Any) -> Any:
            extra = super().parse_extra_info(versions)
            self.encoding = extra.encoding or "utf_8"
            return extra

        def _parse_vector_value(self, *args: Any) -> Any:
            place = self.file.tell()
            (length,) = struct.unpack_from(">i", data, place)
            if length < _LONG or data[place + 7] != RObjectType.CHAR.value:
                return super()._parse_vector_value(*args)
            texts, place = _read_texts(data, place + 4, length, self.encoding)
            self.file.seek(place)
            return texts

        def parse_R_object(self, *args: Any, **kwargs: Any) -> RObject:
            parsed = super().parse_R_object(*args, **kwargs)
            if parsed.info.type is RObjectType.STR and isinstance(parsed.value, np.ndarray):
                parsed.info.type = RObjectType.INT  # The converter passes such arrays through.
            return parsed

    parser = QuickParser(
        memoryview(data),
        expand_altrep=True,
        altrep_constructor_dict=rdata.parser.DEFAULT_ALTREP_MAP,
    )
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed


def _read_texts(data: bytes, place: int, count: int, native: str) -> tuple[np.ndarray, int]:
    """Read cells, each of which is its flags, its length (-1 for NA) and its bytes."""
    utf8, latin1 = int(CharFlags.UTF8) << 12, int(CharFlags.LATIN1) << 12
    read_head = struct.Struct(">ii").unpack_from
    texts = np.empty(count, dtype=object)
    for row in range(count):
        flags, length = read_head(data, place)
        place += 8
        if length >= 0:
            encoding = "utf_8" if flags & utf8 else "latin_1" if flags & latin1 else native
            texts[row] = data[place : place + length].decode(encoding)
            place += length
    return texts, place
