"""Operators and kernels: what a stencil reads, and the Gram that comes of it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._observations.gram import Functionals
from jaxkern._observations.stencil import stencil_of
from tests.observations import reference
from tests.observations.reference import BEND, SLOPE

K, L = jk.kernels, jk.losses
RNG = np.random.default_rng(0)
X = RNG.uniform(size=(5, 3))


def laplacian(h):
    return lambda p: jnp.trace(jax.hessian(h)(p))


def mean_and_flux(h):
    def at(p):
        along = jnp.mean(jax.lax.map(lambda t: h(t * p), jnp.linspace(0, 1, 3)))
        return jnp.stack([along, jnp.sin(p[0]) * jax.grad(h)(p)[1] - 2 * h(p)])

    return at


def gram(kernel, x, *operators):
    stencils = tuple(stencil_of(each, jnp.asarray(x), (), None, None)[0] for each in operators)
    return Functionals(kernel, stencils, jnp.zeros(sum(np.prod(each.shape) for each in stencils)))


def by_nesting(kernel, x, a, b):
    def entry(p, z):
        inner = lambda p: jnp.ravel(b(lambda z: kernel.pair(p, z))(z))  # noqa: E731
        return jax.vmap(lambda u: jnp.ravel(a(lambda p: u @ inner(p))(p)), out_axes=1)(
            jnp.eye(inner(p).size)
        )

    found = jax.jit(jax.vmap(jax.vmap(entry, (None, 0), 1), (0, None)))(x, x)
    return found.reshape(np.prod(found.shape[:2]), -1)


def test_derivatives_are_hermite_polynomials():
    x = X[:, 0]
    expected = np.block([[reference.gram(x, i, x, j, 0.3) for j in range(3)] for i in range(3)])
    assert_allclose(
        jax.jit(Functionals.dense)(gram(K.Gaussian(0.3), x[:, None], None, SLOPE, BEND)),
        expected,
        atol=1e-9,
    )


def descriptor(p):
    return jnp.concatenate([jnp.sin(p), p**2])


@pytest.mark.sweeps
def test_the_structure_of_a_descriptor_changes_nothing():
    group = list(itertools.permutations(range(3)))
    kernel = 2 * K.Invariant(K.OnFeatures(K.Matern52(1.5), descriptor), group)
    operators = mean_and_flux, jax.grad
    ours = gram(kernel, X, *operators)
    expected = np.block([[by_nesting(kernel, X, a, b) for b in operators] for a in operators])
    v, some = RNG.normal(size=(25, 2)), jnp.array([24, 3, 10])
    found = jax.jit(lambda g: (g.dense(), g.matmul(v), g.rows(some), g.submatrix(some)))(ours)
    for a, b in zip(
        found, (expected, expected @ v, expected[some], expected[some][:, some]), strict=True
    ):
        assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize("lengthscale", [1.0, [1.0, 2, 3]])
def test_an_invariant_kernel_is_the_mean_over_both_arguments(lengthscale):
    group, kernel = np.array([[0, 1, 2], [1, 0, 2]]), K.Gaussian(lengthscale)
    expected = np.mean([kernel(X[:, g], X[:, h]) for g in group for h in group], 0)
    for given in group, np.eye(3)[group]:
        assert_allclose(K.Invariant(kernel, given)(X), expected, atol=1e-12)


def test_matern_derivatives_do_not_cancel_where_points_nearly_coincide():
    found = jax.jit(Functionals.dense)(gram(K.Matern52(), [[0.0], [1e-9]], BEND))
    assert_allclose(found, 25, rtol=1e-7)


@pytest.mark.sweeps
@pytest.mark.parametrize(
    "kernel, operator, words",
    [
        (K.Laplace(), SLOPE, "not smooth"),
        (K.Gaussian() + K.Matern32(), BEND, "not smooth"),
        (K.Gaussian(), lambda h: lambda p: h(p) + 1, "not linear"),
        (K.Gaussian(), lambda h: lambda p: h(p) * SLOPE(h)(p), "not linear"),
        (K.Gaussian(), lambda h: lambda p: jnp.abs(h(p)), "not linear"),
        (K.Gaussian(), lambda h: lambda p: h(h(p)), "not linear"),
    ],
)
def test_refusals(kernel, operator, words):
    with pytest.raises(jk.SolveError, match=words):
        jk.fit_observations(kernel, [jk.Observations(X[:, 0], X[:, 1], operator=operator)], 0.1)


@pytest.mark.sweeps
@pytest.mark.parametrize("kind", [K.CurlFree, K.DivergenceFree])
def test_vector_fields_keep_their_law(kind):
    model = jk.fit(kind(K.Gaussian()), X, RNG.normal(size=X.shape), L.Square(), 1e-3)
    jacobians = model(X + 0.1, jax.jacfwd)
    broken = jacobians - jacobians.mT if kind is K.CurlFree else np.einsum("ijj", jacobians)
    assert np.abs(broken).max() < 1e-10 < 0.1 < np.abs(jacobians).max()
    assert_allclose(
        np.einsum("iajb,jb->ia", model.kernel(X), model.solution.coef.reshape(5, 3)), model(X)
    )


@pytest.mark.sweeps
def test_a_coefficient_that_an_operator_closes_over_is_differentiated(float32):
    x = np.linspace(0, 1, 30)

    def middle(a):  # Of the solution of −a · u″ = 1 that is zero at both ends: 1 / (8a).
        equation = jk.Observations(
            x, np.ones(30), operator=lambda h: lambda p: -a * laplacian(h)(p)
        )
        return jk.fit_observations(K.Gaussian(), [equation, jk.Constraint([0, 1], equal=0)], 1e-10)(
            [0.5]
        )[0]

    for transform in jax.jit, lambda fn: fn:
        assert_allclose(transform(jax.value_and_grad(middle))(2.0), [1 / 16, -1 / 32], rtol=1e-4)


def overlap(a, b):
    return jnp.sum(a["tokens"][:, None] == b["tokens"]) * jnp.exp(-((a["at"] - b["at"]) ** 2))


def test_points_may_be_pytrees_with_their_integers(float32, tmp_path):
    tokens, at = 2**60 * np.array([1, -1, 1]) + RNG.integers(0, 3, (5, 3)), X[:, 0]
    matrix = np.sum(tokens[:, None, :, None] == tokens[:, None], (2, 3)) * np.exp(
        -((at[:, None] - at) ** 2)
    )
    x = {"tokens": tokens, "at": at}
    jk.save(tmp_path / "model.jk", jk.fit(K.FromFunction(overlap), x, X[:, 1], L.Square(), 0.2))
    model = jk.load(tmp_path / "model.jk", custom=[overlap])
    assert_allclose(model(x), matrix @ np.linalg.solve(matrix + np.eye(5), X[:, 1]), atol=1e-6)
    with pytest.raises(ValueError, match="must be shaped"):
        model({"at": at})
