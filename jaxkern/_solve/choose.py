"""The one chooser: which solver a problem gets, and which form of the linear system.

Nothing here changes what is solved. For n rows, m columns, d features and a preconditioner of rank
r, the forms cost this many operations.

| Form             | Once      | For each curvature              | For each iteration |
|------------------|-----------|---------------------------------|--------------------|
| `Direct`         |           | n³ / 3 a column, or (n · m)³ / 3 | It takes none      |
| `Weights`        |           | n · d² a column                 | 4 n · d · m        |
| `Eigenbasis`     | About 5n³ |                                 | 4 n² · m           |
| `Preconditioned` | n · r²    | n · r² a column                 | 2 n² · m           |

The constants are where those costs cross. A CPU's were timed on two cores, and an accelerator's
on an H100.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Curvature, couples_columns
from jaxkern._linear.direct import Direct
from jaxkern._linear.eigenbasis import Eigenbasis, eigenbasis, has_eigenbasis
from jaxkern._linear.either import Either, by_form, mean_remainder
from jaxkern._linear.preconditioned import Preconditioned
from jaxkern._linear.single import single_gram
from jaxkern._linear.system import Form, System
from jaxkern._linear.weights import Weights, features_of, shared_moment
from jaxkern._linear.woodbury import woodbury
from jaxkern._problem.hessian import has_one_curvature, mean_secant
from jaxkern._problem.problem import Problem
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond, largest_in_batch, zeros_as
from jaxkern._runtime.memory import capacity, device_count, require_room
from jaxkern._runtime.platforms import on_accelerator, on_tpu
from jaxkern._runtime.trees import is_traced, stop_gradient
from jaxkern.grams._base import can_be_stored, has_cheap_rows
from jaxkern.grams._dense import Definite
from jaxkern.grams._matrix_free import MatrixFree
from jaxkern.solvers._active_set import ActiveSet
from jaxkern.solvers._apgd import APGD
from jaxkern.solvers._base import Solver, make_system
from jaxkern.solvers._coordinate import BlockCoordinate
from jaxkern.solvers._douglas_rachford import DouglasRachford
from jaxkern.solvers._dual_gradient import DualGradient
from jaxkern.solvers._interior import InteriorPoint
from jaxkern.solvers._multipliers import Multipliers
from jaxkern.solvers._newton import Newton
from jaxkern.solvers._proximal_newton import ProximalNewton
from jaxkern.solvers._ridge import Ridge
from jaxkern.solvers._working_set import WorkingSet

T = TypeVar("T")

# The next two have three values, for ridge regression, for `Newton` and for `InteriorPoint`: first
# a CPU's, and then an accelerator's, on which a factorisation takes as long as only 50 products.
# Rows up to which a factorisation at every step beats a low-rank preconditioner, which also takes
# twice as long to compile.
_DIRECT_ROWS = (1700, 640, 768), (8192, 2048, 4096)
# On 1,000 rows, the condition number at which conjugate gradients take as long as factorising. The
# early solves of `Newton` are loose. It grows as the square of the rows, since a factorisation
# takes as long as a number of products that is proportional to them.
_CONDITION = (1.5, 8, 2), (0.1, 2, 0.1)
# For two classes on 1,000 rows, the `lam` over the Gram's diagonal at which one joint factorisation
# a step takes as long as conjugate gradients. Below the next they may stall, so it bounds that.
# An accelerator's is worked out from the times of its iterations and of a plain factorisation.
_CLASSES_LAM = 5e-6, 1e-1
_LEAST_CLASSES_LAM = 1e-9
# Each column has a factorisation of its own, so several columns soon repay an eigenbasis.
_DIRECT_ROWS_SEVERAL = 512
_FEW_COLUMNS = 4
# Rows times classes up to which one joint factorisation is faster than a warm `DouglasRachford`.
_ACTIVE_SET_ENTRIES = 160
EIGENBASIS_ROWS = 4096  # Beyond this, an eigendecomposition costs more than a whole solve.
# Beyond this JAX gives a TPU a recursive method, which takes minutes to compile.
_TPU_EIGENBASIS_ROWS = 256
_SOLVES_PER_EIGENBASIS = 15  # Cholesky factorisations that take as long as one eigendecomposition.
# Rows up to which the lanes of a `vmap` take their direct steps together on a CPU too. One by one,
# the time would go on dispatching kernels. Beyond, it would go on waiting for the slowest lane.
LOCKSTEP_ROWS = 32
# `WorkingSet` takes more steps as C = 1 / (n · lam), the bound on a coefficient, grows. It is tried
# while C is at most this many times its budget of steps.
_BOUND_PER_STEP = 3
_COSTLY_MOMENT = 1e9  # Operations of ΦᵀHΦ above which all curvatures share one.
# The side of the matrix that is factorised when the outputs are coupled: rank times outputs.
_JOINT_CORE = 1280
# Entries of curves up to which a smooth loss has no fallback. Splitting converges there by itself,
# at worst a few times later, and a second solver would double the time to compile.
_SMALL_CURVES = 16_384
_NEIGHBOUR_ROWS = 16_000  # See `_preconditioned`.
_COSTLY_ROWS = 8000  # Of a matrix-free Gram, from which cheaper products repay their compilation.
_HARD = 30  # The condition number beyond which such a Gram's preconditioner gets thrice the rank.
_VERY_HARD = 1000  # Beyond this one, a rough kernel's may get it too.
_LARGEST_RANK = 3072
_FACTOR_COPIES = 12  # So many copies of that preconditioner's factor must fit in memory.
_EXACT_STATISTICS = 12_000  # The side of the largest matrix for those: 1.2 GB in float64.
_FEATURE_ENTRIES = 2**27  # Rows times features that statistics hold at once.
_ON_KINKS = InteriorPoint, ActiveSet, Multipliers  # Their forms take any curvature.
_SOLVERS = (
    Newton,
    DouglasRachford,
    WorkingSet,
    InteriorPoint,
    ProximalNewton,
    APGD,
    BlockCoordinate,
    DualGradient,
)


class Plan(NamedTuple):
    """A solver with the work that depends on the Gram alone, which a grid and its folds share.

    The cost of a first-order solver depends on values, and that of a second-order one hardly
    does. So the first goes ahead, until it expects to need more than `budget` steps. Then
    `fallback` starts afresh. It is prepared only if that happens. Below `least_lam` it goes first.
    """

    solver: Solver
    prepared: Any = None
    fallback: "Plan | None" = None
    budget: int | None = None
    least_lam: Float[Array, ""] | None = None

    @property
    def form(self) -> Form | None:
        return self.prepared if isinstance(self.prepared, Form) else None

    @property
    def last_solver(self) -> Solver:
        return self.solver if self.fallback is None else self.fallback.last_solver


def make_plan(
    problem: Problem, solver: Solver | None, solves: int = 1, is_warm: bool = False
) -> Plan:
    """For that many `solves` on one Gram, or for one that `is_warm`: started from a solution."""
    plan = _default(problem, solves) if solver is None else Plan(_fitting(problem, solver))
    if solver is None and is_warm and _suits_active_set(problem):
        plan = Plan(ActiveSet(), fallback=plan)
    return plan._replace(prepared=prepare(plan.solver, stop_gradient(problem), solves))


def prepare(solver: Solver, problem: Problem, solves: int = 1) -> Any:
    """What `solver` is given as `prepared`."""
    if isinstance(solver, ProximalNewton):
        return _subsolver
    if not solver._needs_form(problem):
        return solver.prepare(problem)
    if getattr(solver, "direct", False):
        return _direct(problem)
    if is_in_weights(problem):
        return _weights(problem, solves)
    if isinstance(solver, Newton):  # A formula that has a kink after all goes to the fallback.
        problem = dataclasses.replace(problem, smooth=True)
    return _dual_form(problem, getattr(solver, "rank", None), solves)


def form_for_derivative(problem: Problem, plan: Plan) -> Form | None:
    """The solver's own, if it serves. The curvature on a kink is beyond a smooth loss's forms."""
    form = plan.form
    if is_in_weights(problem):
        return form if isinstance(form, Weights) else _weights(stop_gradient(problem))
    return form if problem.smooth or isinstance(plan.solver, _ON_KINKS) else None


def runs_in_lockstep(problem: Problem, form: Form | None) -> bool:
    """Whether the lanes of a `vmap` take their steps together on a CPU too."""
    is_direct = isinstance(form, Direct) and problem.smooth and has_one_curvature(problem)
    return is_direct and len(problem.target) <= LOCKSTEP_ROWS


# The solver.


def _default(problem: Problem, solves: int) -> Plan:
    if not problem.ridge:
        return Plan(ProximalNewton())
    second_order = Plan(_second_order(problem))
    inputs = problem.quadratic.inputs
    n, m = problem.target.shape
    features = inputs.as_low_rank()
    if problem.loss.is_square or is_in_weights(problem):
        return second_order
    if _needs_multipliers(problem):
        return Plan(Multipliers())
    if problem._may_be_smooth:
        for_kinks = DouglasRachford() if _affords_eigenbasis(problem) else APGD()
        return Plan(Newton(), None, Plan(for_kinks))
    # The steps of `DouglasRachford` that take as long as a solve by a second-order method.
    splitting = Plan(
        DouglasRachford(), None, second_order, 12 if problem.smooth else min(40 + 2 * m, 150)
    )
    if _objection(WorkingSet(), problem) is None:
        # A working set moves two rows at a time, and an accelerator pays for every such step. But
        # on a Gram that is not stored, an interior point's hundreds of products cost still more.
        if on_accelerator() and inputs.is_in_memory:
            return second_order
        if inputs.is_in_memory and 512 < n <= 2048 and solves >= n / 40:  # It repays an eigenbasis.
            return splitting
        # With few features an interior point's steps are cheap and exact.
        if features is None and has_cheap_rows(inputs):
            return _working_set(problem, second_order, solves)
    elif problem.loss.has_cheap_prox and _repays_eigenbasis(problem):
        is_smooth_on_curves = problem.smooth and problem.quadratic.outputs is not None
        return (
            Plan(DouglasRachford()) if is_smooth_on_curves and n * m <= _SMALL_CURVES else splitting
        )
    return second_order


def _needs_multipliers(problem: Problem) -> bool:
    is_for_newton = problem.smooth and problem.terms.coupled_shapes is None
    return problem._is_mixed and not is_for_newton


def _second_order(problem: Problem) -> Solver:
    """The solver for this loss under the ridge penalty whose steps depend least on the values."""
    if problem.loss.is_square:
        return Ridge()
    return Newton() if problem.smooth else InteriorPoint() if problem.piecewise_linear else APGD()


def _subsolver(problem: Problem) -> tuple[Solver, Any]:
    """For a step of `ProximalNewton`, which needs the dual itself, and never only the weights."""
    solver = Newton() if problem.smooth else _second_order(problem)
    return solver, form_of_model(problem) if solver._needs_form(problem) else None


def form_of_model(problem: Problem) -> Form:
    """For a ridge problem that models another penalty. Its Gram may have any scale."""
    form = _dual_form(problem, by_value=False)
    return dataclasses.replace(form, retries=True) if isinstance(form, Direct) else form


def _working_set(problem: Problem, fallback: Plan, solves: int) -> Plan:
    """Its budget is the steps that take as long as a solve by `InteriorPoint`.

    The latter takes hundreds of products, each a pass over the kernel if the Gram is not stored.
    Otherwise it takes a score of factorisations at most, and wins the sooner the fewer the rows.
    """
    if not problem.quadratic.inputs.is_in_memory:
        return Plan(WorkingSet(), None, fallback, 300)
    budget = int(min(max(len(problem.target) ** 2 / 1e5, 6), 60))
    problem = stop_gradient(problem)
    least_lam = _lam_at_bound(problem) / (_BOUND_PER_STEP * budget)
    if (
        solves == 1
        and not is_traced((problem.lam, least_lam))
        and float(problem.lam) < float(least_lam)
    ):
        return fallback
    return Plan(WorkingSet(), None, fallback, budget, least_lam)


@compiled
def _lam_at_bound(problem: Problem) -> Float[Array, ""]:
    """At which C is one, for a kernel and residuals of unit size."""
    return mean_secant(problem) * jnp.mean(problem.quadratic.diagonal()) / len(problem.target)


def _suits_active_set(problem: Problem) -> bool:
    is_joint = problem.ridge and problem.piecewise_linear and not problem.elementwise
    return is_joint and problem.target.size <= _ACTIVE_SET_ENTRIES and _suits_direct(problem, 1)


def _objection(solver: Solver, problem: Problem) -> str | None:
    if problem.has_covariates and not solver.takes_covariates:
        return "takes no `covariates`"
    if _needs_multipliers(problem):
        return "takes no constraint, and among blocks only smooth losses of single entries"
    return solver.objection(problem)


def _fitting(problem: Problem, solver: Solver) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must be an instance such as `jk.solvers.Newton()`, or None; got {solver!r}."
        )
    objection = _objection(solver, problem)
    if objection is not None:
        fitting = [f"`{each.__name__}()`" for each in _SOLVERS if not _objection(each(), problem)]
        raise ValueError(
            f"`{type(solver).__name__}` {objection}. For this problem pass `solver=None`"
            + (f", or one of {', '.join(fitting)}." if fitting else ".")
        )
    is_plain_newton = type(solver) is Newton and problem.loss.is_square
    return Ridge(solver.rank, solver.direct) if is_plain_newton else solver  # pyright: ignore


# The form.


def is_in_weights(problem: Problem) -> bool:
    """Whether it is solved and differentiated in the weights of explicit features."""
    if not (problem.ridge and problem.smooth and problem.elementwise):
        return False
    return problem.quadratic.outputs is None and problem.quadratic.inputs.as_low_rank() is not None


def _weights(problem: Problem, solves: int = 1) -> Weights:
    n, m = problem.target.shape
    moments = 1 if has_one_curvature(problem) else m
    is_exact = problem.loss.is_square and moments == solves == 1
    if is_exact or moments * n * features_of(problem.quadratic).width ** 2 > _COSTLY_MOMENT:
        return shared_moment(problem.quadratic, problem.mass, problem._unpenalised)
    return Weights()


def _dual_form(
    problem: Problem, rank: int | None = None, solves: int = 1, by_value: bool = True
) -> Form:
    """`rank` forces a low-rank preconditioner of that rank on a Gram that has no factor."""
    if _needs_multipliers(problem) and problem.quadratic.inputs.is_in_memory:
        return Direct()
    if problem.terms.coupled_shapes is not None:
        raise ValueError(
            "A loss that couples the entries of a row needs `gram='dense'`. `Huber(kappa, p=1)` "
            "takes them one by one."
        )
    is_free = rank is None or problem.quadratic.inputs.as_low_rank() is not None
    if is_free and _suits_direct(problem, solves):
        return _direct(problem)
    has_choice = is_free and by_value and _may_factorise(problem)
    if is_free and problem.smooth and _repays_eigenbasis(problem):
        basis = eigenbasis(problem.quadratic, problem._unpenalised, problem.target.dtype)
        if not (has_choice and _is_of_classes(problem)):
            return basis
        return _either(problem, solves, lambda: basis, _least_lam_of_classes(problem, basis))
    if has_choice:
        least_lam = (_least_lam_of_classes if _is_of_classes(problem) else _least_lam)(problem)
        return _either(problem, solves, lambda: _preconditioned(problem, None), least_lam)
    return _preconditioned(problem, _rank_by_value(problem) if rank is None else rank)


def _is_of_classes(problem: Problem) -> bool:
    """Whether it is smooth and only the differences within a row count, as under `Softmax`.

    In float32 a joint factor loses the derivative when a class has no row, so those do not count.
    """
    gram = problem.quadratic
    is_plain = gram.outputs is None and gram.by_precision(problem.lam, True, False)
    return is_plain and problem.smooth and problem.loss.shift_invariant and not problem.elementwise


def _may_factorise(problem: Problem) -> bool:
    """Whether the Gram, its factors and their scaled inputs fit in half of one device."""
    gram = problem.quadratic
    n, m = problem.target.shape
    is_by_column = problem.elementwise and gram.outputs is None
    if not (gram.inputs.is_in_memory and (is_by_column or _is_of_classes(problem))):
        return False
    matrices = 2 + _factors(problem) if is_by_column else 3 * (m - 1) ** 2
    size = matrices * n**2 * problem.lam.dtype.itemsize
    return 2 * size <= capacity() and device_count(gram.inputs.stored()) == 1


def _factors(problem: Problem) -> int:
    return 1 if has_one_curvature(problem) else problem.target.shape[1]


def _either(problem: Problem, solves: int, iterative: Callable[[], Form], least_lam: Array) -> Form:
    """Outside `jit` a single solve makes its choice now, and compiles only that form."""
    if solves > 1:
        return Either(iterative(), _direct(problem), least_lam)
    if not is_traced((problem.lam, least_lam)):
        return iterative() if float(problem.lam) >= float(least_lam) else _direct(problem)
    is_needed = largest_in_batch((problem.lam >= least_lam).astype(jnp.int32)) > 0
    made = cond(is_needed, iterative, lambda: zeros_as(iterative))
    return Either(made, _direct(problem), least_lam)


def _of_solver(table: tuple[tuple[T, T, T], ...], problem: Problem) -> T:
    ridge, smooth, kinks = table[on_accelerator()]
    return ridge if problem.loss.is_square else smooth if problem.smooth else kinks


@compiled
def _least_lam(problem: Problem) -> Float[Array, ""]:
    """At which `Preconditioned` takes as long as `Direct`: see `_linear/either.py`."""
    allowed = _of_solver(_CONDITION, problem) * _factors(problem)
    allowed *= (len(problem.target) / 1000) ** 2
    at_one = dataclasses.replace(problem, lam=jnp.ones_like(problem.lam))
    return _condition(at_one, _rank(problem)) / allowed


@compiled
def _least_lam_of_classes(problem: Problem, basis: Eigenbasis | None = None) -> Float[Array, ""]:
    """The same for classes, whose curvatures spread as the probabilities near zero and one.

    The iterations then grow as 1 / √lam, until `lam` is below most of the eigenvalues over n. From
    there on the fit interpolates, and a smaller `lam` changes little.
    """
    n, m = problem.target.shape
    crossing = _CLASSES_LAM[on_accelerator()] * (1000 / n) ** 1.5 / (m - 1) ** 5
    least_lam = max(crossing, _LEAST_CLASSES_LAM) * jnp.mean(problem.quadratic.diagonal())
    return least_lam - (0 if basis is None else basis.values[n // 10, 0] / n)


@compiled
def _condition(problem: Problem, rank: int) -> Float[Array, ""]:
    """That which a preconditioner of this `rank` would leave, less one."""
    curvature = problem.smoothness if problem.smooth else None
    curvature = mean_secant(problem) if curvature is None else curvature
    return curvature * mean_remainder(problem.quadratic, rank) / (rank * problem.lam)


def _suits_direct(problem: Problem, solves: int) -> bool:
    gram = problem.quadratic
    n, m = problem.target.shape
    if gram.inputs.as_low_rank() is not None or not can_be_stored(gram.inputs):
        return False
    if _is_of_classes(problem):
        return n * (m - 1) <= _of_solver(_DIRECT_ROWS, problem)
    if not problem.elementwise or gram.outputs is not None:
        # The curvature of a smooth loss suits `Eigenbasis`, which is faster.
        return not problem.smooth and n * m <= _JOINT_CORE
    if problem.loss.is_square and has_one_curvature(problem):
        if solves > _SOLVES_PER_EIGENBASIS and _repays_eigenbasis(problem):
            return False
        several = 0 if m == 1 else 2048 if m <= _FEW_COLUMNS else EIGENBASIS_ROWS
        return n <= max(_of_solver(_DIRECT_ROWS, problem), several)
    if m > 1:
        return n <= _DIRECT_ROWS_SEVERAL and not (problem.smooth and _repays_eigenbasis(problem))
    return n <= _of_solver(_DIRECT_ROWS, problem)


def _direct(problem: Problem) -> Form:
    gram = problem.quadratic
    if is_in_weights(problem):
        return Weights()
    n, m = problem.target.shape
    is_coupled = not problem.elementwise or gram.outputs is not None
    entries = (n * m) ** 2 if is_coupled else n * n * _factors(problem)
    require_room(entries, problem.lam.dtype, f"The factor for {n:,} rows", "Leave out `direct`.")
    # A `Definite` Gram in float64 needs no second attempt at a factor. Under a smooth loss, any
    # other that needs one is too coarse for this `lam`, and is refused.
    is_sound = problem.smooth or isinstance(gram.inputs, Definite)
    retries = not is_sound or gram.by_precision(problem.lam, False, True)
    return Direct(None if gram.inputs.is_in_memory else gram.inputs.dense(), retries=retries)


def _affords_eigenbasis(problem: Problem) -> bool:
    """Whether the Gram has one that this platform makes in reasonable time."""
    inputs = problem.quadratic.inputs
    features = inputs.as_low_rank()
    side = inputs.size if features is None else features.width
    most = _TPU_EIGENBASIS_ROWS if on_tpu() else EIGENBASIS_ROWS if features is None else side
    return side <= most and has_eigenbasis(problem.quadratic)


def _repays_eigenbasis(problem: Problem) -> bool:
    gram = problem.quadratic
    n, m = problem.target.shape
    features = gram.inputs.as_low_rank()
    if not _affords_eigenbasis(problem):
        return False
    if features is not None:
        return m > 1 or n * features.width**2 > _COSTLY_MOMENT
    has_few_columns = m == 1 or (m <= _FEW_COLUMNS and n > _DIRECT_ROWS_SEVERAL)
    return not (problem.elementwise and gram.outputs is None and has_few_columns)


def _rank(problem: Problem) -> int:
    """Of a preconditioner for a Gram that has no factor."""
    gram = problem.quadratic
    n, m = problem.target.shape
    if gram.outputs is not None:  # Curves keep few eigenfunctions, so each gets more.
        return max(_JOINT_CORE // m, 256 if problem.elementwise else 40)
    if not problem.elementwise:
        return _JOINT_CORE // m
    # Where a product recomputes the Gram, saving one is worth more. The cap is where factorising
    # the core takes as long as the products that it saves.
    return min(128 + n // 16 if can_be_stored(gram.inputs) else 256 + n // 32, 1536)


def _preconditioned(problem: Problem, rank: int | None) -> Preconditioned:
    gram = problem.quadratic
    n, m = problem.target.shape
    features = gram.inputs.as_low_rank()
    rank = (
        min(max(_rank(problem) if rank is None else rank, 1), n)
        if features is None
        else features.width
    )
    block = neighbours = 0
    if m == 1 and features is None and gram.outputs is None:
        if gram.inputs.is_in_memory and not problem.smooth:
            # It should cover the free support vectors, which are seldom above a sixth of the rows.
            # Past half of the rows, or 2,048, its factorisation costs more than it saves.
            block = min(max(n // 6, 480), n // 2, 2048)
        elif (
            problem.smooth
            and n > _NEIGHBOUR_ROWS
            and not (on_accelerator() or can_be_stored(gram.inputs))
        ):
            # Ten save a third to two thirds of the products under a rough kernel of few features,
            # and twenty no more. On fewer rows the two products that find them outweigh that.
            neighbours = 10
    sizes = rank, max(_JOINT_CORE // rank, 2), block, neighbours
    approximation = woodbury(gram, problem.target, problem.elementwise, *sizes)
    has_single = _has_costly_products(problem) and gram.inputs.kernel.known_definite  # pyright: ignore
    return Preconditioned(approximation, single_gram(gram.inputs) if has_single else None)


def _has_costly_products(problem: Problem) -> bool:
    gram = problem.quadratic
    is_plain = problem.smooth and problem.elementwise and gram.outputs is None
    is_large = isinstance(gram.inputs, MatrixFree) and gram.inputs.size >= _COSTLY_ROWS
    return is_plain and is_large and gram.by_precision(problem.lam, True, False)


def _rank_by_value(problem: Problem) -> int:
    """Outside `jit`, a `lam` that would take hundreds of products gets a larger preconditioner."""
    rank = _rank(problem)
    if is_traced(problem) or not _has_costly_products(problem):
        return rank
    affordable = capacity() // (_FACTOR_COPIES * 8 * len(problem.target))
    coarse, usual = (float(_condition(problem, each)) for each in (rank // 2, rank))
    # Doubling the rank about halves that estimate even under a rough kernel. With so little gain,
    # the larger factor repays its cost only where the products would run into the hundreds.
    is_hard = usual > _HARD and coarse > (2 if usual > _VERY_HARD else 3) * usual
    return int(max(min(3 * rank, _LARGEST_RANK, affordable), rank)) if is_hard else rank


def with_system(problem: Problem, curvature: Curvature, use: Callable[[System], T]) -> T:
    """`use` of the system for a derivative in the dual, if the solver has left no form."""
    n, m = problem.target.shape
    gram = problem.quadratic

    def by(form: Form) -> T:
        return by_form(form, problem.lam, lambda form: use(make_system(problem, form, curvature)))

    is_plain = m == 1 and gram.outputs is None and gram.inputs.as_low_rank() is None
    if problem.smooth or not is_plain or n <= _of_solver(_DIRECT_ROWS, problem):
        return by(_dual_form(problem))
    # Few rows are on a kink. Factorising so many costs about twenty products with the whole Gram.
    size = min(max(n // 6, 384), 4096)
    are_few = largest_in_batch(jnp.sum(curvature(jnp.ones_like(problem.target)) > 0)) <= size
    return cond(are_few, lambda: by(Direct(rows=size)), lambda: by(_dual_form(problem)))


def form_for_statistics(problem: Problem, curvature: Curvature) -> Form:
    """For leverages and standard errors, which are exact wherever memory allows."""
    gram = problem.quadratic
    like = curvature.zeros()
    features = gram.inputs.as_low_rank()
    is_one_column = not couples_columns(gram, curvature)
    if features is not None and is_one_column and len(like) * features.width <= _FEATURE_ENTRIES:
        return Weights()
    if (gram.inputs.is_in_memory or features is not None) and like.size <= _EXACT_STATISTICS:
        return Direct()
    return _dual_form(dataclasses.replace(problem, target=like, smooth=True), by_value=False)
