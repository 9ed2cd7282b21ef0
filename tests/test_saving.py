import dataclasses
import json
import os
import pickle
import random
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._saving.format import VERSION, classes
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem()
FORMATS = Path(__file__).parent / "formats"


@pytest.fixture(scope="module")
def model():
    return jk.fit(K.Gaussian(1.0), X, Y, L.Huber(0.3), 0.01)


@pytest.fixture
def file(model, tmp_path):
    jk.save(tmp_path / "model.jk", model)
    return tmp_path / "model.jk"


def test_round_trip(model, file):
    loaded = jk.load(file)
    assert eqx.tree_equal(loaded, model, typematch=True)
    np.testing.assert_array_equal(loaded(X), model(X))


@pytest.mark.parametrize("path", sorted(FORMATS.glob("version-*.jk")), ids=lambda path: path.name)
def test_every_format_version_still_opens(path, tmp_path):
    """Each file holds one of every kind of result and part, and what its models predicted."""
    saved = jk.load(path)
    for name, expected in saved["predictions"].items():
        result = saved["results"][name]
        predicted = result(saved["x"]) if callable(result) else result.predict(saved["gram"])
        np.testing.assert_allclose(predicted, expected, atol=1e-12, err_msg=name)
    jk.save(tmp_path / "again.jk", saved)
    assert eqx.tree_equal(jk.load(tmp_path / "again.jk"), saved)


def test_the_current_format_has_a_file():
    assert (FORMATS / f"version-{VERSION}.jk").is_file()


def test_the_table_lists_every_field():
    for _, cls, fields in classes():
        assert fields == [field.name for field in dataclasses.fields(cls)]


def test_a_solve_resumes_from_a_file(tmp_path):
    def run(init, steps):
        return jk.solve(
            GRAM,
            Y,
            L.Pinball(0.3),
            1e-3,
            solver=jk.solvers.InteriorPoint(),
            init=init,
            max_steps=steps,
            tol=1e-9,
            throw=False,
        )

    whole = run(None, 100)
    jk.save(tmp_path / "part.jk", run(None, 3))
    rest = run(jk.load(tmp_path / "part.jk"), 100)
    assert rest.converged and rest.steps == whole.steps - 3


def bump(x, z, scale):
    return jnp.exp(-scale * jnp.sum((x - z) ** 2))


def test_own_parts_are_named_and_never_imported(tmp_path):
    kernel = 2 * K.FromFunction(bump, 0.5)
    jk.save(tmp_path / "own.jk", kernel)
    with pytest.raises(ValueError, match=r"custom=\[bump\]"):
        jk.load(tmp_path / "own.jk")
    np.testing.assert_allclose(jk.load(tmp_path / "own.jk", custom=[bump])(X), 2 * GRAM)
    with pytest.raises(TypeError, match="Write the formula with `def`"):
        jk.save(tmp_path / "own.jk", K.FromFunction(lambda x, z: x @ z))


def test_a_float64_model_opens_whole_where_jax_has_no_float64(tmp_path):
    model = jk.fit(K.Gaussian(3.0), X, Y, L.Square(), 1e-10)
    expected, pickled = np.asarray(model(X + 0.1)), pickle.dumps(model)
    assert eqx.tree_equal(pickle.loads(pickled), model, typematch=True)
    jk.save(tmp_path / "a", model)
    with jax.enable_x64(False):
        whole, narrow = (jk.load(tmp_path / "a", narrow=narrow) for narrow in (False, True))
        assert whole.x.dtype == np.float64 and narrow.x.dtype == np.float32
        for each in whole, narrow, pickle.loads(pickled):
            np.testing.assert_allclose(jax.jit(lambda m: m(X + 0.1))(each), expected, rtol=1e-6)


