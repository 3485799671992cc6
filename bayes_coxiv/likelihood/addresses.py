"""Calls between compiled functions by address. Linked in, the callee would be compiled again."""

from collections.abc import Sequence
from typing import Any


def address_of(function: Any, kinds: Sequence[Any]) -> int:
    """Where a cached function's code for these argument types lies in this process."""
    function.compile(kinds := tuple(kinds))
    code = function.overloads[kinds]
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


def call_at(
    context: Any, builder: Any, address: Any, returned: Any, kinds: Any, values: Any
) -> Any:
    """Generate the call, within an intrinsic. The types must be laid out as the callee's are."""
    pointer = context.call_conv.get_function_type(returned, kinds).as_pointer()
    function = builder.inttoptr(address, pointer)
    status, result = context.call_conv.call_function(builder, function, returned, kinds, values)
    with builder.if_then(status.is_error, likely=False):
        context.call_conv.return_status_propagate(builder, status)
    return result
