"""Statistics as a user would write them."""

import numpy as np

import homoclinic as hc


class Irreversibility(hc.Statistic):
    window = 2

    def terms(self, x):
        before, now = x
        return {"square": (now - before) ** 2, "cube": (now - before) ** 3}

    def finish(self, square, cube):
        return {"increment_skewness": cube / square**1.5}


class Structure(hc.Statistic):
    """Mean absolute increments at several lags, to a power."""

    window: int = 5
    stride: int = 1
    order: float = 2.0

    def terms(self, x):
        return {"increment": abs(x[1:] - x[0]) ** self.order, "first": x[0]}

    def finish(self, increment, first):
        return {"structure": ("lag", increment), "level": first}

    def coords(self):
        return {"lag": np.arange(1, self.window)}


def whole_windows(values, window, stride=1):
    """Return the windows without a gap, as [place, window]."""
    windows = np.lib.stride_tricks.sliding_window_view(values, window)[::stride]
    return windows[~np.isnan(windows).any(axis=1)].T
