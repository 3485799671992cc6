"""The rdata package's parser, held to the limits."""

import re
import struct
from typing import Any

import rdata.parser
from rdata.parser._xdr import ParserXDR

from bayes_coxiv.data.files.sizes import check_shape

_INTEGER = struct.Struct(">i")


class _BoundedParser(ParserXDR):
    """Looks at each claimed length first, since every string becomes several Python objects."""

    def parse_int(self) -> int:
        return int(_INTEGER.unpack(self.file.read(4))[0])

    def _check_length(self) -> None:
        check_shape(self.parse_int(), 1)
        self.file.seek(-4, 1)

    def _parse_vector_value(self, *arguments: Any, **keywords: Any) -> Any:
        self._check_length()
        return super()._parse_vector_value(*arguments, **keywords)

    def _parse_bytecode(self, *arguments: Any, **keywords: Any) -> Any:
        self._check_length()
        return super()._parse_bytecode(*arguments, **keywords)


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

    constructors = {
        name: bounded(constructor) if name.startswith(b"compact") else constructor
        for name, constructor in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    if start := re.match(rb"(RDX[23]\n)?X\n", content):
        parser = _BoundedParser(
            memoryview(content)[start.end() :],
            expand_altrep=True,
            altrep_constructor_dict=constructors,
        )
        return parser.parse_all()
    return rdata.parser.parse_data(content, altrep_constructor_dict=constructors)
