"""A disk that fails to sync, and a drive that is away."""

import errno
import os
import stat
import sys
from types import SimpleNamespace

import pytest

from qkdpost import QkdpostError
from qkdpost.amplify import KeyStore, export_keys
from qkdpost.support import atomic


def fail_for_folders(monkeypatch, code):
    def fsync(descriptor, real=os.fsync):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))
        real(descriptor)

    monkeypatch.setattr(atomic, "sync", fsync)


@pytest.mark.skipif(os.name != "posix", reason="a folder cannot be opened")
def test_a_folder_that_fails_to_sync_is_an_error_and_no_ticket_leaves(link, monkeypatch):
    link.make(link.results[:1])
    with monkeypatch.context() as patch:
        fail_for_folders(patch, errno.EIO)
        with pytest.raises(QkdpostError, match=r"alice: could not be synced.*Input/output"):
            link.make()
    assert len(list(link.tickets.glob("*.ticket.json"))) == 1
    fail_for_folders(monkeypatch, errno.EINVAL)  # a file system that has no such thing
    link.exchange()
    assert link.agreed() == [0, 1, 2]


def test_macos_is_asked_for_a_full_sync(link, monkeypatch, tmp_path):
    link.make(link.results[:1])
    with KeyStore(link.folder / "alice") as store:
        assert store.database.value("PRAGMA fullfsync") == 1
    calls = []
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, kind: calls.append(kind)))
    with atomic.private_file(tmp_path / "key") as file:
        file.write(b"no secret")
    assert calls == [51]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("mount_point_stays", [False, True])
@pytest.mark.parametrize("sealed", [True, False])
def test_an_interrupted_export_waits_for_its_drive(link, monkeypatch, caplog, sealed, mount_point_stays):
    link.exchange()
    expected = b"".join(link.keys("bob")[entry.block][: entry.bits // 8] for entry in link.entries("bob"))
    store, drive, away = link.folder / "alice", link.folder / "drive", link.folder / "away"
    drive.mkdir()

    def killed(*_):
        raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(KeyStore, "finish_exports", lambda _, own=None: own and killed())
        if not sealed:
            patch.setattr("qkdpost.keystore.export.sync_folder", killed)
        with pytest.raises(Killed):
            export_keys(store, drive / "keys")
    (draft,) = drive.iterdir()
    drive.rename(away)
    if mount_point_stays:
        drive.mkdir()
    assert link.statuses("alice") == ["exported" if sealed else "ready"] * 3
    assert ("an export was interrupted" in caplog.text) == sealed
    away.replace(drive)
    KeyStore(store).close()
    assert not draft.exists()
    assert [path.read_bytes() for path in drive.iterdir()] == [expected] * sealed
    with KeyStore(store) as opened:
        assert not opened.database.run("SELECT * FROM exports")
