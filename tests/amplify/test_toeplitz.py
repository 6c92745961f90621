import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from qkdpost import InputError, QkdpostError, toeplitz_hash
from qkdpost.amplify import convolution, toeplitz
from qkdpost.model.result import seed_length

FAMILIES = ["toeplitz", "modified-toeplitz"]
SIZES = st.integers(1, 150).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n)))


def random_input(family, n, m, draw=0):
    rng = np.random.default_rng([n, m, draw])
    return rng.integers(2, size=n), rng.integers(2, size=seed_length(family, n, m))


def by_matrix(bits, seed, m, family):
    n = len(bits)
    if family == "toeplitz":
        matrix = [[seed[(i - j) % (n + m - 1)] for j in range(n)] for i in range(m)]
    else:
        matrix = [[seed[(i - j) % (n - 1)] for j in range(n - m)] + [int(i == j) for j in range(m)] for i in range(m)]
    return (np.array(matrix) @ bits % 2).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@given(SIZES)
@example((1, 1))
@example((2, 1))
@example((13, 13))
@example((67, 1))
@example((64, 63))
def test_agrees_with_the_matrix(family, sizes):
    for draw in range(4):
        bits, seed = random_input(family, *sizes, draw)
        assert toeplitz_hash(bits, seed, sizes[1], family).tolist() == by_matrix(bits, seed, sizes[1], family)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@given(SIZES, st.integers(8, 90))
def test_tiles_of_any_size_give_the_same_key(family, sizes, longest):
    bits, seed = random_input(family, *sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(toeplitz, "LONGEST", longest)
        assert toeplitz_hash(bits, seed, sizes[1], family).tolist() == by_matrix(bits, seed, sizes[1], family)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_randextract_on_a_million_bits(family):
    import randextract

    n, m = 10**6, 300_007
    peer = randextract.ToeplitzHashing if family == "toeplitz" else randextract.ModifiedToeplitzHashing
    bits, seed = random_input(family, n, m)
    expected = np.asarray(peer(input_length=n, output_length=m).extract(bits, seed))
    assert np.array_equal(toeplitz_hash(bits, seed, m, family), expected)


def test_the_largest_sums_round_correctly():
    n, m = 2_000_001, 1000
    assert toeplitz_hash(np.ones(n, bool), np.ones(n + m - 1, bool), m).all()


def test_progress_rises_to_one(monkeypatch):
    monkeypatch.setattr(toeplitz, "LONGEST", 64)
    seen = []
    toeplitz_hash(*random_input("toeplitz", 300, 100), 100, on_progress=seen.append)
    assert len(seen) > 10
    assert seen == sorted(set(seen))
    assert seen[-1] == 1


@pytest.mark.parametrize(("fault", "complaint"), [(0.01, "too inexact"), (np.nan, "too inexact"), (1, "parity check")])
def test_a_faulty_transform_gives_no_key(monkeypatch, fault, complaint):
    inverse = convolution.fft.irfft

    def faulty(*arguments, **options):
        return inverse(*arguments, **options) + fault

    monkeypatch.setattr(convolution.fft, "irfft", faulty)
    with pytest.raises(QkdpostError, match=complaint):
        toeplitz_hash(*random_input("toeplitz", 500, 101), 101)


def test_lists_booleans_floats_and_strided_arrays_are_bits():
    bits, seed = random_input("toeplitz", 40, 9)
    for form in (list, lambda a: a.astype(bool), lambda a: a.astype(float), lambda a: a.astype("u1").repeat(2)[::2]):
        key = toeplitz_hash(form(bits), form(seed), np.int64(9))
        assert key.dtype == np.uint8
        assert key.tolist() == by_matrix(bits, seed, 9, "toeplitz")


@pytest.mark.parametrize(
    "bits",
    ["1011", b"1011", [1, 0, 2, 1], [1, 0, -1, 1], [1, 0, 256, 1], [1, 0.5, 1, 1], [1, np.nan, 1, 1], [[1, 0], [1]]],
)
def test_anything_else_is_refused_without_being_quoted(bits):
    with pytest.raises(InputError) as refusal:
        toeplitz_hash(bits, [1, 0, 0, 1, 1], 2)
    assert str(refusal.value) == "bits must be a flat array of 0s and 1s. For packed bytes, use numpy.unpackbits."


@pytest.mark.parametrize(
    ("seed_bits", "length", "family", "complaint"),
    [
        (4, 2, "toeplitz", "seed has 4 bits, but toeplitz hashing of 4 bits to 2 takes 5"),
        (5, 2, "modified-toeplitz", "takes 3"),
        (8, 5, "toeplitz", "output_length must"),
        (3, 0, "toeplitz", "output_length must"),
        (5, 2.5, "toeplitz", "output_length must"),
        (5, 2, "circulant", "family must"),
    ],
)
def test_sizes_must_fit(seed_bits, length, family, complaint):
    with pytest.raises(InputError, match=complaint):
        toeplitz_hash([1, 0, 1, 1], [1] * seed_bits, length, family)
