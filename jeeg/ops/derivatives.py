"""Give a function a hand-written gradient, and still let `jax.jvp` and second derivatives work.

JAX's own tools fall short for a C++ kernel. `jax.custom_vjp` rules out forward mode, a `jax.custom_jvp` loses
its rule when a loop is differentiated twice, and `linear_call` cannot be vmapped. Hence two primitives:

- `jeeg_call` runs a function, and keeps its rule for `jax.jvp` through every transformation.
- `jeeg_linear` gives that rule's tangents. Reverse mode transposes it, which runs the hand-written gradient.
  Only forward mode evaluates it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Arrays = Sequence[Array]
# Maps inputs and their tangents to outputs and theirs. A tangent that is known to be zero is None.
_JvpRule = Callable[[Arrays, Sequence[Any]], tuple[Arrays, Sequence[Any]]]
# Maps arrays that are held fixed, and arrays in which it is linear, to a list of arrays.
_LinearMap = Callable[[Arrays, Arrays], Arrays]


def bilinear(
    function: Callable[[Array, Array], Array], backward: Callable[[Array, Array, Array], Arrays]
) -> Callable[[Array, Array], Array]:
    """Make a function that is linear in each of two arrays, such as a convolution, differentiable.

    Args:
        function: Maps (a, b) to y.
        backward: Maps (a, b, d_y) to (d_a, d_b). It must itself be differentiable.
    """

    def wrapped(*inputs: Array) -> Array:
        (y,) = _call(lambda a, b: [function(a, b)], jvp, inputs)
        return y

    def jvp(inputs: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        varying = _varying(tangents)

        def apply(fixed: Arrays, linear: Arrays) -> Arrays:
            terms = [wrapped(*_replace(fixed, [i], [d])) for i, d in zip(varying, linear, strict=True)]
            return [functools.reduce(jnp.add, terms)]

        def transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
            gradients = backward(fixed[0], fixed[1], d_outputs[0])
            return [gradients[i] for i in varying]

        outputs = [wrapped(*inputs)]
        return outputs, _linear_call(apply, transpose, inputs, [tangents[i] for i in varying], like=outputs)

    return wrapped


def with_gradient(
    forward: Callable[..., tuple[Arrays, Arrays]],
    backward: Callable[[Arrays, Arrays, Arrays], Arrays],
    reference: Callable[..., Arrays],
) -> Callable[..., Arrays]:
    """Join a fast function, its fast gradient, and a plain definition that gives all other derivatives.

    None of the three may close over a traced array.

    Args:
        forward: Maps the inputs to a list of outputs, and a list of arrays that it saves for `backward`.
        backward: Maps (inputs, saved, d_outputs) to a gradient for each input. Those of integer and boolean
            inputs are not read, and may be left off the end.
        reference: Maps the inputs to the same outputs, in operations that JAX can differentiate.

    Returns:
        A function from the inputs to the list of outputs.
    """

    def wrapped(*inputs: Array) -> Arrays:
        n_outputs = 0  # where the saved arrays start; known once `_call` has traced `forward`

        def outputs_and_saved(*inputs: Array) -> Arrays:
            nonlocal n_outputs
            outputs, saved = forward(*inputs)
            n_outputs = len(outputs)
            return [*outputs, *saved]

        def jvp(inputs: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Sequence[Any]]:
            results = _call(outputs_and_saved, jvp, inputs)
            outputs, saved = results[:n_outputs], results[n_outputs:]
            varying = _varying(tangents)
            maps = _linear_maps(backward, reference, len(inputs), varying)
            d_outputs = _linear_call(*maps, [*inputs, *saved], [tangents[i] for i in varying], like=outputs)
            # The saved arrays need no tangents, since higher derivatives start again from the inputs.
            return results, [*d_outputs, *(None for _ in saved)]

        results = _call(outputs_and_saved, jvp, inputs)
        return results[:n_outputs]

    return wrapped


def with_derivatives_of(
    differentiated: Callable[..., Arrays], function: Callable[..., Arrays]
) -> Callable[..., Arrays]:
    """Return `function`, except that under differentiation `differentiated` runs in its place."""
    return lambda *inputs: _call(function, functools.partial(_jvp_of, differentiated), inputs)


def only_if(is_needed: Array, function: Callable[..., Arrays], *inputs: Array) -> Arrays:
    """Return `function(*inputs)` if `is_needed`, and otherwise zeros at almost no cost.

    A bare `lax.cond` would run both branches under `vmap`, and fill the unused one's residuals with zeros.
    """

    def conditional(branch: Callable[..., Arrays]) -> Callable[..., Arrays]:
        def run(is_needed: Array, *arrays: Array) -> Arrays:
            shapes = jax.eval_shape(branch, *arrays)
            return lax.cond(is_needed, branch, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *arrays)

        return run

    def gradients(*arrays: Array) -> Arrays:
        return jax.vjp(function, *arrays[: len(inputs)])[1](list(arrays[len(inputs) :]))

    def forward(*arrays: Array) -> tuple[Arrays, Arrays]:
        return jax.custom_batching.sequential_vmap(conditional(function))(*arrays), []

    def backward(arrays: Arrays, _: Arrays, d_outputs: Arrays) -> Arrays:
        d_inputs = jax.custom_batching.sequential_vmap(conditional(gradients))(*arrays, *d_outputs)
        return [arrays[0], *d_inputs]  # the first, for the boolean, is not read

    return with_gradient(forward, backward, conditional(function))(is_needed, *inputs)


def _linear_maps(
    backward: Callable[..., Arrays], reference: Callable[..., Arrays], n_inputs: int, varying: Sequence[int]
) -> tuple[_LinearMap, _LinearMap]:
    """Return the derivative for the `varying` inputs, and its transpose, at fixed (*inputs, *saved)."""

    def restricted(fixed: Arrays) -> tuple[Callable[..., Arrays], Arrays]:
        def function(*arrays: Array) -> Arrays:
            return list(reference(*_replace(fixed[:n_inputs], varying, arrays)))

        return function, [fixed[i] for i in varying]

    def apply(fixed: Arrays, linear: Arrays) -> Arrays:
        function, primals = restricted(fixed)
        return jax.jvp(function, primals, list(linear))[1]

    def transpose(fixed: Arrays, d_outputs: Arrays) -> Arrays:
        n_fixed = len(fixed)

        def fast(*arrays: Array) -> Arrays:
            gradients = backward(arrays[:n_inputs], arrays[n_inputs:n_fixed], arrays[n_fixed:])
            return [gradients[i] for i in varying]

        def plain(*arrays: Array) -> Arrays:
            function, primals = restricted(arrays)
            return list(jax.vjp(function, *primals)[1](list(arrays[n_fixed:])))

        return _call(fast, functools.partial(_jvp_of, plain), [*fixed, *d_outputs])

    return apply, transpose


def _varying(tangents: Sequence[Any]) -> list[int]:
    return [index for index, tangent in enumerate(tangents) if tangent is not None]


def _replace(arrays: Arrays, positions: Sequence[int], replacements: Arrays) -> list[Array]:
    by_position = dict(zip(positions, replacements, strict=True))
    return [by_position.get(position, array) for position, array in enumerate(arrays)]


def _jvp_of(
    function: Callable[..., Arrays], inputs: Arrays, tangents: Sequence[Any]
) -> tuple[Arrays, Arrays]:
    """The `_JvpRule` that JAX derives for a function."""
    varying = _varying(tangents)
    primals, directions = [inputs[i] for i in varying], [tangents[i] for i in varying]
    return jax.jvp(lambda *arrays: function(*_replace(inputs, varying, arrays)), primals, directions)


def _zeros_as_none(tangents: Sequence[Any]) -> list[Any]:
    return [None if type(d) is ad.Zero or jax.typeof(d).dtype == jax.dtypes.float0 else d for d in tangents]


# jeeg_call

_call_p = core.Primitive("jeeg_call")
_call_p.multiple_results = True


def _call(function: Callable[..., Arrays], jvp: _JvpRule, inputs: Arrays) -> list[Array]:
    return _call_p.bind(*inputs, jaxpr=jax.make_jaxpr(function)(*inputs), jvp=jvp)


def _evaluate_call(*inputs: Array, jaxpr: core.ClosedJaxpr, jvp: _JvpRule) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*inputs)


def _call_jvp(inputs: Arrays, tangents: Sequence[Any], *, jaxpr: core.ClosedJaxpr, jvp: _JvpRule) -> Any:
    tangents = _zeros_as_none(tangents)
    if _varying(tangents):
        outputs, d_outputs = jvp(list(inputs), tangents)
    else:
        outputs = _call_p.bind(*inputs, jaxpr=jaxpr, jvp=jvp)
        d_outputs = [None] * len(outputs)
    pairs = zip(jaxpr.out_avals, d_outputs, strict=True)
    return outputs, [ad.Zero(aval.to_tangent_aval()) if d is None else d for aval, d in pairs]


def _batch_call(inputs: Arrays, axes: Sequence[int | None], *, jaxpr: core.ClosedJaxpr, jvp: _JvpRule) -> Any:
    batched_jvp = jax.vmap(jvp, (list(axes), list(axes)))
    outputs = _call(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)), batched_jvp, inputs)
    return outputs, [0] * len(outputs)


_call_p.def_impl(_evaluate_call)
_call_p.def_abstract_eval(lambda *_, jaxpr, jvp: jaxpr.out_avals)
mlir.register_lowering(_call_p, mlir.lower_fun(_evaluate_call, multiple_results=True))
ad.primitive_jvps[_call_p] = _call_jvp
batching.primitive_batchers[_call_p] = _batch_call


# jeeg_linear

_linear_p = core.Primitive("jeeg_linear")
_linear_p.multiple_results = True


def _linear_call(
    apply: _LinearMap, transpose: _LinearMap, fixed: Arrays, linear: Arrays, like: Arrays
) -> list[Array]:
    """Return `apply(fixed, linear)`, which has the types of `like`. `transpose(fixed, ...)` transposes it."""
    types = tuple(jax.typeof(array) for array in like)
    return _linear_p.bind(*fixed, *linear, apply=apply, transpose=transpose, n_fixed=len(fixed), types=types)


def _evaluate_linear(*operands: Array, apply: _LinearMap, n_fixed: int, **_: Any) -> list[Array]:
    return list(apply(operands[:n_fixed], operands[n_fixed:]))


def _linear_jvp(operands: Arrays, tangents: Sequence[Any], **params: Any) -> tuple[Arrays, Arrays]:
    return _jvp_of(functools.partial(_evaluate_linear, **params), operands, _zeros_as_none(tangents))


def _transpose_linear(
    d_outputs: Sequence[Any], *operands: Any, transpose: _LinearMap, n_fixed: int, **_: Any
) -> list[Array | None]:
    fixed = [jnp.asarray(x) for x in operands[:n_fixed]]
    gradients = transpose(fixed, [jnp.asarray(ad.instantiate_zeros(d)) for d in d_outputs])
    pairs = zip(operands[n_fixed:], gradients, strict=True)
    return [
        *(None for _ in fixed),
        *(gradient if ad.is_undefined_primal(x) else None for x, gradient in pairs),
    ]


def _batch_linear(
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

    batched_types = tuple(core.unmapped_aval(size, 0, aval) for aval in types)
    outputs = _linear_p.bind(
        *operands, apply=batched_apply, transpose=batched_transpose, n_fixed=n_fixed, types=batched_types
    )
    return outputs, [0] * len(outputs)


_linear_p.def_impl(_evaluate_linear)
_linear_p.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate_linear, multiple_results=True))
ad.primitive_jvps[_linear_p] = _linear_jvp
ad.primitive_transposes[_linear_p] = _transpose_linear
batching.primitive_batchers[_linear_p] = _batch_linear
