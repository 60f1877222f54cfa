"""Give a function a hand-written gradient, and still let `jax.jvp` and second derivatives work.

`jax.custom_vjp` rules out forward mode, and JAX cannot differentiate a C++ kernel that a gradient calls. So
the functions here are `jax.custom_jvp`s whose tangent is one linear primitive. Reverse mode transposes that
primitive, which runs the hand-written gradient. Only forward mode evaluates it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

Arrays = Sequence[Array]


def bilinear(
    function: Callable[[Array, Array], Array], backward: Callable[[Array, Array, Array], Arrays]
) -> Callable[[Array, Array], Array]:
    """Make a function that is linear in each of two arrays, such as a convolution, differentiable.

    Args:
        function: Maps (a, b) to y.
        backward: Maps (a, b, d_y) to (d_a, d_b). It must itself be differentiable.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(inputs: Arrays, tangents: Sequence[Any]) -> tuple[Array, Array]:
        varying = _varying(tangents)

        def apply(fixed: Arrays, linear: Arrays) -> Arrays:
            terms = [wrapped(*_replace(fixed, [i], [d])) for i, d in zip(varying, linear, strict=True)]
            return [functools.reduce(jnp.add, terms)]

        def transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
            gradients = backward(fixed[0], fixed[1], d_outputs[0])
            return [gradients[i] for i in varying]

        y = wrapped(*inputs)
        (tangent,) = _linear_call(apply, transpose, inputs, [tangents[i] for i in varying], like=[y])
        return y, tangent

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def with_gradient(
    forward: Callable[..., tuple[Arrays, Arrays]],
    backward: Callable[[Arrays, Arrays, Arrays], Arrays],
    reference: Callable[..., Arrays],
) -> Callable[..., Arrays]:
    """Join a fast function, its fast gradient, and a plain definition that gives all other derivatives.

    Args:
        forward: Maps the inputs to a list of outputs, and a list of arrays that it saves for `backward`.
        backward: Maps (inputs, saved, d_outputs) to the gradients of the floating-point inputs, which must
            come before any integer ones.
        reference: Maps the inputs to the same outputs, in operations that JAX can differentiate.

    Returns:
        A function from the inputs to the list of outputs.
    """

    @jax.custom_jvp
    def run_forward(*inputs: Array) -> tuple[Arrays, Arrays]:
        outputs, saved = forward(*inputs)
        return list(outputs), list(saved)

    def forward_jvp(inputs: Arrays, tangents: Sequence[Any]) -> tuple[Any, Any]:
        varying = _varying(tangents)
        n_inputs = len(inputs)

        def of_varying(fixed: Arrays) -> tuple[Callable[..., Arrays], Arrays]:
            def function(*arrays: Array) -> Arrays:
                return list(reference(*_replace(fixed[:n_inputs], varying, arrays)))

            return function, [fixed[i] for i in varying]

        def apply(fixed: Arrays, linear: Arrays) -> Arrays:
            function, primals = of_varying(fixed)
            return jax.jvp(function, primals, list(linear))[1]

        def plain_transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
            function, primals = of_varying(fixed)
            return list(jax.vjp(function, *primals)[1](d_outputs))

        @jax.custom_jvp
        def transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
            gradients = backward(fixed[:n_inputs], fixed[n_inputs:], d_outputs)
            return [gradients[i] for i in varying]

        transpose.defjvp(functools.partial(jax.jvp, plain_transpose))

        outputs, saved = run_forward(*inputs)
        linear = [tangents[i] for i in varying]
        d_outputs = _linear_call(apply, transpose, [*inputs, *saved], linear, like=outputs)
        # The saved arrays need no tangents, since higher derivatives start again from the inputs.
        return (outputs, saved), (d_outputs, zero_from_primal(saved, symbolic_zeros=True))

    run_forward.defjvp(forward_jvp, symbolic_zeros=True)
    return lambda *inputs: run_forward(*inputs)[0]


def _varying(tangents: Sequence[Any]) -> list[int]:
    """Return the positions of the tangents that are not known to be zero."""
    return [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]


def _replace(arrays: Arrays, positions: Sequence[int], replacements: Arrays) -> list[Array]:
    by_position = dict(zip(positions, replacements, strict=True))
    return [by_position.get(position, array) for position, array in enumerate(arrays)]


# The linear primitive. `jax.custom_derivatives.linear_call` is similar, but it cannot be vmapped.

_LinearMap = Callable[[Arrays, Arrays], Arrays]
_linear_p = Primitive("jeeg_linear")
_linear_p.multiple_results = True


def _linear_call(
    apply: _LinearMap, transpose: _LinearMap, fixed: Arrays, linear: Arrays, like: Arrays
) -> list[Array]:
    """Return `apply(fixed, linear)`, which has the types of `like`. `transpose(fixed, ...)` transposes it."""
    if not linear:
        return zero_from_primal(list(like), symbolic_zeros=True)
    types = tuple(jax.typeof(array) for array in like)
    return _linear_p.bind(*fixed, *linear, apply=apply, transpose=transpose, n_fixed=len(fixed), types=types)


def _evaluate(*operands: Array, apply: _LinearMap, n_fixed: int, **_: Any) -> list[Array]:
    return list(apply(operands[:n_fixed], operands[n_fixed:]))


def _jvp(primals: Arrays, tangents: Sequence[Any], **params: Any) -> tuple[Arrays, Arrays]:
    instantiated = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(functools.partial(_evaluate, **params), list(primals), instantiated)


def _transpose(
    d_outputs: Sequence[Any], *operands: Any, transpose: _LinearMap, n_fixed: int, **_: Any
) -> list[Array | None]:
    fixed = [jnp.asarray(x) for x in operands[:n_fixed]]
    gradients = transpose(fixed, [jnp.asarray(ad.instantiate_zeros(d)) for d in d_outputs])
    pairs = zip(operands[n_fixed:], gradients, strict=True)
    return [None] * n_fixed + [gradient if ad.is_undefined_primal(x) else None for x, gradient in pairs]


def _batch(
    operands: Arrays,
    axes: Sequence[int | None],
    *,
    apply: _LinearMap,
    transpose: _LinearMap,
    n_fixed: int,
    types: Sequence[Any],
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    fixed_axes = list(axes[:n_fixed])
    linear_axes = list(axes[n_fixed:])

    def batched_apply(fixed: Arrays, linear: Arrays) -> Arrays:
        return jax.vmap(apply, (fixed_axes, linear_axes))(list(fixed), list(linear))

    def batched_transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
        gradients = jax.vmap(transpose, (fixed_axes, 0))(list(fixed), list(d_outputs))
        pairs = zip(gradients, linear_axes, strict=True)
        return [d.sum(0) if axis is None else jnp.moveaxis(d, 0, axis) for d, axis in pairs]

    batched_types = tuple(unmapped_aval(size, 0, aval) for aval in types)
    outputs = _linear_p.bind(
        *operands, apply=batched_apply, transpose=batched_transpose, n_fixed=n_fixed, types=batched_types
    )
    return outputs, [0] * len(outputs)


_linear_p.def_impl(_evaluate)
_linear_p.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
