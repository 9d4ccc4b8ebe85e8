"""Each column's mean."""

from abpkit.signals.processes import Process


class ColumnProcess(Process):
    """Columns have no neighbours, and each has a unit of its own."""

    baseline = "column means"
    has_units = True
