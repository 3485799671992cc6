"""This extends rdata's parser to keep to the limits, and to pass over what it does not know."""

import re
import struct
import sys
import threading
from collections import defaultdict
from typing import Any

import rdata.parser
from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from bayes_coxiv.files.sizes import check_shape

# R's codes, from its serialize.c, for the types that rdata lacks.
_WEAK_REFERENCE = 23
_RAW = 24
_PERSISTENT = 247
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_UNKNOWN = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}

# These are R's codes for the parts of a compiled function.
_BYTE_CODE = 21
_CALLS = (2, 6)
_CALLS_WITH_ATTRIBUTES = (239, 240)
_SHARED_REFERENCE = 243
_SHARED_DEFINITION = 244

# Each object begins with an integer of flags.
_TYPE_BITS = 0xFF
_HAS_ATTRIBUTES = 1 << 9
# A workspace is a chain of objects, which rdata follows by recursion.
_RECURSION_LIMIT = 50_000
# The limit is the whole process's. Threads take turns, or one could restore another's.
_RECURSION_LIMIT_LOCK = threading.Lock()


def _placeholder(state: Any = None) -> tuple[RObjectInfo, Any]:
    """Return the type and the value of an empty object, to stand for one that is passed over."""
    info = RObjectInfo(
        type=RObjectType.ANY, object=False, attributes=False, tag=False, gp=0, reference=0
    )
    return info, []


class _Bounded(Parser):
    """This parser checks each claimed length first, since a string costs several Python objects."""

    file: Any
    _peeked: int | None = None

    def parse_int(self) -> int:
        peeked = self._peeked
        if peeked is None:
            return self._read_int()
        self._peeked = None
        return peeked

    def _read_int(self) -> int:
        return super().parse_int()

    def _peek(self) -> int:
        self._peeked = self.parse_int()
        return self._peeked

    def _parse_vector_value(self, references: Any, repeats: Any = None) -> Any:
        check_shape(self._peek(), 1)
        return super()._parse_vector_value(references)

    def _parse_bytecode(self, references: Any, repeats: Any = None) -> Any:
        """Pass over a compiled function. rdata loses its place in those with source references."""
        self.parse_int()
        self._skip_code(_BYTE_CODE, references)

    def _skip_code(self, kind: int, references: Any) -> None:
        if kind == _SHARED_DEFINITION:
            self.parse_int()  # its number, by which references name it
            kind = self.parse_int()
        if kind == _SHARED_REFERENCE:
            self.parse_int()
            return
        if kind in _CALLS_WITH_ATTRIBUTES:
            self.parse_R_object(references)
        self.parse_R_object(references)  # the code, the call's tag, or a plain constant
        if kind == _BYTE_CODE:
            parts = self.parse_int()  # its constants
        elif kind in _CALLS + _CALLS_WITH_ATTRIBUTES:
            parts = 2  # the head of the call, and the rest
        else:
            parts = 0
        for _ in range(parts):
            self._skip_code(self.parse_int(), references)

    def parse_R_object(
        self, references: Any = None, repeats: Any = None, info_int: Any = None
    ) -> Any:
        if self._peek() & _TYPE_BITS not in _UNKNOWN:
            return super().parse_R_object(references)
        references = [] if references is None else references
        flags = self.parse_int()
        kind = flags & _TYPE_BITS
        placeholder = RObject(*_placeholder(), attributes=None)
        if kind == _RAW:
            self._skip_bytes(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(placeholder)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return placeholder

    def _skip_bytes(self, count: int) -> None:
        self.file.read(count)


class _XDR(_Bounded, ParserXDR):
    """This reads R's usual format, which is big-endian."""

    def _read_int(self) -> int:
        return int(struct.unpack(">i", self.file.read(4))[0])


class _Text(_Bounded, ParserASCII):
    """This reads what R saves with `ascii = TRUE`."""

    def _skip_bytes(self, count: int) -> None:
        self.file.read(3 * count)  # a line of two hexadecimal digits for each


class _Native(_Bounded, ParserBinary):
    """This reads what R saves with `xdr = FALSE`."""


_PARSERS: dict[bytes, Any] = {b"X": _XDR, b"A": _Text, b"B": _Native}


def parse(content: bytes) -> Any:
    """Return the tree of R objects in an unpacked file. Nothing in it is evaluated."""
    header = re.match(rb"(?:RD.[23]\r?\n)?(?P<format>[XAB])\r?\n", content)
    if header is None:
        raise ValueError("its header is not R's")
    body = memoryview(content)[header.end() :]
    parser_class = _PARSERS[header["format"]]
    parser = parser_class(body, expand_altrep=True, altrep_constructor_dict=_altrep_constructors())
    with _RECURSION_LIMIT_LOCK:
        usual_limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(usual_limit, _RECURSION_LIMIT))
        try:
            return parser.parse_all()
        finally:
            sys.setrecursionlimit(usual_limit)


def _altrep_constructors() -> dict[bytes, Any]:
    """Return the functions that expand R's compact vectors, which store 1:1e9 in a few bytes.

    Together they keep to the limits. A kind of vector that rdata does not know is passed over.
    """
    cells_made = 0

    def bounded(constructor: Any) -> Any:
        def construct(state: Any) -> Any:
            nonlocal cells_made
            length = max(int(state.value[0]), 0)
            cells_made += length
            check_shape(rows=length, columns=cells_made // max(length, 1))
            return constructor(state)

        return construct

    constructors: dict[bytes, Any] = defaultdict(lambda: _placeholder)
    for name, constructor in rdata.parser.DEFAULT_ALTREP_MAP.items():
        constructors[name] = bounded(constructor) if name.startswith(b"compact") else constructor
    constructors[b"wrap_list"] = constructors[b"wrap_real"]
    return constructors
