"""The defaults of a GPU and of a TPU, run on a CPU beside its own."""

from operator import itemgetter

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkern as jk
from benchmarks import device
from benchmarks._counting import sequential_iterations
from jaxkern._runtime.platforms import traced_for
from jaxkern._solve import choose

pytestmark = pytest.mark.backends
K, L = jk.kernels, jk.losses
KERNEL = K.Gaussian(1.5)
LAMS = np.array([1e-4, 1e-3, 1e-2])


def sample(n, columns=()):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 3))
    return x, (np.sin(x[:, 0] + x[:, 1]) + 0.2 * rng.standard_t(3, (*columns, n))).T


def on_both(fn, platform="gpu", memory=None):
    with traced_for(platform, memory):
        found = fn()
    return found, fn()


def test_the_counter_counts_nested_loops_and_lanes_once():
    def inner(k):
        return jax.lax.while_loop(lambda i: i < k, lambda i: i + 1, 0)

    count, _ = sequential_iterations(
        lambda a: jax.lax.map(jax.vmap(inner), a), np.eye(2, dtype=int) * 5
    )
    assert count == 2 + 2 * 5


def test_a_support_vector_machine_takes_few_sequential_steps():
    x, y = sample(900)

    def fit(x, y):
        return jk.fit(KERNEL, x, y, L.EpsilonInsensitive(0.1), 1e-4, intercept=True, throw=False)

    (few, model), (many, expected) = on_both(lambda: sequential_iterations(fit, x, y))
    assert model.converged and few < 500 and many > 2000
    assert_allclose(model(x[:50] + 0.1), expected(x[:50] + 0.1), atol=1e-4)


@pytest.mark.parametrize(
    ("n", "loss", "memory"),
    [
        (40, L.Square(), None),
        (40, L.Huber([0.1, 1.0]), 1e6),
        (40, L.Pinball(0.3), None),
        (800, L.Pinball(0.3), None),
    ],
)
def test_cells_and_folds_side_by_side(n, loss, memory):
    x, y = sample(n)
    found, expected = on_both(
        lambda: jk.cross_validate(KERNEL(x), y, loss, LAMS, folds=2, intercept=True),
        memory=memory,
    )
    assert_allclose(found.scores, expected.scores, rtol=1e-4)


@pytest.mark.parametrize("loss", [L.Square(), L.Huber(0.3), L.Pinball(0.3)], ids=repr)
def test_each_lane_pays_only_for_the_form_that_suits_it(loss, monkeypatch):
    monkeypatch.setattr(choose, "_DIRECT_ROWS", [(100, 100, 100)] * 2)
    x, y = sample(401)
    lams = np.array([1e-9, 1.0, 1e-8, 0.3, 1e-9])

    def size(lam, lengthscale):
        gram = K.Laplace(lengthscale).make_gram(x)
        found = jk.solve(gram, y, loss, lam, intercept=True, throw=False)
        return (found.fitted**2).mean(), found

    def grid(lams):
        of_lams = jax.vmap(jax.value_and_grad(size, 1, has_aux=True), (0, None))
        return jax.vmap(of_lams, (None, 0))(lams, np.array([1.0, 2.0]))

    (steps, found), (_, expected) = on_both(lambda: sequential_iterations(grid, lams), memory=1e9)
    ((sizes, solutions), slopes), ((right, _), right_slopes) = found, expected
    assert solutions.converged.all()
    assert_allclose(sizes, right, rtol=1e-6)
    assert_allclose(slopes, right_slopes, rtol=1e-3, atol=1e-8)
    methods = [jax.tree.map(itemgetter((0, k)), solutions).method for k in range(5)]
    assert ["Cholesky" in method for method in methods] == [True, False, True, False, True]
    with traced_for("gpu", 1e9):
        apart = sum(sequential_iterations(grid, lams[k : k + 1])[0] for k in (0, 1))
    assert steps < 1.5 * apart


