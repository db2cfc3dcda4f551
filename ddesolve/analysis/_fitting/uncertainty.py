"""The covariance of fitted parameters, and the reasons not to trust them."""

from collections.abc import Iterator

import numpy as np

from .search import WEIGHTS, Found

#: A combination of parameters with less than this share of the strongest effect has none.
_NO_EFFECT = 1e-6


def covariance(found: Found, loss: str, f_scale: float, is_absolute: bool) -> np.ndarray:
    """It is infinite for the parameters that the data cannot tell apart."""
    lengths = np.linalg.norm(found.jacobian, axis=0)
    lengths[lengths == 0] = 1.0
    count, scaled = len(lengths), found.jacobian / lengths
    _, sizes, directions = np.linalg.svd(
        np.vstack([scaled, np.zeros((count, count))]), full_matrices=False
    )
    has_effect = sizes > _NO_EFFECT * sizes[0]
    root = directions[has_effect].T / sizes[has_effect] / lengths[:, None]
    freedom = len(found.residuals) - int(has_effect.sum())
    variance = (
        1.0 if is_absolute else _variance(found.residuals / f_scale, loss, freedom) * f_scale**2
    )
    result = variance * root @ root.T
    is_free = (abs(directions[~has_effect]) > 1e-3).any(axis=0) | np.isnan(variance)
    result[is_free], result[:, is_free] = np.inf, np.inf
    return result


def _variance(r: np.ndarray, loss: str, freedom: int) -> float:
    """Huber's estimate, which for the linear loss is the mean square of the residuals."""

    def pull(r: np.ndarray) -> np.ndarray:
        return r * WEIGHTS[loss](r * r)

    step = 1e-6 * (1 + abs(r))
    stiffness = np.mean((pull(r + step) - pull(r - step)) / (2 * step))
    return (
        float((pull(r) ** 2).sum() / freedom / stiffness**2)
        if freedom > 0 and stiffness > 0
        else np.nan
    )


def caveats(
    names: list[str], found: Found, stderr: np.ndarray, guess: np.ndarray, bounds: np.ndarray
) -> Iterator[str]:
    if found.message:
        yield f"The fit has not converged: {found.message} Raise max_nfev, or improve the guess."
    sizes = np.maximum(abs(found.values), abs(guess))
    for i, name in enumerate(names):
        value, (low, high) = found.values[i], bounds[:, i]
        size = min(sizes[i] if guess[i] else np.inf, high - low)
        if found.obstacles[i]:
            yield (
                f"{name} could not be fitted, as the model fails for values near {value:g}. "
                f"{found.obstacles[i]}"
            )
        elif stderr[i] > size or stderr[i] == np.inf:
            yield (
                f"The data do not determine {name}: its standard error is {stderr[i]:.2g}. Fix it "
                "in the model, or add data that depend on it."
            )
        near = 1e-6 * found.sizes[i] + (1e-3 * stderr[i] if stderr[i] < size else 0.0)
        for bound in (bound for bound in (low, high) if abs(value - bound) <= near):
            yield (
                f"{name} ends on its bound {bound:g}, where standard errors do not hold. Widen the "
                "bounds, or fix it in the model."
            )
