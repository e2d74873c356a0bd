"""Functions of a fit's parameters. ``Results`` takes ``derived`` as its method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._options.functions import (
    Function,
    callers_names,
    read_callback,
    read_expression,
)


def derived(self: Any, /, **functions: str | Callable[[Any], Any]) -> Any:
    r"""Return functions of the parameters, with their own estimates, tests and sets.

    This does the work of Stata's ``nlcom`` and ``lincom``, and stays robust. The null
    :math:`f(\theta) = c` is tested over the :math:`\theta` that satisfy it, as after a change of
    parameters. A ratio whose denominator may be zero gets an unbounded or split set.

    Parameters
    ----------
    **functions : str or callable
        Each function by name. Text is a Python expression in the parameters, which are named as
        they are printed or as ``Q("name")``. It may use NumPy's common functions, and your own
        variables. A callable gets the parameters as an array in the order of ``params``, which also
        takes their names, as in ``lambda b: b["x1"] / b["x2"]``. It returns one number.

    Returns
    -------
    DerivedResults
        Its ``bse`` come from the delta method. Its default ``nuisance`` is ``"refined"``.

    References
    ----------
    Andrews, D. W. K. (2017). Identification-robust subvector inference. Cowles Foundation
    Discussion Paper 2105.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> res.conf_set("ar")
    95% AR set for beta: [-0.05025, 1.360]
    >>> res.derived(inverse="1 / beta").conf_set("ar")
    95% AR set for inverse: (-inf, -19.90] U [0.7354, inf)
    """
    if not functions:
        raise TypeError("Name at least one function, as in derived(total='x1 + x2').")
    env, read = callers_names(), dict[str, Function]()
    for name, given in functions.items():
        if isinstance(given, str):
            read[name] = read_expression(given, self._names, env)
        elif callable(given):
            errors = np.nan_to_num(self.bse.to_numpy(), posinf=1)
            read[name] = read_callback(
                name, given, self._names, self._tested, self._params, errors
            )
        else:
            raise TypeError(
                f"{name} must be text such as 'x1 + x2', or a function of the parameters, not "
                f"{type(given).__name__}."
            )
    return self._derived_kind(self, read)
