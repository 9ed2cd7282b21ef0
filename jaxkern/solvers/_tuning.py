"""The constants that trade one cost against another. None of them changes what is solved.

A CPU's were set by timings on two cores, in float64. An accelerator's come from counts of
operations and of sequential steps, and no timing stands behind them.
"""

from jaxkern._runtime.platforms import on_accelerator, on_tpu

# Rows up to which a Cholesky factorisation at every step beats a low-rank preconditioner, which
# also takes twice as long to compile. An interior point needs more iterations of the latter.
DIRECT_ROWS_SMOOTH = 640
DIRECT_ROWS = 768
# There each iteration of conjugate gradients waits for the host, and is bound by reading the Gram.
# A factorisation of this size is 2e11 operations, a few milliseconds of a large GPU's peak rate.
_ACCELERATOR_DIRECT_ROWS = 8192
# Each column has a factorisation of its own, so several columns soon repay an eigenbasis.
DIRECT_ROWS_SEVERAL = 512
FEW_COLUMNS = 4
# Rows times classes up to which one joint factorisation is faster than a warm `DouglasRachford`.
ACTIVE_SET_ENTRIES = 160
EIGENBASIS_ROWS = 4096  # Beyond this, an eigendecomposition costs more than a whole solve.
# Beyond this JAX gives a TPU a recursive method, which takes minutes to compile.
_TPU_EIGENBASIS_ROWS = 256
SOLVES_PER_EIGENBASIS = 15  # Cholesky factorisations that take as long as one eigendecomposition.
# Rows up to which the lanes of a `vmap` take their direct steps together on a CPU too. One by one,
# the time would go on dispatching kernels. Beyond, it would go on waiting for the slowest lane.
LOCKSTEP_ROWS = 32
# Flops of Φᵀ H Φ above which one eigendecomposition beats forming it at every step.
COSTLY_MOMENT = 1e9
# Features up to which the square loss forms Φᵀ W Φ anew for each solve, and works in the weights.
FEW_FEATURES = 128
# The side of the matrix that is factorised when the outputs are coupled: rank times outputs.
JOINT_CORE = 1280
# Entries of curves up to which a smooth loss has no fallback. Splitting converges there by itself,
# at worst a few times later, and a second solver would double the time to compile.
SMALL_CURVES = 16_384


def can_diagonalise(side: int) -> bool:
    """Whether a default may take an eigendecomposition of that size on this platform."""
    return not on_tpu() or side <= _TPU_EIGENBASIS_ROWS


def direct_rows_on_kinks() -> int:
    return _ACCELERATOR_DIRECT_ROWS if on_accelerator() else DIRECT_ROWS


def direct_ridge_rows(m: int) -> int:
    """Rows up to which the square loss factorises the Gram, once for all its `m` columns."""
    return 1280 if m == 1 else 2048 if m <= FEW_COLUMNS else EIGENBASIS_ROWS


def preconditioner_rank(n: int, stored: bool) -> int:
    """For independent columns. Where a product recomputes the Gram, saving one is worth more.

    The cap is where factorising the core takes as long as the products that it saves.
    """
    return min(128 + n // 16 if stored else 256 + n // 32, 1536)


def neighbour_count(n: int) -> int:
    """For the sparse part of a preconditioner, on a Gram that is not stored.

    Ten save a third to two thirds of the products under a rough kernel of few features, and twenty
    no more. Finding them takes two products and a second to compile, and each linear system then
    costs time linear in n. On fewer rows that outweighs the saving.
    """
    return 10 if n > 16_000 and not on_accelerator() else 0


def coupled_rank(m: int, curves: bool, elementwise: bool) -> int:
    """What `JOINT_CORE` leaves for each output. Curves keep few eigenfunctions, so get more."""
    least = 0 if not curves else 256 if elementwise else 40
    return max(JOINT_CORE // m, least)


def exact_block(n: int) -> int:
    """Rows on which an interior point's preconditioner is exact.

    They should cover the free support vectors, which are seldom above a sixth of the rows. Past
    half of the rows, or 2,048, the block's factorisation costs more than it saves.
    """
    return min(max(n // 6, 480), n // 2, 2048)


def set_budget(n: int, stored: bool, solves: int) -> int:
    """Steps of `WorkingSet` that take as long as a solve by `InteriorPoint`.

    The latter takes hundreds of products, each a pass over the kernel if the Gram is not stored.
    On few rows it takes a score of small factorisations instead, and so wins much sooner. A grid
    profits by that. A single solve does not, since it compiles its fallback only if it needs it.
    """
    if not stored:
        return 300
    return 5 if solves > 1 and n <= DIRECT_ROWS else 30


def splitting_budget(smooth: bool, m: int) -> int:
    """Steps of `DouglasRachford` that take as long as a solve by a second-order method."""
    return 12 if smooth else min(40 + 2 * m, 150)


def free_rows(n: int) -> int:
    """Rows on a kink up to which a derivative factorises their Gram alone.

    That then costs about as much as twenty products with the whole Gram.
    """
    return min(max(n // 6, 384), 4096)


def repays_eigenbasis(n: int, solves: int) -> bool:
    """Whether a grid of support vector machines is faster by splitting than by working sets."""
    return not on_accelerator() and 512 < n <= 2048 and solves >= n / 40
