"""One file for a fitted model: a zip of a JSON description and NumPy arrays, with no code.

docs/saving.md has the format.
"""

import contextlib
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxkern._results.exact import narrowed
from jaxkern._runtime.float64 import in_float64
from jaxkern._saving.format import VERSION, classes
from jaxkern._saving.nodes import Decoder, Encoder, Refusal, custom_name

_DESCRIPTION = "model.json"


def save(path: str | os.PathLike[str], model: Any) -> None:
    """Write a model, estimator or other result to one file, which is replaced whole or not at all.

    Classes and functions of your own are recorded by name, and `load` needs them as `custom`.

    Examples:
        >>> jk.save("kernel.jk", jk.kernels.Gaussian(0.5))
        >>> print(jk.load("kernel.jk"))
        Gaussian(lengthscale=0.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The order is `save(path, model)`; got {type(path).__name__} as `path`.")
    path = Path(os.path.realpath(path))
    encode = Encoder()
    description = {"format": "jaxkern", "version": VERSION, "model": encode(model)}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of `path` does not exist: {path.parent}")
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DESCRIPTION, json.dumps(description))
        for index, array in enumerate(encode.arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place and the permissions of `path` once it is complete."""
    old = path.stat() if path.exists() else None
    if old is not None and not (path.is_file() or path.is_dir()):
        raise OSError(f"`path` must be an ordinary file; got {path}.")
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(AttributeError, OSError):  # Not every user may.
                os.chown(partial, -1, old.st_gid)
                os.chown(partial, old.st_uid, -1)
            with contextlib.suppress(OSError):  # Some mounts refuse. It then stays private.
                os.chmod(partial, stat.S_IMODE(old.st_mode))
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    """Nothing is compressed, so the members cannot be larger than the file."""
    members = archive.infolist()
    plain = all(
        m.compress_type == zipfile.ZIP_STORED and m.file_size == m.compress_size for m in members
    )
    if not plain or sum(member.file_size for member in members) > size:
        raise zipfile.BadZipFile("the sizes of the members")


def _read_array(archive: zipfile.ZipFile, index: int) -> np.ndarray:
    npy = np.lib.format
    info = archive.getinfo(f"{index}.npy")
    with archive.open(info) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise zipfile.BadZipFile("the size of an array")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
        member.read()  # The checksum is tested at the end.
    return array


def load(path: str | os.PathLike[str], *, custom: Iterable[Any] = (), narrow: bool = False) -> Any:
    """Read what `save` wrote. Nothing that the file names is imported or run.

    Args:
        path: The file.
        custom: The classes and functions of your own that the model uses.
        narrow: Where JAX has no float64 enabled, give float64 arrays as JAX's float32, and not
            as NumPy's. A model predicts from all its digits either way.

    Examples:
        >>> jk.save("loss.jk", {"loss": jk.losses.Pinball(0.9)})
        >>> print(jk.load("loss.jk"))
        {'loss': Pinball(tau=0.9)}
    """
    known = {name: [cls] for name, cls, _ in classes()}
    for obj in {id(obj): obj for obj in custom}.values():
        known.setdefault(custom_name(obj), []).append(obj)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_sizes(archive, os.fstat(file.fileno()).st_size)
                description = json.loads(archive.read(_DESCRIPTION))
                version = description["version"]
                if description["format"] != "jaxkern" or version < 1:
                    raise KeyError("format")
                if version > VERSION:
                    raise Refusal(
                        f"The file has the newer format version {version}, and this jaxkern reads "
                        f"up to {VERSION}. Upgrade jaxkern."
                    )
                unread = set(range(len(archive.infolist())))

                def read(index: int) -> np.ndarray:
                    unread.remove(index)  # A sound file names each array once.
                    return _read_array(archive, index)

                found = Decoder(read, known, version)(description["model"])
        except Refusal as refusal:
            raise ValueError(f"Cannot load {path}. {refusal}") from None
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # Damage can reach any parser, and each has its own errors.
            raise ValueError(
                f"Cannot load {path}: it is truncated, damaged or not a jaxkern file."
            ) from error
    if narrow and not jax.enable_x64.value:
        found = in_float64(lambda: narrowed(found))
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_inexact_array(x) else x, found)
    return found
