"""The reference certificates, and small tools that the renyi tests share."""

from typing import NamedTuple

import pytest

from qkdpost import Config
from qkdpost.bounds.renyi.checker import Counts
from qkdpost.bounds.renyi.source import Source
from qkdpost.model.certificate import Certificate
from tests.support import read_vectors

VECTORS = read_vectors("renyi.jsonl")
each_vector = pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])


class Case(NamedTuple):
    config: Config
    source: Source
    counts: Counts
    certificate: Certificate | None


def labels(record):
    def of(basis):
        return [n - m for n, m in zip(basis["detections"], basis["errors"], strict=True)] + basis["errors"]

    return Counts(of(record["X"]), of(record["Z"]))


def source_of(protocol, vacuum_key=False):
    return Source.of(Config.parse({"protocol": protocol}).protocol, vacuum_key)


def case(name):
    (vector,) = (vector for vector in VECTORS if vector["name"] == name)
    config = Config.parse(vector["config"])
    certificate = vector["certificate"] and Certificate.model_validate(vector["certificate"])
    source = Source.of(config.protocol, config.security.has_vacuum_key)
    return Case(config, source, labels(vector["record"]), certificate)
