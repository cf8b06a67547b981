"""The cluster guide's script, run on loopback, lets in nobody but its own job."""

import json
import os
import re
import shlex
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from support import COMMAND, ROOT, assert_same_numbers, small_study, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")]

FACING = "127.0.0.2"  # Stands for the interface that other machines can reach.
STAND_INS = {
    "srun": 'shift; exec "$@"',
    "dask": f'exec {shlex.quote(sys.executable)} -m dask "$@" --host {FACING}',
    # The job stays up afterwards, to be looked at.
    "slddmm": f'{shlex.join(map(str, COMMAND))} "$@"; echo $? > status; read',
}


@contextmanager
def documented_job():
    (script,) = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/guide/cluster.md").read_text(), re.DOTALL)
    assert "--port 0" in script  # Two jobs may share a node.
    Path("bin").mkdir()
    for name, line in STAND_INS.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{line}\n")
        Path("bin", name).chmod(0o755)
    environment = os.environ | {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}", "SLURM_CPUS_PER_TASK": "1"}
    with subprocess.Popen(
        ["bash", "-c", script], stdin=subprocess.PIPE, env=environment, start_new_session=True
    ) as job:
        try:
            yield job
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def listening(job):
    processes = psutil.Process(job.pid).children(recursive=True)
    return {x.laddr for process in processes for x in process.net_connections() if x.status == psutil.CONN_LISTEN}


def greeting(address, folder=None, tls=True):
    """Return the first bytes that Dask sends to a caller who has the credentials in a folder, or none."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if folder:
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    with suppress(ssl.SSLError, ConnectionError), socket.create_connection(address, 30) as connection:
        if not tls:
            connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
            return connection.recv(8)
        with context.wrap_socket(connection) as wrapped:
            return wrapped.recv(8)
    return b""


def test_the_documented_job_runs_and_admits_only_its_own_credentials(run):
    model = {"noise": {"scale": 0.9}, "observation_sd": 0.02, "calibrate": False}
    os.rename(small_study(12, model=model, fit_em={"max_iterations": 2, "score_bridges": 16}), "study.yaml")
    run("fit-em", "study.yaml", "-o", "local.h5")
    stranger = Path("stranger")
    stranger.mkdir()
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=slddmm -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), cwd=stranger, check=True, capture_output=True)

    with documented_job() as job:
        wait_until(lambda: job.poll() is not None or (Path("status").exists() and Path("status").read_text()))
        assert Path("status").read_text() == "0\n"
        assert_same_numbers("local.h5", "study.fit-em.h5")

        (private,) = Path().glob("dask-*")
        assert not [path for path in (private, private / "key.pem") if path.stat().st_mode & 0o077]
        assert json.loads((private / "scheduler.json").read_text())["address"].startswith("tls://")
        facing = [address for address in listening(job) if address.ip != "127.0.0.1"]
        assert [address.ip for address in facing] == [FACING] * 3  # The scheduler, the worker and its nanny
        for address in facing:
            assert greeting(address, private)
            assert not greeting(address, stranger)
            assert not greeting(address)
            assert not greeting(address, tls=False)

        job.communicate(b"\n", timeout=60)
        assert job.returncode == 0
        assert not private.exists()
