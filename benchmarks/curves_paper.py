"""The experiments of Lambert, Bouche, Szabó and d'Alché-Buc, "Functional Output Regression with
Infimal Convolution: Exploring the Huber and ε-insensitive Losses".

The defaults are the paper's numbers of draws and splits, on coarser grids, which `--grid` refines.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxkern as jk
from benchmarks._common import parser, run
from benchmarks._curves_data import DTI_KERNEL, dti, interpolate, synthetic

L, D = jk.losses, jk.datasets
TOL = 1e-4


def held_out(inputs, outputs, y, loss, lam, n, mask=None):
    """Predictions on the rows after the first n and the share of zeros, over a grid."""
    gram = jk.grams.Separable(inputs[:n, :n], outputs)
    path = jk.path(gram, y[:n], loss, lam, tol=TOL, mask=None if mask is None else mask[:n])
    return inputs[n:, :n] @ path.coef @ outputs, jnp.mean(path.dual == 0, (-2, -1))


def selected(inputs, outputs, y, loss, lams, n, aggregate, mask=None):
    """`held_out` at the best cell of five-fold cross-validation on the first n rows."""
    gram, seen = jk.grams.Separable(inputs[:n, :n], outputs), None if mask is None else mask[:n]
    best = jk.cross_validate(gram, y[:n], loss, lams, tol=TOL, aggregate=aggregate, mask=seen)
    solution = jk.solve(gram, y[:n], best.best_loss, best.best_lam, tol=TOL, mask=seen)
    return solution.predict(inputs[n:, :n]), jnp.mean(solution.dual == 0)


def save(figure, args, name):
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{name}.png", dpi=80)


def draws(args):
    for seed in range(args.draws):
        keys = jax.random.split(jax.random.key(seed))
        yield keys[0], *synthetic(keys[1], 200, 100)


def corrupt(kind, key, y, fraction, level):
    """Type 2 outliers of intensity `level`, or type 3 on a share `level` of the points."""
    if kind == 2:
        return D.add_process_outliers(key, y, fraction, intensity=level).y
    return D.add_spike_outliers(key, y, fraction, points=level).y


def figure1(args):
    lams, figure = np.logspace(-7, -3, 9), Figure(figsize=(9, 6), layout="constrained")
    for axes, p, epsilons in zip(
        figure.subplots(2, 2),
        (2, np.inf),
        ([0, 0.45, 0.5, 0.55, 0.6], [0, 0.25, 0.5, 0.75, 1]),
        strict=True,
    ):
        results = []
        for key, inputs, y, outputs in draws(args):
            noisy = y + 0.5 * jax.random.normal(key, y.shape)
            predicted, zeros = held_out(
                inputs, outputs, noisy, L.SquaredEpsilonInsensitive(epsilons, p), lams, 100
            )
            results.append([jnp.mean((predicted - y[100:]) ** 2, (-2, -1)), 100 * zeros])
        errors, zeros = np.mean(results, 0)
        for ax, values, label in zip(axes, (errors, zeros), ("NMSE", "sparsity (%)"), strict=True):
            ax.semilogx(lams, values, label=[f"epsilon {e}" for e in epsilons])
            ax.set(xlabel="lam", ylabel=label, title=f"p = {p}")
        axes[0].set_yscale("log")
        axes[0].legend()
        for j, i in enumerate(errors.argmin(0)):
            print(
                f"p = {p}, epsilon {epsilons[j]}: NMSE {errors[i, j]:.4f} at lam "
                f"{lams[i]:.0e}, {zeros[i, j]:.0f}% zeros"
            )
    save(figure, args, "figure1")


def figure2(args):
    lams, kappas = np.geomspace(1e-6, 1e-3, args.grid), np.geomspace(1e-3, 1e-1, args.grid)
    losses = {"square": L.Square(), "Huber 2": L.Huber(kappas), "Huber 1": L.Huber(kappas, 1)}
    panels = {
        "Type 2, tau = 0.1, by intensity": {z: (2, 0.1, z) for z in (0.0, 2.0, 4.0)},
        "Type 2, intensity 3, by tau": {t: (2, t, 3.0) for t in (0.05, 0.2)},
        "Type 3, xi = 0.1, by tau": {t: (3, t, 0.1) for t in (0.25, 0.6, 1.0)},
        "Type 3, tau = 1, by xi": {s: (3, 1.0, s) for s in (0.05, 0.3)},
    }
    figure = Figure(figsize=(9, 6), layout="constrained")
    for ax, (title, settings) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        errors = np.zeros((len(settings), len(losses)))
        for key, inputs, y, outputs in draws(args):
            for i, (kind, *levels) in enumerate(settings.values()):
                dirty = corrupt(kind, key, y[:100], *levels)
                for j, loss in enumerate(losses.values()):
                    predicted, _ = selected(inputs, outputs, dirty, loss, lams, 100, "median")
                    errors[i, j] += jnp.mean((predicted - y[100:]) ** 2) / args.draws
        ax.semilogy(list(settings), errors, marker=".", label=list(losses))
        ax.set(title=title, ylabel="NMSE")
        ax.legend()
        for level, row in zip(settings, errors, strict=True):
            print(
                f"{title} = {level}:",
                *(f"{k} {v:.4f}" for k, v in zip(losses, row, strict=True)),
                flush=True,
            )
    save(figure, args, "figure2")


def figure4(args):
    """With p = 1.25 and 1.5 added. The best cell is read off the test error, as in the figure."""
    lams, kappas = np.geomspace(1e-6, 1e-3, args.grid), np.geomspace(1e-3, 1e-1, args.grid)
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    for axes, setting in zip(
        figure.subplots(2, 4, sharey="row"), ((2, 0.2, 2.0), (3, 0.3, 0.3)), strict=True
    ):

        def errors(loss, setting=setting):
            found = []
            for key, inputs, y, outputs in draws(args):
                dirty = corrupt(setting[0], key, y[:100], *setting[1:])
                predicted = held_out(inputs, outputs, dirty, loss, lams, 100)[0]
                found.append(jnp.mean((predicted - y[100:]) ** 2, (-2, -1)))
            return np.mean(found, 0)

        square = errors(L.Square())
        print(f"Type {setting[0]}: square {square.min():.4f}", end="")
        for ax, p in zip(axes, (1, 1.25, 1.5, 2), strict=True):
            surface = errors(L.Huber(kappas, p))
            ax.loglog(lams, surface, label=[f"kappa {k:.1g}" for k in kappas])
            ax.loglog(lams, square, "k--", label="square")
            ax.set(title=f"Type {setting[0]}, p = {p}", xlabel="lam")
            print(f", p = {p} {surface.min():.4f}", end="", flush=True)
        axes[0].set_ylabel("NMSE")
        axes[0].legend()
        print()
    save(figure, args, "figure4")


@jax.jit
def robustness_ratio(loss, clean, dirty):
    def values(kappa, curves):
        huber = L.Huber(kappa, loss.p).under(jnp.full(curves.shape[1], 1 / curves.shape[1]))
        return jax.vmap(huber)(curves)

    return jnp.min(jax.lax.map(lambda k: jnp.mean(values(k, dirty) / values(k, clean)), loss.kappa))


def figure5(args):
    key, _, clean, _ = next(draws(args))
    figure, ps = Figure(figsize=(9, 3.2), layout="constrained"), (1, 1.1, 1.25, 1.5, 2)
    for ax, kind, levels in zip(
        figure.subplots(1, 2), (2, 3), ((0.5, 1.0, 2.0), (0.05, 0.1, 0.3)), strict=True
    ):
        for level in levels:
            dirty, ratios = corrupt(kind, key, clean, 1.0, level), []
            for p in ps:
                sizes = (
                    np.abs(clean).max(1)
                    if p == 1
                    else np.mean(np.abs(clean) ** (p / (p - 1)), 1) ** (1 - 1 / p)
                )
                kappas = np.quantile(sizes, [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
                ratios.append(robustness_ratio(L.Huber(kappas, p), clean, dirty))
            ax.plot(ps, ratios, marker=".", label=f"{'intensity' if kind == 2 else 'xi'} {level}")
            print(
                f"Type {kind} at {level}:",
                *(f"p = {p} {r:.2f}," for p, r in zip(ps, ratios, strict=True)),
            )
        ax.set(title=f"Type {kind}", xlabel="p", ylabel="robustness ratio")
        ax.legend()
    save(figure, args, "figure5")


def mixed(args):
    """Not in the paper: both kinds of outliers at once, and a loss that discounts both.

    Each loss is chosen by the median over five folds of the absolute error, on corrupted curves.
    """
    lams, kappas = np.geomspace(1e-6, 1e-3, args.grid), np.geomspace(1e-2, 1, args.grid)
    shares = 0.2, 0.4, 0.7  # Of the first kappa. From 1 upwards the norm of curves has no effect.
    both = [
        jk.convex.InfConv(L.Huber(k, 1), jk.convex.Norm(2, s * k)) for k in kappas for s in shares
    ]
    candidates = {
        "square": [L.Square()],
        "Huber 2": [L.Huber(k) for k in kappas],
        "Huber 1": [L.Huber(k, 1) for k in kappas],
        "both": both,
    }

    @jax.jit
    def scores(loss, inputs, outputs, dirty, clean):
        gram = jk.grams.Separable(inputs[:100, :100], outputs)
        options = dict(tol=TOL, aggregate="median", metric=lambda y, p: jnp.abs(y - p))
        predicted = held_out(inputs, outputs, dirty, loss, lams, 100)[0]
        errors = jnp.mean((predicted - clean) ** 2, (-2, -1))
        return jk.cross_validate(gram, dirty, loss, lams, **options).score, errors

    errors = {name: [] for name in candidates}
    for key, inputs, y, outputs in draws(args):
        keys = jax.random.split(key)
        dirty = corrupt(3, keys[1], corrupt(2, keys[0], y[:100], 0.2, 4.0), 1.0, 0.1)
        for name, losses in candidates.items():
            found = np.array([scores(loss, inputs, outputs, dirty, y[100:]) for loss in losses])
            errors[name].append(found[:, 1].flat[found[:, 0].argmin()])
    for name, each in errors.items():
        lead = np.array(each) - errors["both"]
        print(
            f"{name:8} NMSE {np.mean(each):.4f}, above both by {lead.mean():.4f} ± "
            f"{lead.std() / len(lead) ** 0.5:.4f}, on {np.sum(lead > 0)} of {len(lead)} draws"
        )


def summary(values):
    return f"{np.mean(values):.3g} ± {np.std(values):.2g}"


def table2(args):
    x, y, outputs = dti(args.data)
    inputs, filled, size = np.asarray(DTI_KERNEL(x)), interpolate(y), 3 * args.grid
    losses = {  # With the paper's errors at lam = 1e-5 and 1e-3.
        "square": (L.Square(), 0.250, 0.218),
        "Huber 2": (L.Huber(np.geomspace(1e-4, 1e-1, size)), 0.221, 0.223),
        "Huber 1": (L.Huber(np.geomspace(1e-4, 1e-1, size), 1), 0.221, 0.221),
        "eps inf": (
            L.SquaredEpsilonInsensitive(np.geomspace(1e-3, 10**-0.5, size), np.inf),
            0.250,
            0.218,
        ),
        "eps 2": (L.SquaredEpsilonInsensitive(np.geomspace(1e-3, 1e-1, size)), 0.241, 0.220),
    }
    orders = [np.random.default_rng(seed).permutation(100) for seed in range(10)]
    for k, lam in enumerate((1e-5, 1e-3)):
        for name, (loss, *paper) in losses.items():
            errors, zeros = [], []
            for order in orders:
                mean = filled[order[:70]].mean(0)
                predicted, share = selected(
                    inputs[np.ix_(order, order)],
                    outputs,
                    filled[order] - mean,
                    loss,
                    lam,
                    70,
                    "mean",
                )
                errors.append(np.nansum((predicted + mean - y[order[70:]]) ** 2) / 30)
                zeros.append(100 * share)
            print(
                f"lam {lam:.0e} {name:8} error {summary(errors)} (paper {paper[k]:.3f}), "
                f"zeros {summary(zeros)} %",
                flush=True,
            )


SPEECH = {  # Table 3: square, Huber 2, Huber 1, eps 2, eps inf. Table 4: the first three, by type.
    "LP": ([6.58, 6.59, 6.59, 6.58, 6.58], [9.4, 9.4, 9.19], [7.53, 7.62, 7.0]),
    "LA": ([4.65, 4.65, 4.66, 4.64, 4.64], [5.72, 5.63, 5.52], [5.06, 5.11, 5.09]),
    "TBCL": ([4.26, 4.26, 4.27, 4.26, 4.26], [6.71, 6.14, 5.98], [5.06, 5.16, 4.72]),
    "TBCD": ([4.67, 4.68, 4.7, 4.67, 4.67], [5.8, 5.86, 5.83], [5.18, 5.26, 5.08]),
    "VEL": ([2.94, 2.94, 2.95, 2.94, 2.94], [4.37, 3.76, 3.76], [3.52, 3.54, 3.41]),
    "GLO": ([7.25, 7.26, 7.25, 7.25, 7.25], [9.61, 9.51, 9.53], [7.94, 8.02, 7.76]),
    "TTCL": ([3.76, 3.76, 3.74, 3.73, 3.73], [15.06, 9.51, 9.48], [5.89, 5.91, 6.62]),
    "TTCD": ([5.93, 5.94, 5.93, 5.92, 5.92], [8.15, 7.96, 8.02], [6.63, 6.74, 6.36]),
}


def speech_data(folder):
    """Standardised MFCCs, mirrored to the longest word; curves in [−1, 1], NaN after a word."""
    import librosa

    data = np.load(Path(folder) / "speech.npz")
    sounds = np.split(data["audio"] / 32768, np.cumsum(data["audio_len"])[:-1])
    words, m = (
        np.split(data["vt"][:8], np.cumsum(data["vt_len"])[:-1], 1),
        data["vt_len"].max(),
    )
    frames = [
        librosa.feature.mfcc(y=s, sr=10_000, n_mfcc=13, n_fft=256, hop_length=50, n_mels=26).T[:m]
        for s in sounds
    ]
    x = np.stack([np.pad(f, ((0, m - len(f)), (0, 0)), "symmetric") for f in frames])
    y = np.stack(
        [
            np.pad(w.astype(float), ((0, 0), (0, m - w.shape[1])), constant_values=np.nan)
            for w in words
        ],
        1,
    )
    low, high = np.nanmin(y, (1, 2), keepdims=True), np.nanmax(y, (1, 2), keepdims=True)
    return (x - x.mean((0, 1))) / x.std((0, 1)), 2 * (y - low) / (high - low) - 1


def mirrored(curves):
    """Each goes on to the longest word's end, as the paper has them for training."""
    each = (curve[~np.isnan(curve)] for curve in curves)
    return np.stack([np.pad(c, (0, curves.shape[1] - len(c)), "symmetric") for c in each])