def test_room_for_a_factor_does_not_part_the_lanes_that_need_none(monkeypatch):
    monkeypatch.setattr(choose, "_DIRECT_ROWS", [(100, 100, 100)] * 2)
    x, y = sample(1501)
    gram = KERNEL.make_gram(x)

    def steps(lanes):
        lams = np.full(lanes, 0.1)
        return sequential_iterations(lambda: jk.path(gram, y, L.Huber(0.3), lams, throw=False))[0]

    with traced_for("gpu", 60 * 8 * len(x) ** 2):
        assert steps(3) < 1.2 * steps(1)


def test_a_larger_search_takes_no_more_sequential_steps():
    x, y = sample(40)

    def search(copies):
        kernel = K.Gaussian(np.tile([0.7, 1.5], copies))
        return sequential_iterations(
            lambda: jk.search(kernel, x, y, L.Huber(0.3), np.tile(LAMS, copies), throw=False)
        )

    (few, found), (many, expected) = on_both(lambda: search(2))
    with traced_for("gpu"):
        assert few < 1.2 * search(1)[0] < many / 5
    assert_allclose(found.validation.scores, expected.validation.scores, rtol=1e-6)
    assert_allclose(found(x), expected(x), atol=1e-6)


@pytest.mark.parametrize("rule", ["sign", "coordinate", "gradient", optax.adam(0.01)])
@pytest.mark.parametrize("steps", [5, 300])
def test_unrolled_descents_stop_on_the_same_step(rule, steps):
    x, y = sample(40)
    options = dict(validation=(KERNEL(x[30:], x[:30]), y[30:]), max_steps=steps, path_every=3)
    found, expected = on_both(
        lambda: jk.flows.descend(KERNEL(x[:30]), y[:30], rule, patience=20, **options)
    )
    assert_array_equal(found.path_steps, expected.path_steps)
    assert found.steps == expected.steps
    assert_allclose(found.path, expected.path, atol=1e-9)


def test_selection_of_a_descent_takes_few_sequential_steps():
    x, y = sample(40)

    def select():
        return jk.flows.select(KERNEL, x, y, "coordinate", lengthscales=[1, 2, 3], throw=False)

    (few, found), (many, expected) = on_both(lambda: sequential_iterations(select))
    assert few < many / 100
    assert_array_equal(found.best_steps, expected.best_steps)
    assert_allclose(found.coef, expected.coef, atol=1e-9)


@pytest.mark.parametrize("loss", [L.Square(), L.Huber(0.3)], ids=repr)
@pytest.mark.parametrize("columns", [(), (6,)])
def test_a_tpu_diagonalises_no_large_gram(loss, columns, monkeypatch):
    x, y = sample(300, columns)
    kernel = K.Separable(KERNEL, K.Laplace(), np.arange(6.0)) if columns else KERNEL
    exact = jax.lax.linalg.eigh

    def validate():
        return jk.cross_validate(
            kernel.make_gram(x), y, loss, np.geomspace(1e-3, 1, 8), folds=2
        ).scores

    def small_only(matrix, **options):
        assert len(matrix) <= 256
        return exact(matrix, **options)

    expected = validate()
    monkeypatch.setattr(jax.lax.linalg, "eigh", small_only)
    with traced_for("tpu"):
        assert_allclose(validate(), expected, rtol=1e-5)


def test_the_report_over_lam(capsys, monkeypatch):
    monkeypatch.setattr(device, "SIZES", {"Ridge": (40, 4000)})
    device.main(["--lams", "--rows", "50"])
    printed = capsys.readouterr().out
    assert printed.count("| Ridge |") == printed.count("| Plain JAX |") == 2
    assert "refused" not in printed


def test_the_report_for_a_device(capsys, monkeypatch):
    assert device.main(["`leave", "--rows", "50"]) == 0
    assert capsys.readouterr().out.count("| ok |") == 2
    monkeypatch.setitem(device.LIMITS, "float32", (1e-12, 1e-12))
    assert device.main(["`leave", "--rows", "50"]) == 1
    assert capsys.readouterr().out.count("| WRONG |") == 1
