"""The prior of the paper's dynamic model, as a part that a log's method can extend."""

from torch import nn

from abpkit.core.autoregression.model import Autoregression
from abpkit.model.prior import Prior


class AutoregressivePrior(Prior):
    """A prior that `--model timeseries` can give more lags than one, and infer exactly.

    Examples:
        >>> prior = AutoregressivePrior()
        >>> len(prior.extend(n_blocks=2))
        2
    """

    couples_examples = True

    def extend(self, n_blocks: int) -> list[Autoregression]:
        """Add a process for each block of features. They are independent of one another."""
        processes = [Autoregression() for _ in range(n_blocks)]
        self.processes = nn.ModuleList(processes)
        return processes