def speech(args):
    """Tables 3 and 4. Hyperparameters are chosen on a fifth of the training rows."""
    x, curves = speech_data(args.data)
    outputs, n = jk.kernels.Laplace(0.1)(np.linspace(0, 1, x.shape[1])), 250
    grams = [
        np.asarray(jk.kernels.Integral(jk.kernels.Gaussian((2 * rho) ** -0.5))(x))
        for rho in (0.01, 0.03, 0.1, 0.3)
    ]
    folds, lams = np.where(np.arange(n) < 200, -1, 0), np.geomspace(1e-10, 1e-6, args.grid)
    levels, limits = np.array([1e-3, 3e-2]), dict(tol=1e-3, max_steps=1500)

    def best(inputs, y, loss):
        """The validation score, and the predictions."""
        gram = jk.grams.Separable(inputs[:n, :n], outputs)
        found = jk.cross_validate(gram, y, loss, lams, folds=folds, **limits)
        solution = jk.solve(gram, y, found.best_loss, found.best_lam, **limits)
        return float(found.best_score), solution.predict(inputs[n:, :n])

    for (name, paper), y in zip(SPEECH.items(), curves, strict=True):
        results = [[], [], []]
        for seed in range(args.splits):
            order, key = np.random.default_rng(seed).permutation(len(y)), jax.random.key(seed)
            train, truth = mirrored(y[order[:n]]), y[order[n:]]
            each = (gram[np.ix_(order, order)] for gram in grams)
            inputs = min(each, key=lambda gram: best(gram, train, L.Square())[0])  # noqa: B023
            spoilt = [add(key, train).y for add in (D.add_swap_outliers, D.add_spike_outliers)]
            for rows, targets in zip(results, [train, *spoilt], strict=True):
                losses = [L.Square(), L.Huber(levels), L.Huber(levels, 1)]
                if targets is train:
                    losses += [L.SquaredEpsilonInsensitive(levels, p) for p in (2, np.inf)]
                misses = (best(inputs, targets, loss)[1] - truth for loss in losses)
                rows.append([np.nansum(miss**2) / len(truth) for miss in misses])
        for label, ours, theirs in zip(("clean", "type 1", "type 3"), results, paper, strict=True):
            print(
                f"{name:5}{label:7} ours {np.round(np.mean(ours, 0), 2)} paper {theirs}", flush=True
            )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=20, help="synthetic draws")
    options.add_argument("--splits", type=int, default=10, help="speech splits")
    options.add_argument("--grid", type=int, default=3, help="values of lam and of kappa")
    options.add_argument("--out", type=Path, default=Path("docs/figures"))
    run(__doc__, [figure1, figure2, figure4, figure5, mixed, table2, speech], options)
