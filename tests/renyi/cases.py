"""The reference certificates, and small tools that the renyi tests share."""

from typing import NamedTuple

import pytest

from qkdpost import Config
from qkdpost.core.renyi import source as sources
from qkdpost.core.renyi.certificate import Certificate, Labels
from qkdpost.core.renyi.source import Source
from qkdpost.model import certificate as stored
from tests.support import read_vectors

VECTORS = read_vectors("renyi.jsonl")
each_vector = pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])


class Case(NamedTuple):
    config: Config
    source: Source
    counts: Labels
    certificate: Certificate | None


def labels(record):
    def of(basis):
        return [n - m for n, m in zip(basis["detections"], basis["errors"], strict=True)] + basis["errors"]

    return Labels(of(record["X"]), of(record["Z"]))


def source_of(protocol, vacuum_key=False):
    config = Config.parse({"protocol": protocol})
    return sources.source_of(*config.protocol.plain(config.security.plain())[:3], vacuum_key)


def case(name):
    (vector,) = (vector for vector in VECTORS if vector["name"] == name)
    config = Config.parse(vector["config"])
    certificate = vector["certificate"] and stored.Certificate.model_validate(vector["certificate"]).plain()
    source = source_of(config.protocol, config.security.has_vacuum_key)
    return Case(config, source, labels(vector["record"]), certificate)
