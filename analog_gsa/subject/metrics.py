"""From an experiment's `metrics` to the objects that compute them."""

from ..experiment.schema import IN_MEMORY, MetricSection
from ..networks import metrics
from ..networks.metric import Metric
from ..networks.network import Network
from ..networks.user_metric import UserMetric, load_function
from .supplied import Supplied, not_supplied


def make_metric(
    section: MetricSection, number: int, network: Network, supplied: Supplied
) -> Metric:
    where, head = f"metrics.{number}", network.head
    match section.kind:
        case "accuracy":
            return metrics.TopK(where, head, 1, section.output, section.class_axis)
        case "top_k":
            return metrics.TopK(where, head, section.k or 5, section.output, section.class_axis)
        case "cross_entropy":
            return metrics.CrossEntropy(where, head, section.output, section.class_axis)
        case "mean_output":
            return metrics.MeanOutput(where, head, section.output)
        case "mean_squared_error":
            return metrics.SquaredError(where, head, section.output)
    assert section.function
    where = f"{where}.function"
    file, _, name = section.function.rpartition(":")
    if file != IN_MEMORY:
        return UserMetric(where, network, load_function(section.function, where), section.function)
    if name not in supplied.functions:
        raise not_supplied(where, f"metric '{name}'", "metric")
    return UserMetric(where, network, supplied.functions[name], name)
