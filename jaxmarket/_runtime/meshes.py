"""Spreading work over devices, and running under a mesh that the user has set.

Under such a mesh an array's type says how it is spread, and a loop's carry must keep its type. The solvers' loops start
from constants, so they run on arrays whose types say nothing of the kind, and the results get their types back.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


def mesh_of(devices: Sequence[Any]) -> Mesh:
    if jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError("A mesh is set already, so leave `devices` out, and shard the market's arrays on that mesh.")
    return Mesh(np.asarray(devices), ("shards",))


def pad_rows(x: jax.Array, size: int) -> jax.Array:
    """Repeat the last row up to `size` rows."""
    return jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), mode="edge")


def on_devices(function: Callable[[Any], T], batch: Any, mesh: Mesh | None) -> T:
    """Call the function on each device, with an equal part of the batch.

    Without a `mesh`, the parts follow the batch's own sharding.
    """
    if mesh is not None:
        count, rows = len(jax.tree.leaves(batch)[0]), PartitionSpec(mesh.axis_names)
        padded = jax.tree.map(lambda x: pad_rows(x, math.ceil(count / mesh.size) * mesh.size), batch)
        results = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(padded)
        return jax.tree.map(lambda x: x[:count], results)
    spread = [each for x in jax.tree.leaves(batch) if (each := jax.typeof(x).sharding).spec and each.spec[0]]
    if not spread:
        return function(batch)
    rows, own = PartitionSpec(spread[0].spec[0]), spread[0].mesh
    batch = jax.sharding.reshard(batch, NamedSharding(own, rows))
    return jax.shard_map(function, mesh=own, in_specs=rows, out_specs=rows, check_vma=False)(batch)


def mesh_in_use(tree: Any) -> AbstractMesh:
    """Return the mesh that is set, or else an explicit one that the tree's arrays lie on. It may be empty."""
    own = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in own if mesh.explicit_axes), current) if current.empty else current


def device_count(tree: Any) -> int:
    """Count the devices that the tree's arrays are spread over. Within `shard_map`, each device has its own arrays."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    counts = (math.prod(n for axis, n in mesh.shape.items() if axis not in mesh.manual_axes) for mesh in meshes)
    return max(counts, default=1)


def with_auto_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)` so that it also works under `jax.set_mesh` with explicit axes, or in `shard_map`."""
    mesh = mesh_in_use(arguments)
    if not mesh.explicit_axes and not mesh.manual_axes:
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def call(arrays: Any) -> T:
        return function(*eqx.combine(arrays, rest))

    def on_each_device(arrays: Any) -> T:
        return _on_each_device(call, arrays)

    inner: Any = on_each_device if mesh.manual_axes else call
    if mesh.explicit_axes:
        inner = jax.sharding.auto_axes(inner, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        return inner(arrays)


def _on_each_device(function: Callable[[Any], T], arrays: Any) -> T:
    """Call a function within `shard_map`, and let its results vary over every axis that some argument varies over."""
    same = jnp.zeros((), bool)
    varying = functools.reduce(jnp.logical_or, (jnp.any(jnp.ravel(x)[:0]) for x in jax.tree.leaves(arrays)), same)
    if jax.typeof(varying) == jax.typeof(same):
        return function(arrays)
    # `where` spreads an argument that the devices share. Its transpose rightly sums over them, unlike `_retype`'s.
    plain = jax.tree.map(lambda x: _retype.bind(jnp.where(varying, x, x), varying, same), arrays)
    return jax.tree.map(lambda x: _retype.bind(x, same, varying), function(plain))


def _retyped(x: Any, old: Any, new: Any) -> Any:
    """Return the type of `_retype`'s result. A constant that leaves a loop may have no mesh, and is given one."""
    sharding = new.sharding if x.sharding.mesh.empty else x.sharding
    return new.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=sharding)


# The identity, from arrays that vary over the mesh as its second operand does to those that vary as its third.
_retype = Primitive("jaxmarket_retype")
_retype.def_impl(lambda x, old, new: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, old, new: [x])
ad.defjvp(_retype, lambda tangent, x, old, new: _retype.bind(tangent, old, new), None, None)
ad.primitive_transposes[_retype] = lambda cotangent, x, old, new: (
    _retype.bind(ad.instantiate_zeros(cotangent), new, old),
    None,
    None,
)
batching.primitive_batchers[_retype] = lambda operands, axes: (_retype.bind(*operands), axes[0])
