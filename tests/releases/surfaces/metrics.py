"""The names, types and labels of the metrics."""

from prometheus_client.parser import text_string_to_metric_families


def describe(scraped):
    """A new label is a burden: it splits the series that a query or an alert expects."""
    facts = {}
    for family in text_string_to_metric_families(scraped):
        for sample in family.samples if family.name.startswith("geminet_") else ():
            traits = facts.setdefault(sample.name, {family.type})
            for label, value in sample.labels.items():
                traits |= {f"label {label}", f"may be split by {label}"}
                # The bounds of buckets, and which model is active, are not part of the promise.
                if label != "le" and not sample.name.endswith("_info"):
                    traits.add(f"{label}={value}")
    return facts
