"""SciPy's BLAS and LAPACK, callable from cached numba kernels.

Matrices are column-major pieces of flat arrays, given by their address. The routines are linked
by name: numba cannot cache a kernel that holds a function pointer.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from xspde.common.blas import integer_bits

# The characters by which Fortran's routines take their options.
LOWER = ord("L")
LEFT = ord("L")
RIGHT = ord("R")
PLAIN = ord("N")
TRANSPOSED = ord("T")

_INTEGER = types.Integer.from_bitwidth(integer_bits())
_SCALAR_TYPES = {"c": types.int8, "i": _INTEGER, "d": types.float64}

# numba calls an intrinsic with its arguments' types. It returns its signature, and a function
# that writes its machine code.
_Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]


@intrinsic
def at(typing_context: Context, array: types.Array, offset: types.Integer) -> _Intrinsic:
    """The address of `array[offset]` for a flat, contiguous array that the caller keeps alive."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        array_value, offset_value = values
        start = context.make_array(signature.args[0])(context, builder, array_value).data
        return builder.bitcast(builder.gep(start, [offset_value]), cgutils.voidptr_t)

    return types.voidptr(array, types.intp), generate


def _routine(library: str, name: str, kinds: str) -> Callable[[tuple[object, ...]], int]:
    """Bind a Fortran routine that takes (c)haracters, (i)ntegers, (d)oubles and (a)ddresses.

    The binding takes one tuple, and returns the last integer: LAPACK's `info`.
    """
    symbol = f"xspde_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        argument_types = signature.args[0]
        arguments = cgutils.unpack_tuple(builder, values[0])
        pointers = []
        for kind, argument_type, argument in zip(kinds, argument_types, arguments, strict=True):
            if kind == "a":
                pointer = argument
            else:
                # Fortran takes even scalars by address, so each is copied to the stack.
                scalar = context.cast(builder, argument, argument_type, _SCALAR_TYPES[kind])
                pointer = cgutils.alloca_once_value(builder, scalar)
                last_scalar = pointer
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(kinds))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, pointers)
        return builder.load(last_scalar)

    @intrinsic
    def call(typing_context: Context, arguments: types.BaseTuple) -> _Intrinsic:
        return _INTEGER(arguments), generate

    return call


gemv = _routine("blas", "dgemv", "ciidaiaidai")  # y = α A x + β y
gemm = _routine("blas", "dgemm", "cciiidaiaidai")  # C = α A B + β C
symm = _routine("blas", "dsymm", "cciidaiaidai")  # the same, for a symmetric A
syrk = _routine("blas", "dsyrk", "cciidaidai")  # C = α A Aᵀ + β C
trmm = _routine("blas", "dtrmm", "cccciidaiai")  # B = α B A or α A B, for a triangular A
trsm = _routine("blas", "dtrsm", "cccciidaiai")  # B = α B A⁻¹ or α A⁻¹ B, for a triangular A
potrf = _routine("lapack", "dpotrf", "ciaii")  # A becomes its Cholesky factor
trtri = _routine("lapack", "dtrtri", "cciaii")  # a triangle becomes its inverse
lauum = _routine("lapack", "dlauum", "ciaii")  # a lower triangle L becomes Lᵀ L
