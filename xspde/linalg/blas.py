"""SciPy's BLAS and LAPACK, callable from cached numba kernels.

Matrices are column-major pieces of flat arrays, given by their address. The routines are linked
by name: numba cannot cache a kernel that holds a function pointer.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(flag) for flag in "LLRNT")


@intrinsic
def at(typing_context: Any, array: Any, offset: Any) -> Any:
    """The address of `array[offset]` for a flat, contiguous array that the caller keeps alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)

    return types.voidptr(array, types.intp), generate


def _routine(library: str, name: str, kinds: str) -> Any:
    """Bind a Fortran routine that takes (c)haracters, (i)ntegers, (d)oubles and (a)ddresses.

    The binding takes one tuple, and returns the last integer: LAPACK's `info`.
    """
    symbol = f"xspde_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    scalars = {"c": types.int8, "i": types.int32, "d": types.float64}

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, packed[0])
            for kind, given, value in zip(kinds, signature.args[0], values, strict=True):
                if kind != "a":
                    value = context.cast(builder, value, given, scalars[kind])
                    value = last = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(value, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(kinds))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, pointers)
            return builder.load(last)

        return types.int32(arguments), generate

    return call


gemm = _routine("blas", "dgemm", "cciiidaiaidai")
symm = _routine("blas", "dsymm", "cciidaiaidai")
syrk = _routine("blas", "dsyrk", "cciidaidai")
trmm = _routine("blas", "dtrmm", "cccciidaiai")
potrf = _routine("lapack", "dpotrf", "ciaii")
trtri = _routine("lapack", "dtrtri", "cciaii")
lauum = _routine("lapack", "dlauum", "ciaii")
