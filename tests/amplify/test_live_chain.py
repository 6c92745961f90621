import subprocess

import numpy as np
import pytest

from qkdpost import ResultReader, Sender
from qkdpost.amplify import check_result, read_bits
from tests.amplify.blocks import measured
from tests.support import COMMAND, make_records


@pytest.mark.slow
def test_two_parties_derive_one_key_from_a_live_service(service, tmp_path):
    running, records = service(sifted_bits=430_000), measured(make_records(32))
    with Sender(running.endpoint) as sender:
        sender.send_many(records)
    with ResultReader(running.endpoint, after=0) as reader:
        result = reader.read(timeout=30)
    assert (result.block, result.status) == (1, "key")
    sifted = sum(sum(record["X"]["detections"]) for record in records)
    corrected = np.random.default_rng(5).integers(2, size=sifted, dtype=np.uint8)
    np.packbits(corrected).tofile(tmp_path / "alice.raw")

    # Alice uses the command, on the journal of the running service. Bob uses Python, on the result that he read.
    arguments = "--block 1 --key alice.raw --at-offset --new-seed seed --output alice.key"
    subprocess.run([*COMMAND, "amplify", "--result", running.journal, *arguments.split()], cwd=tmp_path, check=True)
    hashing = check_result(result)
    own = corrected[result.sifted_offset :][: result.sifted_length]
    key = hashing.extract(own, read_bits(tmp_path / "seed", hashing.seed_length))

    assert len(key) == result.secure_length
    assert np.array_equal(read_bits(tmp_path / "alice.key", len(key)), key)
    assert 0.49 < key.mean() < 0.51
