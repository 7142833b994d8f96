"""A trained model as a file: an .npz archive with each array under its path, such as `network.layers.0.weight`."""

import io
import json
import zipfile
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_RECIPE = ".model"  # The model's name and arguments, as JSON. No path begins with a dot.


def file_of(run: int) -> str:
    return f"models/{run}.npz"


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _arrays_of(model: Any) -> dict[str, Any]:
    """Random keys are left out, since they are never trained and NumPy has no type for them."""
    arrays = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_array))
    return {_name(path): x for path, x in arrays if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)}


def packed(model: Any, recipe: dict[str, Any]) -> bytes:
    """Return the contents of a model's file. `recipe` has its `name`, `arguments` and `seed`."""
    contents, arrays = io.BytesIO(), {name: np.asarray(x) for name, x in _arrays_of(model).items()}
    everything: Any = arrays | {_RECIPE: np.array(json.dumps(recipe))}
    with zipfile.ZipFile(contents, "w") as archive:
        for name, x in everything.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, x, allow_pickle=False)
    return contents.getvalue()


def unpacked(contents: bytes) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the recipe in a model's file."""
    with np.load(io.BytesIO(contents), allow_pickle=False) as stored:
        arrays = dict(stored)
    return arrays, json.loads(str(arrays.pop(_RECIPE)))


def rebuilt(recipe: dict[str, Any]) -> Any:
    """Make the untrained model again, from the code that is registered under its name."""
    from .._build.lessons import WEIGHTS, key_of, untrained  # Here, since merely loading a run needs no readers.
    from .._config.registry import own, unknown
    from .._config.train_schema import BUILT_IN_MODELS

    if (model := own("model", recipe["name"]) or BUILT_IN_MODELS.get(recipe["name"])) is None:
        raise ValueError(f"To rebuild this model, {unknown('model', recipe['name'], BUILT_IN_MODELS)}; or pass `like`.")
    return untrained(model, recipe["arguments"], key_of(recipe["seed"], WEIGHTS))


def with_arrays(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Put the stored arrays in a model of the same structure."""
    shapes, stored = ({name: x.shape for name, x in each.items()} for each in (_arrays_of(like), arrays))
    if differing := sorted(name for name in shapes | stored if shapes.get(name) != stored.get(name)):
        name = differing[0]
        raise ValueError(
            f"The stored model has {stored.get(name, 'nothing')} for {name}, where this one has "
            f"{shapes.get(name, 'nothing')}. Use the code and the arguments with which it was trained."
        )
    return jax.tree.map_with_path(
        lambda path, x: jnp.asarray(arrays[_name(path)]) if _name(path) in arrays else x, like
    )
