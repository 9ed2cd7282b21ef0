"""What a release saved or pickled still opens, and computes what it did then."""

import importlib
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._observations.blocks import AnyBlock
from tests.formats import write
from tests.test_package import MODULES

FORMATS = Path(__file__).parent / "formats"
FILES = sorted(FORMATS.glob("release-*.*"))
ADDITIONS = sorted(FORMATS.glob("additions-*.jk"))  # Classes that no release file holds yet.
PICKLES = [path for path in FILES if path.suffix == ".pickle"]
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)


def read(path):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return jk.load(path, custom=[write.bump, write.quartic])


def modules_in(tree):
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(node, eqx.Module):
            yield type(node)
            yield from modules_in(vars(node))


def test_the_files_hold_every_public_class():
    modules = [importlib.import_module("jaxkern" + suffix) for suffix in MODULES]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = {c for c in public if inspect.isclass(c) and issubclass(c, eqx.Module)}
    pinned = {c for path in FILES + ADDITIONS for c in modules_in(read(path)["objects"])}
    # These state a problem, and last only as long as its solve.
    classes = {c for c in classes if not issubclass(c, jk.solvers.Problem | AnyBlock)}
    assert {c for c in classes - pinned if not inspect.isabstract(c)} == set()


def test_later_additions_compute_what_they_did():
    saved = read(FORMATS / "additions-2.jk")
    for each, expected in zip(saved["objects"]["called"], saved["computed"], strict=True):
        assert_allclose(getattr(each, "predict", each)(saved["x"]), expected, atol=1e-9)


def test_an_added_function_computes_what_it_did():
    function, conjugate = read(FORMATS / "additions-3.jk")["objects"]
    assert function(np.array([-1.5, 1.5])) == 4 and conjugate(np.array([2.0])) == 1


def test_added_formulas_and_pairs_compute_what_they_did():
    saved = read(FORMATS / "additions-4.jk")
    row = write.ROW
    values = [f(row) for f in saved["objects"]["functions"]]
    values += [loss(row, row[::-1]) for loss in saved["objects"]["formulas"]]
    assert_allclose(values, saved["computed"], rtol=1e-9)


@pytest.mark.sweeps
@each_file
def test_objects_compute_what_they_did(path, tmp_path):
    saved = read(path)
    for kind, expected in saved["computed"].items():
        for each, value in zip(saved["objects"][kind], expected, strict=True):
            assert_allclose(write.USES[kind](each), value, atol=1e-9, err_msg=repr(each))
    assert all(np.all(result.converged) for result in saved["objects"]["others"])
    jk.save(tmp_path / "again.jk", saved["objects"])
    again = jk.load(tmp_path / "again.jk", custom=[write.bump])
    assert list(modules_in(again)) == list(modules_in(saved["objects"]))
    for ours, theirs in zip(*map(jax.tree.leaves, (again, saved["objects"])), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("solver", write.UNFINISHED)
@pytest.mark.sweeps
def test_an_unfinished_solve_resumes(solver):
    whole = write.resumable(solver)
    for path in FILES:
        part = read(path)["objects"]["unfinished"][list(write.UNFINISHED).index(solver)]
        rest = write.resumable(solver, init=part)
        assert part.status == jk.Status.STEP_LIMIT and rest.converged
        assert rest.objective == pytest.approx(float(whole.objective), rel=1e-10)
        if solver == "InteriorPoint":  # Only its own state gives it a head start.
            assert rest.steps < whole.steps


def test_an_unfinished_hinge_resumes_where_it_stopped():
    """Its state has a column for each piece of the loss, in an order that depends on the label."""
    rest = write.hinge(init=jk.load(FORMATS / "hinge-7764e43.jk"))
    assert rest.converged and rest.steps <= write.hinge().steps - 3


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.name)
def test_pickled_estimators(path, float32):
    saved = read(path)
    assert {type(each).__name__ for each, _ in saved["estimators"]} == set(jk.sklearn.__all__)
    for estimator, expected in saved["estimators"]:
        predicted = estimator.predict(write.NEW)
        if expected.dtype.kind == "f":
            assert_allclose(predicted, expected, atol=1e-9, err_msg=repr(estimator))
        else:
            np.testing.assert_array_equal(predicted, expected)
    status, error = saved["failure"]
    assert status is jk.Status.STALLED and isinstance(error, jk.SolveError)


@pytest.mark.parametrize("suffix", ["jk", "pickle"])
def test_models_whose_unix_times_were_centred_for_float32(suffix, float32):
    saved, times = read(FORMATS / f"centred-e164eea.{suffix}"), 1.7e9 + np.arange(1.0, 72, 6)
    *models, curves = pickle.loads(pickle.dumps(saved["objects"]))
    values = [*(model(times) for model in models), curves([0.5], times)]
    for found, expected in zip(values, saved["computed"], strict=True):
        assert_allclose(found, expected, atol=1e-5)
    assert_allclose(jax.vmap(lambda m: m(times))(saved["batch"]), saved["of_batch"], atol=1e-5)


def test_a_moved_class_unpickles_before_the_library_is_imported():
    program = "import pickle; print(pickle.loads(b'cjaxkern._fit\\nModel\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "Model"


def test_added_parameters_by_row_open():
    (loss,) = read(FORMATS / "additions-6.jk")["objects"]
    assert_allclose(jk.solve(np.eye(2), [9, 9], loss, 0.5).fitted, [1, 2])


def test_added_kernels_compute_what_they_did():
    saved = read(FORMATS / "additions-7.jk")
    assert_allclose([kernel(np.eye(2)) for kernel in saved["objects"]], saved["computed"], 1e-6)


def test_added_diagnostics_and_bands_compute_what_they_did():
    saved = read(FORMATS / "additions-5.jk")
    found, bands, scaled = saved["objects"]
    values = (
        found.model(write.NEW) + found.std,
        bands(write.NEW)[1],
        scaled(write.ROW, scale=write.ROW)[1],
    )
    assert_allclose(values, saved["computed"], rtol=1e-9)


def test_an_added_model_of_observations_computes_what_it_did():
    saved = read(FORMATS / "additions-8.jk")
    for each, expected in zip(saved["objects"], saved["computed"], strict=True):
        assert_allclose(each(write.NEW), expected, atol=1e-9)


def test_added_families_and_penalties_compute_what_they_did():
    saved, row = read(FORMATS / "additions-9.jk"), write.ROW
    values = [loss(row, row) for loss in saved["objects"]["families"]]
    values += [np.sum(f(row)) for f in saved["objects"]["functions"]]
    assert_allclose(values, saved["computed"], rtol=1e-9)
