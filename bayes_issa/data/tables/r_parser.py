"""R's serialisation format ("R Internals", section 1.8), parsed into rdata's objects.

rdata's parser builds several Python objects for each cell of text, which takes half a minute on
a study of 140,000 fixes. So the types that tables are made of are parsed here, and a file with
any other, such as a function, is left to rdata. Neither evaluates anything.
"""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import rdata.parser
from rdata.parser import CharFlags, RData, RExtraInfo, RObject, RObjectInfo, RObjectType, RVersions

from bayes_issa.core import limits
from bayes_issa.data.tables.archives import File, read_bytes, require_shape, require_unpackable

type Expanders = dict[bytes, Callable[[RObject], tuple[RObjectInfo, Any]]]

_LONG = 1000
_NA_INTEGER = -(2**31)


def parse_r_file(file: File) -> RData:
    """Parse a file for `rdata.conversion.convert`."""
    data = read_bytes(file, limits.MOST_BYTES_IN_MEMORY)
    expanders = _expanders(file)
    try:
        return _Parser(file, data, expanders).parse()
    except NotImplementedError:
        extension = ".rda" if data.startswith(b"RD") else ".rds"
        return rdata.parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)


def _expanders(file: File) -> Expanders:
    """R stores 1:n in a few bytes, however large n is."""
    held = 0

    def sequence(expand: Callable, state: RObject) -> tuple[RObjectInfo, Any]:
        nonlocal held
        require_shape(file, rows=int(state.value[0]))
        held += 8 * max(int(state.value[0]), 0)
        require_unpackable(file, held, limits.MOST_BYTES_IN_MEMORY)
        return expand(state)

    return {
        name: partial(sequence, expand) if name.startswith(b"compact_") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }


class _Parser:
    def __init__(self, file: File, data: bytes, expanders: Expanders) -> None:
        self.file, self.data, self.expanders = file, data, expanders
        self.place = 5 if data.startswith(b"RDX") else 0
        self.references: list[RObject] = []
        self.encoding: str | None = None

    def parse(self) -> RData:
        if self._bytes(2) != b"X\n":
            raise NotImplementedError
        versions = RVersions(self._integer(), self._integer(), self._integer())
        if versions.format == 3:
            self.encoding = self._bytes(self._integer()).decode("ascii")
        return RData(versions, RExtraInfo(self.encoding), self._object())

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self.data) - self.place:
            raise ValueError("it ends too soon")
        self.place += count
        return self.data[self.place - count : self.place]

    def _integer(self) -> int:
        return int.from_bytes(self._bytes(4), signed=True)

    def _length(self) -> int:
        length = self._integer()
        require_shape(self.file, rows=length)
        if not 0 <= 4 * length <= len(self.data) - self.place:
            raise ValueError("it ends too soon")
        return length

    def _object(self) -> RObject:
        flags = self._integer()
        kind = RObjectType(flags & 255)
        if kind is RObjectType.REF:
            info = RObjectInfo(kind, False, False, False, 0, flags >> 8)
            return RObject(info, None, None, None, self.references[info.reference - 1])
        is_object, has_attributes, has_tag = (bool(flags >> bit & 1) for bit in (8, 9, 10))
        info = RObjectInfo(kind, is_object, has_attributes, has_tag, flags >> 12 & 0xFFFF, 0)
        parsed = RObject(info, None, None, None, None)
        if kind is RObjectType.ALTREP:
            return self._expanded(is_object)
        if kind is RObjectType.LIST:
            parsed.attributes = self._object() if has_attributes else None
            parsed.tag = self._object() if has_tag else None
            parsed.value = (self._object(), self._object())
            return parsed
        if kind in (RObjectType.SYM, RObjectType.EXTPTR):
            self.references.append(parsed)
        parsed.value = self._value(info)
        parsed.attributes = self._object() if has_attributes else None
        return parsed

    def _value(self, info: RObjectInfo) -> Any:
        match info.type:
            case RObjectType.NILVALUE | RObjectType.S4:  # The slots of S4 are attributes.
                return None
            case RObjectType.SYM:
                return self._object()
            case RObjectType.EXTPTR:  # data.table and readr leave one among the attributes.
                return self._object(), self._object()
            case RObjectType.CHAR:
                return None if (length := self._integer()) == -1 else self._bytes(length)
            case RObjectType.REAL:
                return np.frombuffer(self._bytes(8 * self._length()), ">f8").astype(float)
            case RObjectType.INT | RObjectType.LGL:
                cells = np.frombuffer(self._bytes(4 * self._length()), ">i4")
                values = cells.astype(bool if info.type is RObjectType.LGL else np.int32)
                missing = cells == _NA_INTEGER
                return np.ma.array(values, mask=missing) if missing.any() else values
            case RObjectType.STR | RObjectType.VEC:
                length = self._length()
                if length < _LONG:
                    return [self._object() for _ in range(length)]
                if info.type is RObjectType.VEC:
                    return self._long_list(info, length)
                info.type = RObjectType.INT  # The converter passes such arrays through.
                return self._texts(length)
        raise NotImplementedError

    def _expanded(self, is_object: bool) -> RObject:
        about, state, attributes = self._object(), self._object(), self._object()
        symbol = about.value[0].referenced_object or about.value[0]
        info, value = self.expanders[symbol.value.value](state)
        if attributes.info.type is RObjectType.NILVALUE:
            return RObject(info, value, None, None, None)
        info.object, info.attributes = is_object, True
        return RObject(info, value, attributes, None, None)

    def _long_list(self, info: RObjectInfo, count: int) -> Any:
        """The points of sf differ only in their numbers, and are read at once as x + iy."""
        first, start = self._object(), self.place
        second, size = self._object(), self.place - start
        is_point = first.info.type is second.info.type is RObjectType.REAL
        is_point = is_point and min(len(first.value), len(second.value)) >= 2
        end = start + (count - 1) * size
        if is_point and b"\5POINT" in self.data[start : self.place] and end <= len(self.data):
            items = np.frombuffer(self.data, np.uint8, end - start, start).reshape(-1, size)
            fixed = np.r_[:8, 8 + 8 * len(second.value) : size]
            if all((items[:, place] == items[0, place]).all() for place in fixed):
                self.place, info.type = end, RObjectType.CPLX
                points = np.vstack([first.value[:2], items[:, 8:24].copy().view(">f8")])
                return points.astype(float).view(complex).ravel()
        return [first, second, *(self._object() for _ in range(count - 2))]

    def _texts(self, count: int) -> np.ndarray:
        """Read cells, each of which is its flags, its length (-1 for NA) and its bytes."""
        utf8, latin1 = int(CharFlags.UTF8) << 12, int(CharFlags.LATIN1) << 12
        data, place, native = self.data, self.place, self.encoding or "utf_8"
        read_head = struct.Struct(">ii").unpack_from
        texts = np.empty(count, dtype=object)
        for row in range(count):
            flags, length = read_head(data, place)
            place += 8
            if length >= 0:
                encoding = "utf_8" if flags & utf8 else "latin_1" if flags & latin1 else native
                texts[row] = data[place : place + length].decode(encoding)
                place += length
        self._bytes(place - self.place)
        return texts
