"""Which solver answered, and through which form of the linear system, as one number.

It is an array, since under `jit` a fallback's answer is known only when the program runs. Saved
files hold these numbers: add to the tables, and never reorder them.
"""

_SOLVERS = {
    "Solver": "a solver of your own",
    "Ridge": "ridge regression",
    "Newton": "Newton",
    "InteriorPoint": "InteriorPoint",
    "WorkingSet": "WorkingSet",
    "DouglasRachford": "DouglasRachford",
    "ProximalNewton": "ProximalNewton",
    "APGD": "APGD",
    "BlockCoordinate": "BlockCoordinate",
    "DualGradient": "DualGradient",
    "ActiveSet": "an active-set method",
    "Multipliers": "the method of multipliers",
}
_FORMS = {
    "object": "",
    "Form": ", by another form of the linear system",
    "Direct": ", by Cholesky factorisation",
    "Weights": ", in the features' weights",
    "Eigenbasis": ", in the Gram's eigenbasis",
    "Preconditioned": ", by preconditioned conjugate gradients",
}


def _position(table: dict[str, str], instance: object) -> int:
    ours = (c for c in type(instance).__mro__ if c.__module__.startswith(("jaxkern", "builtins")))
    return next(list(table).index(c.__name__) for c in ours if c.__name__ in table)


def method_number(solver: object, form: object) -> int:
    return 100 * _position(_SOLVERS, solver) + _position(_FORMS, form)


def method_in_words(number: int) -> str:
    return list(_SOLVERS.values())[number // 100] + list(_FORMS.values())[number % 100]
