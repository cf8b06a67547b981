"""What Windows does differently, by simulation."""

import ctypes
import errno
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from filelock import FileLock, Timeout
from support import small_study

from lddmm_cli import cli
from lddmm_cli.errors import InputError
from lddmm_cli.io import atomic, memory

WINDOWS = SimpleNamespace(platform="win32")


def test_init_across_drives(run, monkeypatch):
    small_study()
    monkeypatch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath("D:/data", "C:/study"))
    run("init", "shapes.csv")
    assert yaml.safe_load(Path("shapes.yaml").read_text())["data"]["path"] == str(Path("shapes.csv").absolute())


def test_a_quoted_glob_reaches_the_reader(run, monkeypatch):
    import click.core

    for name in "a.csv", "b.csv":
        Path(name).write_text("1,2\n3,5\n")
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(cli.stopping, "handle_signals", lambda: None)
    monkeypatch.setattr(sys, "argv", ["slddmm", "info", "*.csv"])
    with pytest.raises(SystemExit, match="0"):
        cli.main()


def test_a_lock_that_cannot_be_removed_while_it_is_held_goes_afterwards(tmp_path, monkeypatch):
    real_unlink = Path.unlink

    def unlink(path, missing_ok=False):
        try:
            with FileLock(path, blocking=False):
                real_unlink(path, missing_ok)
        except Timeout:
            raise PermissionError(errno.EACCES, "The file is in use") from None

    monkeypatch.setattr(Path, "unlink", unlink)
    with atomic.claim_output(tmp_path / "a.h5"), pytest.raises(InputError, match="another run"):
        atomic.claim_output(tmp_path / "a.h5").__enter__()
    assert not os.listdir(tmp_path)


def test_the_memory_guard(monkeypatch):
    class Status(ctypes.Structure):  # The start of MEMORYSTATUSEX
        _fields_ = [("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("physical", ctypes.c_uint64)]

    def fill(buffer):
        status = Status.from_buffer(buffer)
        assert status.length == ctypes.sizeof(buffer) == 64
        status.physical = 2 * 10**8

    monkeypatch.setattr(memory, "sys", WINDOWS)
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), False)
    with pytest.raises(InputError, match=r"0\.2 GB is allowed"):
        memory.require_memory(3e8, "it", "")
