r"""The scores from which linear IV chooses a bandwidth (Newey and West 1994), as in Stata's ivreg2.

.. math:: f_t = \hat u_t \sum_j z_{tj},

the 2SLS residual times the sum of the instruments and controls, less their effects and without the
constant.
"""

import numpy as np

from weakiv._estimators.linear.estimates import two_stage
from weakiv._estimators.linear.system import LinearSystem
from weakiv._typing import Array


def summed_scores(system: LinearSystem) -> Array:
    """Return each row's score."""
    design = system.design
    summed = np.arange(len(design.kept)) < design.z.stop
    summed[0] &= not design.sample.has_intercept
    summed[design.dummies] = False
    maps = 1.0 * summed
    if design.sample.categories:  # which are taken out, as absorbed effects are
        upper, effects = design.upper, design.dummies
        maps[effects] = -np.linalg.lstsq(upper[:, effects], upper @ maps, rcond=None)[0]
    return design.values(system.residual_map(two_stage(system))) * design.values(maps)
