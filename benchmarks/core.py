"""Smooth losses on curves and scalars, beside first-order and general solvers."""

import subprocess
import sys
import time
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean
from sklearn.kernel_ridge import KernelRidge

import jaxkern as jk
from benchmarks._common import CASP_GAMMA, CASP_LENGTHSCALE, casp, once, run, target, timed
from benchmarks._curves_data import DTI_KERNEL, dti, dti_training, synthetic
from jaxkern._inputs.given import Given
from jaxkern._solve.choose import make_plan
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import as_inputs, read_gram, with_gram

with warnings.catch_warnings(action="ignore"):
    import jaxopt

L = jk.losses
TOL = 1e-8
LOSSES = {
    "Huber(0.01, 1)": L.Huber(0.01, 1),
    "Huber(0.01, 2)": L.Huber(0.01, 2),
    "eps(0.1, inf)": L.SquaredEpsilonInsensitive(0.1, np.inf),
    "eps(0.06, 2)": L.SquaredEpsilonInsensitive(0.06, 2),
}


class Paper:
    """The dual of Lambert et al. on m equally weighted points, in NumPy or JAX."""

    def __init__(self, xp, inputs, outputs, y, loss, lam):
        self.xp, self.inputs, self.y, self.p = xp, inputs, y, loss.p
        self.outputs = outputs / (lam * y.size)
        self.huber = isinstance(loss, L.Huber)
        self.level = xp.asarray(loss.kappa if self.huber else loss.epsilon)

    def predict(self, a):
        return self.inputs @ a @ self.outputs

    def sizes(self, a):
        return self.xp.sqrt((a * a).mean(1, keepdims=True)) + 1e-300 if self.p == 2 else abs(a)

    def project(self, a, radius):
        if self.p == 2:
            return a * self.xp.minimum(1, radius / self.sizes(a))
        return self.xp.clip(a, -radius, radius)

    def prox(self, a, step):
        return self.project(a, self.level) if self.huber else a - self.project(a, step * self.level)

    def start(self):
        """The solution of the Sylvester equation, and the step size."""
        (s, u), (t, v) = self.xp.linalg.eigh(self.inputs), self.xp.linalg.eigh(self.outputs)
        return u @ (u.T @ self.y @ v / (1 + s[:, None] * t)) @ v.T, 1 / (1 + s[-1] * t[-1])

    def gap(self, a):
        fitted = self.predict(a)
        size = self.sizes(self.y - fitted)
        excess = self.xp.maximum(size - self.level, 0) ** 2 / 2
        risk = (size**2 / 2 - excess if self.huber else excess).mean()
        dual = (a * (self.y - a / 2 - fitted / 2)).mean()
        dual = dual if self.huber else dual - self.level * self.sizes(a).mean()
        return 1 - dual / (risk + (a * fitted).mean() / 2)


def numpy_apgd(paper, steps, check=False):
    """Algorithm 1 with restart. With `check`, the first multiple of 10 steps that reaches TOL."""
    a, step = paper.start()
    last, age = a, 0
    for k in range(1, steps + 1):
        v = a + max(age - 1, 0) / (age + 2) * (a - last)
        last, a = a, paper.prox(v - step * (v + paper.predict(v) - paper.y), step)
        age = 0 if np.vdot(v - a, a - last) > 0 else age + 1
        if check and k % 10 == 0 and paper.gap(a) <= TOL:
            return k
    return steps


@jax.jit
def jaxopt_apgd(gram, y, loss, lam, steps):
    """jaxopt's update for `steps` steps with the same start and step size, and the gap reached."""
    paper = Paper(jnp, gram.inputs.matrix, gram.outputs, y, loss, lam)
    a, step = paper.start()
    solver = jaxopt.ProximalGradient(
        lambda a: (0.0, a + paper.predict(a) - y),
        lambda a, _, t: paper.prox(a, t),
        value_and_grad=True,
        stepsize=lambda _: step,
    )
    a = jax.lax.fori_loop(
        0,
        steps,
        lambda _, s: solver.update(*s, None),
        jaxopt.OptStep(a, solver.init_state(a, None)),
    ).params
    return paper.gap(a)


