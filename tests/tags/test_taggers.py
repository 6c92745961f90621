"""Taggers' own files, written here from their documented layouts."""

import struct
import sys

import numpy as np
import pytest
from ptufile import PtuRecordType
from ptufile.ptufile import encode_tag

from qkdpost.support.errors import InputError
from tests.tags.files import npz, pairs, read, some_tags, text

TIMES, CHANNELS = some_tags(300)
ALL = pairs(TIMES, CHANNELS)
BEGIN, END, MISSED = 2, 3, 4


def packed(path, words, size, order="little", header=b""):
    path.write_bytes(header + b"".join(int(word).to_bytes(size, order) for word in words))
    return path


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("size", [4, 5, 8])
def test_bit_fields_of_a_counter_that_wraps(size, order, tmp_path):
    counts = TIMES - TIMES[0]
    path = packed(tmp_path / "a", counts % 2**26 << 3 | CHANNELS | 1 << 30, size, order, b"header")
    fields = {"time": {"size": size, "bits": [3, 28]}, "channel": {"size": size, "bits": [0, 2]}}
    binary = {"record_bytes": size, "header_bytes": 6, "byte_order": order} | fields
    assert read(path, binary=binary, unit=81, counter_bits=26) == (pairs(81 * counts, CHANNELS), [])


def test_signed_fields_a_flag_and_a_file_cut_short(tmp_path):
    data = b"".join(struct.pack("<qhB", time, -channel, row == 74) for row, (time, channel) in enumerate(ALL))
    fields = {"channel": {"offset": 8, "size": 2, "signed": True}, "lost": {"offset": 10, "size": 1}}
    settings = {"binary": {"record_bytes": 11, "time": {"size": 8}} | fields, "unit": "ps"}
    (path := tmp_path / "a.bin").write_bytes(data)
    tags, (lost,) = read(path, **settings)
    assert (tags, lost[:2]) == (pairs(np.delete(TIMES, 74), -np.delete(CHANNELS, 74)), (TIMES[73], TIMES[74]))
    with pytest.raises(InputError, match=r"a.bin: this binary file does not say what it holds"):
        read(path)
    with pytest.raises(InputError, match=r"b.npz: this is a table or an archive"):
        read(npz(tmp_path / "b.npz", TIMES, CHANNELS), **settings)
    path.write_bytes(data[:-4])
    with pytest.raises(InputError, match=r"a.bin, record 299: it has 7 of its 11 bytes"):
        read(path, **settings)


def dump(path, types, rows=range(300)):
    """Only a click has a meaningful channel."""
    records = ((types.get(row, 0), 7, -134217728 if row in types else CHANNELS[row], TIMES[row]) for row in rows)
    path.write_bytes(b"".join(struct.pack("<BxHiq", *record) for record in records))
    return path


@pytest.mark.parametrize(
    ("types", "start", "end", "dropped"),
    [
        ({50: BEGIN, 51: MISSED, 170: MISSED, 171: END}, 50, 171, range(50, 172)),
        ({0: MISSED, 3: END}, 0, 3, range(4)),
        ({100: END}, 99, 100, [100]),
        ({280: BEGIN}, 280, 299, range(280, 300)),
    ],
)
def test_a_swabian_overflow_drops_its_stretch(types, start, end, dropped, tmp_path):
    paths = [dump(tmp_path / "a", types, range(150)), dump(tmp_path / "b", types, range(150, 300))]
    tags, lost = read(paths, format="swabian")
    assert tags == [tag for row, tag in enumerate(ALL) if row not in dropped]
    assert [item[:2] for item in lost] == [(TIMES[start], TIMES[end])]
    assert f"record {min(types) % 150}: the tagger overflowed" in lost[0].cause


def test_swabian_files_that_cannot_be_used(tmp_path):
    for kind, message in ((1, "the tagger reports an error"), (5, "5 is no event type")):
        with pytest.raises(InputError, match=f"record 60: {message}"):
            read(dump(tmp_path / "a", {60: kind}), format="swabian")
    with pytest.raises(InputError, match=r"a.ttbin: .*FileReader"):
        read(dump(tmp_path / "a.ttbin", {}))


