"""Reads the Dockerfile, as far as this one uses the language."""

import json
import shlex
from dataclasses import dataclass, field, replace

from harness.requirements import REPOSITORY


@dataclass(frozen=True)
class Config:
    """What a step or a container runs with."""

    environment: dict = field(default_factory=dict)
    user: str = "0:0"
    folder: str = "/"
    volumes: tuple = ()
    ports: tuple = ()
    entrypoint: tuple = ()
    command: tuple = ()
    health_check: tuple = ()

    def after(self, instruction, text):
        match instruction:
            case "ENV":
                added = dict(word.split("=", 1) for word in shlex.split(text))
                return replace(self, environment=self.environment | added)
            case "USER":
                return replace(self, user=text)
            case "WORKDIR":
                return replace(self, folder=text)
            case "VOLUME":
                return replace(self, volumes=(*self.volumes, text))
            case "EXPOSE":
                return replace(self, ports=(*self.ports, *map(int, text.split())))
            case "ENTRYPOINT":
                return replace(self, entrypoint=tuple(json.loads(text)))
            case "CMD":
                return replace(self, command=tuple(json.loads(text)))
            case "HEALTHCHECK":
                return replace(self, health_check=tuple(json.loads(text.partition(" CMD ")[2])))
            case "RUN" | "COPY":
                return self
        raise NotImplementedError(instruction)


@dataclass(frozen=True)
class Stage:
    parent: str
    steps: list  # (instruction, text)


def stages():
    found = {}
    for line in (REPOSITORY / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        instruction, _, text = line.partition(" ")
        if instruction == "FROM":
            parent, name = text.split(" AS ")
            stage = found[name] = Stage(parent, [])
        elif line and not line.startswith("#"):
            stage.steps.append((instruction, text))
    return found


def config_of(name):
    """At the end of a stage. The base image sets nothing that matters here."""
    if (stage := stages().get(name)) is None:
        return Config()
    config = config_of(stage.parent)
    for step in stage.steps:
        config = config.after(*step)
    return config


def parse_copy(text):
    """The options, the sources and the destination."""
    words = text.split()
    options = dict(word[2:].split("=") for word in words if word.startswith("--"))
    return options, words[len(options) : -1], words[-1]
