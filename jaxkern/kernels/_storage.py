"""How a Gram is held, where the user leaves that to us."""

import math
from typing import Any, Literal, get_args

from jaxkern._inputs.checks import Points, one_of
from jaxkern._runtime.memory import capacity, device_count
from jaxkern._runtime.precision import float_dtype
from jaxkern.kernels._distance import UNROLLED

Storage = Literal["auto", "dense", "matrix_free", "nystrom"]

# The share of memory that a dense Gram may take. On few features, recomputing an entry is about as
# fast as reading it, so little is gained by more. On many it is several times slower.
_DENSE_SHARE = 1 / 16
_DENSE_SHARE_OF_MANY_FEATURES = 1 / 4
_UNKNOWN_MEMORY = 16e9
# An exact fit of this many rows takes about a minute on two cores. The limit is the same on every
# machine, so that whether a model is approximate does not depend on where it was fitted.
EXACT_ROWS = 60_000
_MOST_CENTRES = 2000  # A fit's time grows as their square.


def check_storage(gram: Any, centres: Any) -> None:
    one_of(gram, "gram", get_args(Storage))
    if centres is not None and gram not in ("nystrom", "auto"):
        raise ValueError("`gram='nystrom'` and `centres`, a count or an array, go together.")


def default_centres(n: int) -> int:
    """In proportion to √n, at which Nyström's error falls as fast as that of an exact fit.

    See Rudi, Camoriano and Rosasco, "Less is more: Nyström computational regularization".
    """
    return min(n, math.ceil(4 * math.sqrt(n)), _MOST_CENTRES)


def storage_by_size(x: Points) -> Storage:
    n = len(x)
    if n > EXACT_ROWS:
        return "nystrom"
    memory = capacity(device_count(x))
    share = _DENSE_SHARE if math.prod(x.shape[1:]) <= UNROLLED else _DENSE_SHARE_OF_MANY_FEATURES
    room = share * (memory if math.isfinite(memory) else _UNKNOWN_MEMORY)
    return "dense" if n * n * float_dtype(x).itemsize <= room else "matrix_free"
