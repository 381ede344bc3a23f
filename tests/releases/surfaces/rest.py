"""The routes, parameters and bodies of an OpenAPI document."""

from collections import defaultdict
from functools import reduce


def describe(document):
    """Fields go by where a client meets them, so a schema may be renamed or split."""
    walk = _Walk(document)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            walk.operation(f"{method.upper()} {path}", operation)
    return dict(walk.facts)


class _Walk:
    def __init__(self, document):
        self._document = document
        self.facts = defaultdict(set)

    def operation(self, route, operation):
        traits = self.facts[route]
        traits.add(f"id {operation.get('operationId')}")  # It names a generated client's method.
        for parameter in map(self._resolved, operation.get("parameters", ())):
            name = f"{parameter['in']} {parameter['name']}"
            self._schema(f"{route} {name}", parameter.get("schema", {}), sent=True)
            if parameter.get("required"):
                traits.add(f"needs {name}")
        body = self._resolved(operation.get("requestBody", {}))
        if body.get("required"):
            traits.add("needs a body")
        self._content(f"{route} body", body, sent=True)
        for status, reply in operation["responses"].items():
            traits.add(f"answers {status}")
            self._content(f"{route} {status}", self._resolved(reply), sent=False)

    def _content(self, place, message, *, sent):
        for media_type, content in message.get("content", {}).items():
            self._schema(f"{place} {media_type} $", content.get("schema", {}), sent=sent)

    def _schema(self, place, schema, *, sent, within=()):
        """What a client sends may take more types than before, and what it reads fewer."""
        if reference := schema.get("$ref"):
            if reference in within:
                return
            schema, within = self._resolved(schema), (*within, reference)
        traits = self.facts[place]
        types = schema.get("type", [])
        for name in [types] if isinstance(types, str) else types:
            traits.add(f"takes {name}" if sent else f"may be {name}")
        values = [schema["const"]] if "const" in schema else schema.get("enum", ())
        traits |= {f"value {value}" for value in values}
        if sent and values:
            traits.add("needs a listed value")
        traits |= {f"{'needs' if sent else 'has'} {name}" for name in schema.get("required", ())}

        inner = [(f".{name}", one) for name, one in schema.get("properties", {}).items()]
        inner += [("", one) for key in ("anyOf", "oneOf", "allOf") for one in schema.get(key, ())]
        inner += [("[]", schema.get("items")), (".*", schema.get("additionalProperties"))]
        for step, one in inner:
            if isinstance(one, dict):
                self._schema(place + step, one, sent=sent, within=within)

    def _resolved(self, part):
        if "$ref" not in part:
            return part
        return reduce(dict.__getitem__, part["$ref"].split("/")[1:], self._document)
