"""The exact learning step of a vector autoregression: ridge regression on a completed path."""

import torch
from torch import Tensor

from abpkit.core.autoregression.model import Autoregression, Paths
from abpkit.core.tensors import chunks

# Litterman's Minnesota prior, as so many steps of data that say "no effect". It grows with the lag.
OTHERS_RIDGE = 100.0
OWN_RIDGE = 2.0
KNOWN_RIDGE = 3.0
LEAST_CHANGE = 1e-4  # Of a standardised feature's mean square step.
NUGGET = 1e-3  # As a share of Q's diagonal. Two features may be copies of one another.
LEAST_VARIANCE = 1e-6
VALUES_AT_ONCE = 2**22


def fit_autoregression(process: Autoregression, completed: Paths, volatility: Tensor) -> None:
    """Set A, B and Q of every order. Each learns from all the steps that have its lags.

    A step counts for less where its volatility is high.

    Examples:
        >>> y = (-1.0) ** torch.arange(2000)[:, None]
        >>> process = Autoregression(lags=[1])
        >>> fit_autoregression(process, Paths(y, y != 0, y**2, torch.arange(2000)), y**2)
        >>> round(float(process.transitions[1]), 1)
        -1.0
    """
    values = completed.values
    size = values.shape[1]
    n_known = completed.known.shape[1]
    n_lags = len(process.lags)
    weights = volatility.square().mean(1).rsqrt()
    weights /= weights.mean()
    ridge = _ridge(completed, n_lags)
    process.transitions = values.new_zeros(n_lags + 1, n_lags * size, size)
    process.inputs = values.new_zeros(n_lags + 1, n_known, size)
    process.whiteners = values.new_zeros(n_lags + 1, size, size)

    # The Gram matrix of [Z_t, C_t, Z_{t-l}, …]. That of a lower order is its leading corner.
    gram = ridge.new_zeros(size + len(ridge), size + len(ridge))
    count = 0
    for order, steps in reversed(list(enumerate(process.steps_by_order(completed.ages)))):
        width = size + n_known + order * size
        gram = gram[:width, :width]
        for part in chunks(len(steps), width, VALUES_AT_ONCE):
            own = steps[part]
            columns = values[own], completed.known[own], process.past(values, own, order)
            design = (torch.cat(columns, 1) * weights[own, None].sqrt()).double()
            gram = gram.addmm(design.T, design)
        count += len(steps)
        coefficients, covariance = _regress(gram, ridge[: width - size], size, order, count)
        process.inputs[order] = coefficients[:n_known]
        process.transitions[order, : order * size] = coefficients[n_known:]
        process.whiteners[order] = torch.linalg.cholesky(covariance).inverse().T


def _ridge(completed: Paths, n_lags: int) -> Tensor:
    """The penalty on each of [factors + L · D] regressors, in the equations of other features."""
    changes = completed.values.diff(dim=0)[completed.ages[1:] > 0]
    typical = changes.square().mean(0).nan_to_num(1.0).double() + LEAST_CHANGE
    ranks = torch.arange(1, n_lags + 1, device=typical.device)
    known = typical.new_full((completed.known.shape[1],), KNOWN_RIDGE)
    return torch.cat([known, OTHERS_RIDGE * (ranks[:, None] * typical).flatten()])


def _regress(
    gram: Tensor, ridge: Tensor, size: int, order: int, count: int
) -> tuple[Tensor, Tensor]:
    """The coefficients [regressors, D] and Q, from so many steps.

    A feature's own lags have a lighter penalty. That changes its equation's matrix in `order`
    places, so Woodbury's identity lets all equations share one inverse.
    """
    squares = gram[:size, :size]
    products = gram[size:, :size]
    regressors = gram[size:, size:]
    inverse = (regressors + ridge.diag()).inverse()
    coefficients = inverse @ products
    features = torch.arange(size, device=gram.device)
    first_lag = len(ridge) - order * size
    own = first_lag + features[:, None] + size * torch.arange(order, device=gram.device)
    relief = ridge[own] * (1 - OWN_RIDGE / OTHERS_RIDGE)
    capacitance = (1 / relief).diag_embed() - inverse[own[:, :, None], own[:, None]]
    corrections = torch.linalg.solve(capacitance, coefficients[own, features[:, None]][..., None])
    coefficients = coefficients + (inverse[:, own] * corrections[..., 0]).sum(2)

    explained = coefficients.T @ products
    scatter = squares - explained - explained.T + coefficients.T @ regressors @ coefficients
    n_fitted = (inverse * regressors).sum()
    n_free = (count - n_fitted).clamp(min=1)
    # A few steps cannot tell how so many features vary together, so Q leans to its diagonal.
    variances = (scatter.diagonal() / n_free).clamp(min=LEAST_VARIANCE)
    lean = NUGGET + size / (size + n_free) ** 1.5
    return coefficients, scatter / n_free + (lean * variances + LEAST_VARIANCE).diag()
