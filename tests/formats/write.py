"""Write the files that pin a release: `python tests/formats/write.py NAME`, with it installed.

NAME.jk holds every public class that can be saved. NAME.pickle holds them too, and each fitted
estimator. Beside each object is what it computed, which `tests/test_promises.py` asks for again.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxkern as jk
import jaxkern.sklearn as estimators

C, G, K, L, R, S = jk.convex, jk.grams, jk.kernels, jk.losses, jk.robust, jk.solvers
_rng = np.random.default_rng(0)
X, NEW = _rng.uniform(-1, 1, (12, 2)), _rng.uniform(-1, 1, (3, 2))
THETA, ROW = np.array([0, 0.4, 1]), np.array([0.2, 0.3, 0.5])
CURVES = np.sin(2 * X[:, :1] + THETA) + 0.1 * _rng.standard_t(2, (12, 3))
Y, CLASSES = CURVES[:, 0], np.eye(3)[np.arange(12) % 3]
GRAM = np.exp(-((X[:, None] - X) ** 2).sum(-1))
UNFINISHED = {  # The loss, and the regularizer.
    "Newton": (L.Huber, 0.05, None),
    "InteriorPoint": (L.EpsilonInsensitive, 0.1, None),
    "APGD": (L.Huber, 0.05, None),
    "BlockCoordinate": (L.Huber, 0.05, None),
    "DualGradient": (L.Huber, 0.05, None),
    "ProximalNewton": (L.Huber, 0.05, 1.2),
}


def resumable(solver, **options):
    loss, level, p = UNFINISHED[solver]
    gram, penalty = (GRAM, None) if p is None else (G.Features(GRAM), jk.regularizers.Lp(p))
    options |= dict(solver=getattr(S, solver)(), regularizer=penalty, intercept=True, throw=False)
    return jk.solve(gram, Y, loss(level), 0.01, tol=1e-12, **options)


def hinge(**options):
    """`hinge(max_steps=4)` is saved in `hinge-7764e43.jk`."""
    options |= dict(solver=S.InteriorPoint(), intercept=True, tol=1e-9, throw=False)
    return jk.solve(GRAM, np.sign(Y), L.Hinge(), 1e-3, **options)


def parts():
    gaussian, norm = K.Gaussian([1.0, 2.0]), C.Norm(1.5, 0.3)
    functions = [
        *(C.AddAffine(norm, ROW, 1), C.AddSquare(norm, 2), C.Ball(3, 2), C.BinaryEntropy()),
        *(C.Box(-1, 2), C.Compose(C.Norm(), np.diag(1 + ROW)), C.InfConv(C.SquaredNorm(), norm)),
        *(C.LogSumExp(), C.Max(), C.MoreauEnvelope(norm, 2), C.NegativeEntropy(), norm),
        *(C.Power(3), C.Relu(), C.Scale(norm, 2, -1), C.SeparableSum([norm, C.Relu()], [1, 2])),
        *(C.Simplex(), C.SimplexEntropy(), C.Softplus(), C.SquaredNorm(), C.Translate(norm, 1, 2)),
        *(L.Absolute(), L.EpsilonInsensitive(0.1), L.Hinge(), L.Huber(0.1, 1), L.Logistic()),
        *(L.Pinball(0.3), L.Square(), L.SquaredEpsilonInsensitive(0.1, np.inf)),
        *(jk.regularizers.ElasticNet(2), jk.regularizers.Lp(1.5)),
    ]
    return {
        "functions": functions + [C.Relu().under(ROW), C.LogSumExp().under(ROW)],
        # Public functions return these, some of which are of private classes.
        "conjugates": [f.conjugate() for f in functions],
        "class losses": [
            *(L.FenchelYoung(C.SimplexEntropy()), L.MulticlassHinge(), L.Perceptron()),
            *(L.Softmax(), L.Sparsemax()),
        ],
        "kernels": [
            K.FromFunction(bump, 0.5),
            *(K.Cauchy(2), gaussian, K.Laplace(2), K.Linear(), K.Matern32(2), K.Matern52(2)),
            *(K.Polynomial(3, 2, 0.5), K.Integral(K.Gaussian())),
            2 * gaussian * K.Laplace() + K.Linear(),
            *(K.Periodic(0.7) + 1.0, K.Longitudinal(K.Gaussian(), K.Laplace())),
            K.Separable(gaussian, K.Laplace(), THETA, ROW, 2),
        ],
        "tensor kernels": [
            *(K.ExponentialTensor(), K.LinearTensor(), K.PolynomialTensor(2)),
            K.PowerSeriesTensor([1, 0, 2]),
        ],
        "grams": [
            *(G.Features(X), G.MatrixFree(gaussian, X), G.Nystrom(gaussian, X, 4)),
            *(G.Separable(GRAM, np.eye(3) + 1, ROW, 2), G.Tensor(K.ExponentialTensor(), X)),
        ],
        "solvers": [
            *(S.APGD(False, True, False), S.BlockCoordinate("cyclic", 3), S.DualGradient(0.6, 2)),
            *(S.InteriorPoint(5), S.Newton(5), S.ProximalNewton()),
            *(S.DouglasRachford(), S.WorkingSet()),
        ],
        "robust functions": [
            *(R.Algebraic(), R.Gudermannian(), R.Huber(2), R.LogCosh(), R.ModifiedHuber(2)),
            *(R.Geman(1), R.LogPsi(), R.Sign(), R.SquaredPsi(R.Huber(), 0.5), R.Tukey(2)),
        ],
    }


def bump(x, z, scale):
    return jax.numpy.exp(-scale * ((x - z) ** 2).sum())


def quartic(*arguments):
    return sum(arguments) ** 4


def results():
    gaussian, huber, lams = K.Gaussian(), L.Huber(0.1), np.array([0.1, 0.01])
    curves = K.Separable(gaussian, K.Laplace(), THETA, ROW, 2)
    tensor = G.Tensor(K.ExponentialTensor(), X)
    longitudinal = K.Longitudinal(gaussian, K.Laplace())
    return {
        "models": [
            jk.fit(gaussian, X, Y, huber, 0.01, intercept=True, history=9),
            jk.fit(curves, X, CURVES, huber, 0.01, intercept=True),
            jk.fit(K.Separable(K.Linear(), gaussian, THETA), X, CURVES, L.Square(), 0.01),
            jk.fit(K.Linear(), X, CLASSES, L.Softmax(), 0.01),
            jk.fit(gaussian, X, Y, L.Square(), 0.01, gram="nystrom", centres=4),
            jk.fit(K.PolynomialTensor(2), X, Y, L.Square(), 0.01),
            jk.flows.select(gaussian, X, Y, "sign", lengthscales=[0.5, 1], folds=3),
            R.fit(gaussian, X, Y, 0.01, intercept=True),
            R.frlm(X, Y, intercept=True),
            jk.fit(gaussian, X, Y, L.EpsilonInsensitive(0.3), 0.01).compact(),
            jk.fit_curves(longitudinal, X[:3, 0], np.arange(12) % 3, X[:, 1], Y, huber, 0.01),
            jk.fit_quantiles(gaussian, X, Y, [0.2, 0.8], 0.01),
            jk.search(K.Gaussian([0.5, 1, 2]), X, Y, L.Square(), lams, folds=2),
        ],
        "solutions": [
            jk.solve(G.Separable(GRAM, np.eye(3) + 1), CURVES, huber, 0.01),
            jk.flows.descend(GRAM, Y, validation=(GRAM[:3], Y[:3]), path_every=500),
            jk.flows.gradient_flow(GRAM, CURVES, [1.0, 2.0]),
            jk.flows.penalized(GRAM, Y, 1, 0.1, ridge=0.01),
            jk.flows.penalized_predictions(GRAM, Y, np.inf, 0.1, cross_gram=GRAM[:2], ridge=0.1),
        ],
        "tensor solutions": [(jk.solve(tensor, Y, L.Square(), 0.01), tensor.cross(NEW))],
        "bands": [jk.conformal(Y, 0 * Y, 0.8)],
        "others": [
            jk.cross_validate(GRAM, Y, L.Huber(lams), lams, folds=2),
            jk.leave_one_out(GRAM, Y, L.Square(), lams),
            jk.path(GRAM, Y, huber, lams),
            jk.tune(lambda lam: (GRAM, L.Square(), lam), 0.1, Y, steps=2),
            R.location(Y, full_output=True),
        ],
        "unfinished": [resumable(solver, max_steps=2) for solver in UNFINISHED],
    }


def _solved(gram):
    return jk.solve(gram, CURVES if isinstance(gram, G.Separable) else Y, L.Square(), 0.1).fitted


# What to compute from each kind of object.
USES = {
    "functions": lambda f: f(ROW) + f.prox(ROW, 0.5),
    "conjugates": lambda f: f.prox(ROW, 0.5),
    "class losses": lambda loss: loss(ROW, CLASSES[0]),
    "kernels": lambda kernel: kernel(NEW, X),
    "tensor kernels": lambda kernel: kernel(*[NEW] * 4),
    "grams": _solved,
    "robust functions": lambda f: f(ROW),
    "models": lambda model: model(NEW),
    "solutions": lambda solution: solution.predict(GRAM[:3]),
    "bands": lambda bands: bands(ROW)[1],
    "tensor solutions": lambda pair: pair[0].predict(pair[1]),
}


def fitted_estimators():
    labels, huber = np.array(["a", "b", "c"])[np.arange(12) % 3], L.Huber(0.1)
    return [
        estimators.KernelRegressor().fit(X, Y),
        estimators.KernelRegressor(2 * K.Laplace(), huber, solver=S.Newton()).fit(X, CURVES),
        estimators.KernelRegressor(gram="nystrom", centres=4).fit(X.astype(np.float32), Y),
        estimators.KernelClassifier().fit(X, labels),
        estimators.KernelClassifier(loss=L.Hinge()).fit(X, Y > 0),
        estimators.CurveRegressor(theta=THETA).fit(X, CURVES),
        estimators.DescentRegressor(folds=3).fit(X, Y),
        estimators.LpRegressor().fit(X, Y),
        estimators.LpRegressor(kernel=K.PolynomialTensor(2), lam=0.01).fit(X, Y),
        estimators.FRLMRegressor().fit(X, Y),
        estimators.FRLMRegressor(K.Gaussian()).fit(X, Y),
    ]


def main(name):
    jax.config.update("jax_enable_x64", True)
    folder, objects = Path(__file__).parent, parts() | results()
    computed = {kind: [use(each) for each in objects[kind]] for kind, use in USES.items()}
    saved = {"objects": objects, "computed": computed}
    jk.save(folder / f"{name}.jk", saved)
    saved = jax.device_get(saved)
    del saved["objects"]["kernels"][0], saved["computed"]["kernels"][0]  # It names this script.
    saved["estimators"] = [(each, each.predict(NEW)) for each in fitted_estimators()]
    saved["failure"] = jk.Status.STALLED, jk.SolveError("A message.")
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved))


if __name__ == "__main__":
    main(sys.argv[1])
