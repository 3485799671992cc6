"""The rdata package's parser, held to the limits and taught to pass over what it does not know."""

import re
import struct
import sys
from collections import defaultdict
from typing import Any

import rdata.parser
from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from bayes_coxiv.data.files.sizes import check_shape

# R's codes, from its serialize.c, for the types that rdata lacks.
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_UNKNOWN = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_BYTE_CODE, _CALLS, _CALLS_WITH_ATTRIBUTES, _REPEAT, _REPEATED = 21, (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES = 1 << 9
# A workspace is a chain of objects, which rdata follows by recursion.
_DEPTH = 50_000


def _opaque(state: Any = None) -> tuple[RObjectInfo, Any]:
    return RObjectInfo(RObjectType.ANY, False, False, False, 0, 0), []


class _Bounded(Parser):
    """Looks at each claimed length first, since every string becomes several Python objects."""

    file: Any
    _ahead: int | None = None

    def parse_int(self) -> int:
        ahead, self._ahead = self._ahead, None
        return self._read_int() if ahead is None else ahead

    def _read_int(self) -> int:
        return super().parse_int()

    def _peek(self) -> int:
        self._ahead = self.parse_int()
        return self._ahead

    def _parse_vector_value(self, references: Any, repeats: Any = None) -> Any:
        check_shape(self._peek(), 1)
        return super()._parse_vector_value(references)

    def _parse_bytecode(self, references: Any, repeats: Any = None) -> Any:
        """Pass over a compiled function. rdata loses its place in those with source references."""
        self.parse_int()
        self._skip_code(_BYTE_CODE, references)

    def _skip_code(self, kind: int, references: Any) -> None:
        if kind == _REPEATED:
            _, kind = self.parse_int(), self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
            return
        if kind in _CALLS_WITH_ATTRIBUTES:
            self.parse_R_object(references)
        self.parse_R_object(references)  # the code, the call's tag, or a plain constant
        is_call = kind in _CALLS + _CALLS_WITH_ATTRIBUTES
        for _ in range(self.parse_int() if kind == _BYTE_CODE else 2 * is_call):
            self._skip_code(self.parse_int(), references)

    def parse_R_object(
        self, references: Any = None, repeats: Any = None, info_int: Any = None
    ) -> Any:
        if self._peek() & 0xFF not in _UNKNOWN:
            return super().parse_R_object(references)
        references = [] if references is None else references
        flags = self.parse_int()
        kind, passed = flags & 0xFF, RObject(*_opaque(), attributes=None)
        if kind == _RAW:
            self._skip_bytes(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(passed)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return passed

    def _skip_bytes(self, count: int) -> None:
        self.file.read(count)


class _XDR(_Bounded, ParserXDR):
    def _read_int(self) -> int:
        return int(struct.unpack(">i", self.file.read(4))[0])


class _Text(_Bounded, ParserASCII):
    def _skip_bytes(self, count: int) -> None:
        self.file.read(3 * count)  # a line of two hexadecimal digits for each


class _Native(_Bounded, ParserBinary):
    pass


def parse(content: bytes) -> Any:
    """The tree of R objects in an unpacked file. Nothing in it is evaluated."""
    made = 0

    def bounded(constructor: Any) -> Any:
        # R stores 1:1e9 in a few bytes.
        def construct(state: Any) -> Any:
            nonlocal made
            length = max(int(state.value[0]), 0)
            made += length
            check_shape(length, made // max(length, 1))
            return constructor(state)

        return construct

    constructors: dict[bytes, Any] = defaultdict(lambda: _opaque)
    for name, constructor in rdata.parser.DEFAULT_ALTREP_MAP.items():
        constructors[name] = bounded(constructor) if name.startswith(b"compact") else constructor
    constructors[b"wrap_list"] = constructors[b"wrap_real"]
    start = re.match(rb"(?:RD.[23]\r?\n)?([XAB])\r?\n", content)
    if start is None:
        raise ValueError("its header is not R's")
    kind: Any = {b"X": _XDR, b"A": _Text, b"B": _Native}[start[1]]
    rest, depth = memoryview(content)[start.end() :], sys.getrecursionlimit()
    parser = kind(rest, expand_altrep=True, altrep_constructor_dict=constructors)
    sys.setrecursionlimit(max(depth, _DEPTH))
    try:
        return parser.parse_all()
    finally:
        sys.setrecursionlimit(depth)