def compare(gram, y, loss, lam):
    """Seconds of the default, our APGD and the better peer. Peers are told when to stop."""
    repeats = 5 if y.size < 1e5 else 1
    ours = timed(lambda: jk.solve(gram, y, loss, lam, tol=TOL), repeats)
    apgd = timed(
        lambda: jk.solve(gram, y, loss, lam, tol=TOL, solver=jk.solvers.APGD()), repeats, 0.5
    )
    paper = Paper(
        np, np.asarray(gram.inputs.matrix), np.asarray(gram.outputs), np.asarray(y), loss, lam
    )
    assert paper.gap(np.asarray(ours.result.dual)) <= 1.01 * TOL
    steps = numpy_apgd(paper, 100_000, check=True)
    plain = (
        timed(lambda: numpy_apgd(paper, steps), 3, 0.5)
        if repeats > 1
        else once(lambda: numpy_apgd(paper, steps))
    ).best
    # jaxopt has no restart. Give it more steps until it arrives, or is slower than NumPy.
    jaxopt_apgd(gram, y, loss, lam, 1)
    while True:
        tried = once(lambda steps=steps: jaxopt_apgd(gram, y, loss, lam, steps))
        if tried.result <= TOL or tried.best > plain:
            break
        steps = int(steps * max(1.2, 1 if repeats > 1 else 1.05 * plain / tried.best))
    arrived = tried.best if tried.result <= TOL else np.inf
    return ours, apgd.best, plain, arrived


def curves(args):
    problems = [("DTI", *dti_training(args.data), lam) for lam in (1e-3, 1e-5)]
    for n, m in ((100, 100), (1000, 200)):
        keys = jax.random.split(jax.random.key(0))
        inputs, y, outputs = synthetic(keys[0], n, m)
        y = jk.datasets.add_process_outliers(keys[1], y).y
        problems.append((f"{n}x{m}", jk.grams.Separable(inputs, outputs), y, 1e-5))
    print(f"{'ms':32}{'default':>9}{'APGD':>9}{'NumPy':>9}{'jaxopt':>9}{'first call':>12}")
    peers, own = [], []
    for name, gram, y, lam in problems:
        for label, loss in LOSSES.items():
            ours, *others = compare(gram, y, loss, lam)
            times = "".join(
                f"{1e3 * t:9.1f}" if t < np.inf else f"{'slower':>9}" for t in (ours.best, *others)
            )
            print(f"{name:9}{lam:<7.0e}{label:16}{times}{1e3 * ours.first:12.0f}", flush=True)
            own.append(others[0] / ours.best)
            peers.append(min(others[1:]) / ours.best)
    target("Faster than the better peer, geometric mean", gmean(peers), at_least=10)
    target("Faster than our APGD, geometric mean", gmean(own), at_least=3)
    target("Time over our APGD's, worst case", 1 / min(own), at_most=1.2)


def gaps(args):
    """All of DTI with its gaps masked."""
    x, y, outputs = dti(args.data)
    gram = jk.grams.Separable(DTI_KERNEL(x), outputs)
    for label, loss in LOSSES.items():
        fit = timed(
            lambda loss=loss: jk.solve(
                gram, y, loss, 1e-3, mask=~np.isnan(y), intercept=True, tol=TOL
            )
        )
        print(
            f"{label:16}{1e3 * fit.best:6.1f} ms, relative gap "
            f"{fit.result.gap / fit.result.objective:.0e}"
        )


def grid(args):
    gram, y = dti_training(args.data)
    lams, kappas = (
        a.ravel() for a in jnp.meshgrid(jnp.logspace(-5, -2, 10), jnp.logspace(-3, -1, 10))
    )

    def one(gram, lam, kappa):
        return jk.solve(gram, y, L.Huber(kappa), lam, tol=TOL, throw=False).fitted

    @jax.jit
    def mapped(gram):
        inputs = as_inputs(read_gram(gram, Given(y))[1], L.Huber(1.0), 1, tol=TOL)
        inputs = with_gram(inputs, gram)
        plan = make_plan(build_problem(inputs).problem, None)
        return jax.lax.map(
            lambda a: solve_inputs(replace(inputs, loss=L.Huber(a[1]), lam=a[0]), plan).fitted,
            (lams, kappas),
        )

    batched = jax.jit(lambda gram: jax.vmap(one, (None, 0, 0))(gram, lams, kappas))
    ours, peer = timed(lambda: batched(gram)), timed(lambda: mapped(gram))
    print(f"vmap {ours.best:.3f} s, lax.map {peer.best:.3f} s")
    target("vmap over lax.map with a shared factorisation", ours.best / peer.best, at_most=1.2)