def test_damaged_and_newer_files(file, model):
    content = file.read_bytes()
    middle = content.index(np.asarray(model.x).tobytes()) + 3
    for damaged in (b"", content[:-30], content[:middle] + b"?" + content[middle + 1 :]):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            jk.load(file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "jaxkern", "version": 99}))
    with pytest.raises(ValueError, match="newer format version 99"):
        jk.load(file)


def test_saving_is_atomic(file, model, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        jk.save(file, model.solution)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]


class Counted(eqx.Module):
    size: int = eqx.field(static=True)


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
def test_what_saves_loads_whole(tmp_path, float32):
    arrays = [
        np.array(["a", "bc"]),
        np.array(["a", None], object),
        np.array([2**40 + 5]),
        np.array([1.5], ">f4"),
        np.array(["2020-01-01"], "datetime64[D]"),
        np.array([3], "timedelta64[s]"),
        np.array([(1, 2.5)], "i2, f8"),
        jnp.array([1.5], jnp.bfloat16),
    ]
    moment = np.datetime64("2020-01-01", "ns")
    jk.save(tmp_path / "a", {0: arrays, moment: Counted(np.int64(3))})
    loaded = jk.load(tmp_path / "a", custom=[Counted])
    for ours, theirs in zip(loaded[0], arrays, strict=True):
        assert ours.tolist() == theirs.tolist() and ours.dtype.name == theirs.dtype.name
    assert hash(loaded[moment].size) == 3
    records = [np.zeros(1, kind) for kind in ("f4," * 900, [("a", jnp.bfloat16)], [("a", object)])]
    others = np.ma.masked_equal([1, 2], 1), jax.random.key(0), random.Random(0).gauss, {1}
    for refused in *records, *others:
        with pytest.raises(TypeError, match="Cannot save"):
            jk.save(tmp_path / "a", refused)


def test_functions_of_one_name_are_not_mixed_up(tmp_path):
    def times(factor):
        def scaled(x):
            return factor * x

        return scaled

    one, two = times(1), times(2)
    with pytest.raises(TypeError, match="two different objects"):
        jk.save(tmp_path / "a", [one, two])
    jk.save(tmp_path / "a", [one, one])
    assert jk.load(tmp_path / "a", custom=[one, one]) == [one, one]
    with pytest.raises(ValueError, match="several objects"):
        jk.load(tmp_path / "a", custom=[one, two])


def test_any_damaged_byte_is_harmless_or_refused(tmp_path):
    jk.save(tmp_path / "a", np.arange(3.0))
    content = (tmp_path / "a").read_bytes()
    for i, byte in enumerate(content):
        (tmp_path / "a").write_bytes(content[:i] + bytes([byte ^ 0x7F]) + content[i + 1 :])
        try:
            assert jk.load(tmp_path / "a").tolist() == [0, 1, 2]
        except ValueError as error:
            assert "damaged" in str(error)


def test_a_claimed_size_is_not_allocated(file):
    with zipfile.ZipFile(file, "w") as archive:
        description = {"format": "jaxkern", "version": 1, "model": {"array": 0}}
        archive.writestr("model.json", json.dumps(description))
        with archive.open("0.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged"):
        jk.load(file)


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_overwriting_keeps_permissions_and_links(file):
    file.chmod(0o640)
    link = file.with_name("link")
    link.symlink_to(file)
    jk.save(link, "new")
    assert link.is_symlink() and jk.load(file) == "new" and file.stat().st_mode & 0o777 == 0o640


def test_a_kernel_on_a_stock_network(tmp_path):
    kernel = K.OnFeatures(K.Gaussian(), eqx.nn.MLP(2, 2, 3, 1, jnp.tanh, key=jax.random.key(0)))
    jk.save(tmp_path / "a", kernel)
    loaded = jk.load(tmp_path / "a", custom=[eqx.nn.MLP, eqx.nn.Linear, jnp.tanh])
    np.testing.assert_allclose(loaded(X), kernel(X))
    jk.save(tmp_path / "a", loaded)
