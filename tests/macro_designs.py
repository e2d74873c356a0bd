"""Made-up series, panels and shift-share designs."""

import numpy as np
import pandas as pd
from scipy import signal

ROOT, BURN_IN = 0.95, 100


def series(seed, periods=200, zeros=0.0, strength=0.5):
    """Two AR(1) series. A shock that raises x by 1 raises y by ``ROOT**h`` after h periods.

    The instrument is normal, or with ``zeros`` has that share of them and heavy tails.
    """
    rng = np.random.default_rng(seed)
    z, v, u = rng.normal(size=(3, BURN_IN + periods))
    if zeros:
        z = (
            rng.standard_t(3, len(z))
            * (rng.random(len(z)) > zeros)
            / np.sqrt(3 * (1 - zeros))
        )
    news = strength * z + v
    x, y = signal.lfilter([1], [1, -ROOT], [news, news + 0.8 * v + 0.6 * u])
    return pd.DataFrame({"y": y, "x": x, "z": z})[BURN_IN:].assign(t=range(periods))


def panel(seed, units=12, periods=60, common=False):
    """Such series for several units. ``common`` makes the instrument an exposure to one shock."""
    data = pd.concat(
        [series([seed, i], periods).assign(unit=i) for i in range(units)],
        ignore_index=True,
    )
    if common:
        own, shock = data.z.copy(), np.random.default_rng(seed).normal(size=periods)
        data["z"] = shock[data.t] * (1 + data.unit % 3)
        data["x"] += data.z - own / 2
    return data


def short_panel(seed, units, periods, root, spread=0.0):
    """Units in which a shock raises y by ``root**h`` after h periods.

    ``spread`` is the standard deviation of the units' effects in y, x and z.
    """
    rng, start = np.random.default_rng(seed), 0 if root == 1 else 30
    z, v, u = rng.normal(size=(3, start + periods, units))
    x = z + 0.5 * v
    y = signal.lfilter([1], [1, -root], x + 0.4 * v + 0.3 * u, axis=0)
    effects = spread * rng.normal(size=(3, 1, units))
    columns = (np.array([y, x, z])[:, start:] + effects).reshape(3, -1)
    t, unit = np.divmod(np.arange(units * periods), units)
    return pd.DataFrame(dict(zip("yxz", columns, strict=True))).assign(t=t, unit=unit)


def regions(seed, rows=300, sectors=100, strength=1.0):
    """Return regions whose errors are shift-share too, and their shares. The effect is 1."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(sectors, 0.05), rows)
    z, omitted = rng.normal(size=(2, sectors)) @ shares.T
    w, v, u = rng.normal(size=(3, rows))
    x = strength * z + w / 2 + omitted + v / 4
    data = {"y": x + w + 2 * omitted + u / 4, "x": x, "z": z, "w": w}
    extra = {"state": np.arange(rows) % 30, "weight": rng.uniform(0.5, 2, rows)}
    return pd.DataFrame(data | extra), shares
