"""From an experiment's `metrics` to the objects that compute them."""

from collections.abc import Sequence

from ..data.examples import Examples
from ..experiment.schema import IN_MEMORY, MetricSection
from ..networks.metrics import standard as metrics
from ..networks.metrics.agreement import Cosine, DigitalNetwork, Divergence
from ..networks.metrics.metric import Metric
from ..networks.metrics.perplexity import Perplexity
from ..networks.metrics.user_metric import UserMetric, load_function
from ..networks.network import Network
from .supplied import Supplied, not_supplied


def make_metrics(
    sections: Sequence[MetricSection],
    network: Network,
    supplied: Supplied,
    studied: Examples,
    predicts_next_token: bool,
) -> list[Metric]:
    digital = DigitalNetwork(network)
    made = [
        _make_metric(section, k, network, digital, supplied) for k, section in enumerate(sections)
    ]
    if predicts_next_token and studied.tokens is not None:
        for metric in made:
            if isinstance(metric, metrics.ClassMetric):
                metric.predict_next_tokens(with_labels=studied.labels is not None)
    return made


def _make_metric(
    section: MetricSection,
    number: int,
    network: Network,
    digital: DigitalNetwork,
    supplied: Supplied,
) -> Metric:
    where, head = f"metrics.{number}", network.head
    match section.kind:
        case "accuracy":
            return metrics.TopK(where, head, 1, section.output, section.class_axis)
        case "top_k":
            return metrics.TopK(where, head, section.k or 5, section.output, section.class_axis)
        case "cross_entropy":
            return metrics.CrossEntropy(where, head, section.output, section.class_axis)
        case "perplexity":
            return Perplexity(where, head, section.output, section.class_axis)
        case "divergence":
            return Divergence(where, network, digital, section.output, section.class_axis)
        case "cosine":
            return Cosine(where, network, digital, section.output)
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