def gradient(args):
    gram, y = dti_training(args.data)

    def error(parameters):
        return jnp.mean((jk.solve(gram, y, *parameters, tol=TOL, throw=False).fitted - y) ** 2)

    value, both, ratios = jax.jit(error), jax.jit(jax.value_and_grad(error)), []
    for label, loss in LOSSES.items():
        for lam in (1e-3, 1e-5):
            alone, paired = (timed(lambda f=f, p=(loss, lam): f(p), 10).best for f in (value, both))
            ratios.append(paired / alone)
            print(
                f"{label:16}{lam:<7.0e}solve {1e3 * alone:5.1f} ms, with gradient "
                f"{1e3 * paired:5.1f} ms"
            )
    target("Value and gradient over the solve, geometric mean", gmean(ratios), at_most=2)
    target("Value and gradient over the solve, worst case", max(ratios), at_most=2)


def convex_solver(args):
    import qpax

    x, y = casp(args.data, 500)
    gram, n, kappa = jk.kernels.Gaussian(CASP_LENGTHSCALE)(x), 500, 0.5

    def ours(lam):
        return jnp.mean(
            (jk.solve(gram, y, L.Huber(kappa), lam, tol=TOL, throw=False).fitted - y) ** 2
        )

    def theirs(lam):  # The dual, which is the smallest quadratic programme for this problem.
        box = jnp.vstack([jnp.eye(n), -jnp.eye(n)])
        dual = qpax.solve_qp_primal(
            jnp.eye(n) + gram / (lam * n),
            -y,
            jnp.zeros((0, n)),
            jnp.zeros(0),
            box,
            jnp.full(2 * n, kappa),
            solver_tol=1e-7,
            target_kappa=1e-7,
        )
        return jnp.mean((gram @ dual / (lam * n) - y) ** 2)

    a, b = (timed(lambda f=jax.jit(jax.value_and_grad(f)): f(1e-3)) for f in (ours, theirs))
    for name, t in (("jaxkern", a), ("qpax", b)):
        print(
            f"{name:8}{1e3 * t.best:7.1f} ms (first {t.first:.1f} s), value "
            f"{t.result[0]:.7f}, gradient {t.result[1]:.4f}"
        )
    target("Faster than qpax", b.best / a.best, at_least=30)


def scalar(args):
    x, y = casp(args.data, 4000)
    kernel = jk.kernels.Gaussian(CASP_LENGTHSCALE)
    fit = jax.jit(lambda x, y, lam: jk.fit(kernel, x, y, L.Huber(0.5), lam, tol=TOL).solution)
    ratios = []
    for lam in (1e-3, 1e-5):
        ours = timed(lambda lam=lam: fit(x, y, lam))
        peer = timed(
            lambda lam=lam: KernelRidge(lam * 4000, kernel="rbf", gamma=CASP_GAMMA).fit(x, y), 2
        )
        print(
            f"lam {lam:.0e}: Huber {ours.best:.2f} s (first {ours.first:.1f} s), KernelRidge "
            f"{peer.best:.2f} s"
        )
        ratios.append(ours.best / peer.best)
    target("Huber over one KernelRidge fit, worst case", max(ratios), at_most=1)
    used = fit.lower(x, y, 1e-3).compile().memory_analysis().temp_size_in_bytes
    target("Memory over the Gram's", used / (8 * 4000**2), at_most=3)


def _first_call(who, folder):
    gram, y = jax.block_until_ready(dti_training(folder))
    loss, start = LOSSES["Huber(0.01, 1)"], time.perf_counter()
    if who == "jaxkern":
        jax.block_until_ready(jk.solve(gram, y, loss, 1e-5, tol=TOL))
    else:
        assert jaxopt_apgd(gram, y, loss, 1e-5, 10_000) <= TOL
    print(time.perf_counter() - start)


def first_call(args):
    """Each in a new process: DTI, Huber(0.01, 1), lam = 1e-5."""
    seconds = {}
    for who in ("jaxkern", "jaxopt"):
        code = f"from benchmarks.core import _first_call; _first_call({who!r}, {str(args.data)!r})"
        seconds[who] = float(subprocess.check_output([sys.executable, "-c", code]))
    print(", ".join(f"{who} {value:.2f} s" for who, value in seconds.items()))
    target("First call over jaxopt's", seconds["jaxkern"] / seconds["jaxopt"], at_most=2)


if __name__ == "__main__":
    run(__doc__, [curves, gaps, grid, gradient, convex_solver, scalar, first_call])