@pytest.mark.parametrize("period", [None, 10**7])
@pytest.mark.parametrize("suffix", ["bin", "txt"])
def test_id900_files_with_and_without_an_index(suffix, period, tmp_path):
    for channel in range(4):
        times, path = TIMES[channel == CHANNELS], tmp_path / f"timestamps_C{channel + 1}.{suffix}"
        columns = [times % period, times // period] if period else [times]
        packed(path, np.ravel(columns, "F"), 8) if suffix == "bin" else text(path, None, *columns, separator=";")
    settings = {"format": "id900", "files": {f"*_C{channel + 1}.*": channel for channel in range(4)}}
    assert read(tmp_path, reference_period_ps=period, **settings) == (ALL, [])
    with pytest.raises(InputError, match=rf"timestamps_C1.{suffix}, (line|record) \d"):
        read(tmp_path, reference_period_ps=None if period else 10**7, **settings)


def ptu(path, kind, words, tick=5e-12, **more):
    header = {
        "Measurement_Mode": kind >> 8 & 0xFF,
        "TTResultFormat_TTTRRecType": int(kind),
        "TTResultFormat_BitsPerRecord": 32,
        "MeasDesc_GlobalResolution": tick,
        "MeasDesc_Resolution": 5e-12,
        "TTResult_NumberOfRecords": len(words),
    }
    tags = b"".join(encode_tag(*item) for item in (header | more | {"Header_End": None}).items())
    return packed(path, words, 4, header=b"PQTTTR\0\0" + b"1.0.00\0\0" + tags)


def with_wraps(ticks, words, turn, wrap, marker, *, counted):
    """Each word with its ticks within the turn, after the records of the wraps before it, and with some markers."""
    records, done = [], 0
    for row, (tick, word) in enumerate(zip(ticks.tolist(), words.tolist(), strict=True)):
        new, done = tick // turn - done, tick // turn
        records += [wrap | new] * bool(new) if counted else [wrap] * new
        records += [word | tick % turn, *[marker] * (row % 50 == 0)]
    return records


@pytest.mark.parametrize("kind", [kind for kind in PtuRecordType if kind.name.endswith("T2")], ids=lambda k: k.name)
def test_ptu_in_t2_mode(kind, tmp_path):
    ticks, channels = 20 * TIMES - 20 * TIMES[0], CHANNELS.copy()
    ticks[200:] += 300 * 2**25  # a silence whose ticks do not fit in 32 bits
    if kind == PtuRecordType.PicoHarpT2:
        words = with_wraps(ticks, channels << 28, 210_698_240, 0xF << 28, 0xF << 28 | 2, counted=False)
    else:
        channels[::7] = -1
        first = kind == PtuRecordType.HydraHarpT2
        heads = np.where(channels < 0, 0x40, channels) << 25
        words = with_wraps(ticks, heads, 33_552_000 if first else 2**25, 0x7F << 25, 0x42 << 25, counted=not first)
    assert read(ptu(tmp_path / "a.ptu", kind, words)) == (pairs(5 * ticks, channels), [])


@pytest.mark.parametrize("kind", [kind for kind in PtuRecordType if kind.name.endswith("T3")], ids=lambda k: k.name)
def test_ptu_in_t3_mode(kind, tmp_path):
    times = 5 * TIMES
    syncs, bins = times // 10_000, times % 10_000 // 5
    if kind == PtuRecordType.PicoHarpT3:
        words = with_wraps(syncs, CHANNELS + 1 << 28 | bins << 16, 2**16, 0xF << 28, 0xF001 << 16, counted=False)
    else:
        counted = kind != PtuRecordType.HydraHarpT3
        words = with_wraps(syncs, CHANNELS << 25 | bins << 10, 2**10, 0x7F << 25, 0x42 << 25, counted=counted)
    assert read(ptu(tmp_path / "a.ptu", kind, words, 1e-8)) == (pairs(times, CHANNELS), [])


def test_ptu_files_that_cannot_be_used(tmp_path, monkeypatch, caplog):
    def written(**more):
        return ptu(tmp_path / "a.ptu", PtuRecordType.GenericT2, range(100), **more)

    assert len(read(written(TTResult_StopReason=-2))[0]) == 100
    assert "FIFO_OVERRUN" in caplog.text
    for more, message in (
        ({"TTResult_NumberOfRecords": 120}, "states 120 records, but it holds 100"),
        ({"TTResult_NumberOfRecords": 80}, "states 80 records"),
        ({"TTResult_MDescWarningFlags": 0x81}, "dropped events"),
        ({"TTResultFormat_TTTRRecType": 7}, "unknown kind"),
        ({"MeasDesc_GlobalResolution": 0.0}, "no resolution"),
    ):
        with pytest.raises(InputError, match=f"a.ptu: .*{message}"):
            read(written(**more))
    with pytest.raises(InputError, match=r"record 2: it is no click"):
        read(ptu(tmp_path / "a.ptu", PtuRecordType.GenericT2, [1, 2, 0x55 << 25 | 3]))
    (tmp_path / "b.ptu").write_bytes(written().read_bytes()[:100])
    with pytest.raises(InputError, match=r"b.ptu: .*damaged"):
        read(tmp_path / "b.ptu")
    monkeypatch.setitem(sys.modules, "ptufile", None)
    with pytest.raises(InputError, match="needs ptufile"):
        read(written())
