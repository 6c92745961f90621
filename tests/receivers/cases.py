"""The reference certificates, and small tools that the tests of real receivers share."""

import pytest

from qkdpost import Config
from qkdpost.core.accountant import Accountant
from qkdpost.core.inputs import Counts
from qkdpost.model import Settings
from qkdpost.model.certificate import Certificate
from qkdpost.model.recheck import further_of
from tests.receivers.optics import PASSIVE, PROTOCOL
from tests.support import read_vectors

VECTORS = {vector["name"]: vector for vector in read_vectors("receivers.jsonl")}
each_vector = pytest.mark.parametrize("vector", VECTORS.values(), ids=VECTORS)


def link(receiver=PASSIVE, protocol=(), **sections):
    return Config.parse({"protocol": PROTOCOL | dict(protocol), "receiver": receiver} | sections)


def as_ideal(config, bound="renyi", **security):
    return Config.parse({"protocol": config.protocol, "security": {"bound": bound} | security})


def bound_of(config):
    return Accountant(Settings.of(Config.of(config)).plain()).renyi


def case(vector):
    """The bound, the counts and the certificate of a vector, as the core takes them."""
    config, record = Config.parse(vector["config"]), vector["record"]
    bound = bound_of(config)
    source, (key, test) = bound.devices.source, (record[basis] for basis in "XZ")
    tallies = [(own["detections"], own["errors"]) for own in (key, test)]
    counts = Counts(*tallies, record["leaked_bits"], None, further_of(key, test, None))
    rest = {"ranges": {"key": source.key.ranges, "test": source.test.ranges}, "power_tolerance": 0.0}
    rest |= {"receiver": config.receiver, "odds_range": None, "high": None, "low": None}
    certificate = Certificate.model_validate(rest | {"main": vector["certificate"]["main"] | {"design": []}})
    return bound, counts, certificate.plain()
