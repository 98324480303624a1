"""Two real processes on loopback."""

import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

HOST = Path(__file__).with_name("host.py")


def run_hosts(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    outs = [folder / f"{rank}.json" for rank in range(2)]
    hosts = [
        subprocess.Popen([sys.executable, HOST, str(port), str(rank), out], env=direct)
        for rank, out in enumerate(outs)
    ]
    try:
        assert [host.wait(300) for host in hosts] == [0, -signal.SIGKILL]
    finally:
        for host in hosts:
            host.kill()
    return [list(map(json.loads, out.read_text().splitlines())) for out in outs]


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxrn.JaxrnWarning")
def test_two_hosts_equal_one_until_one_dies(tmp_path):
    alone = runpy.run_path(str(HOST))["fit"]()
    (first, errors), (second,) = run_hosts(tmp_path)

    assert first["results"] == second["results"] == second["unshared"] == alone
    assert first["litter"] == second["litter"] == []
    for label, count in {"searching": 6, "chain": 4}.items():
        shares = [len(host["devices"][label]) for host in (first, second)]
        assert sum(shares) == count and min(shares) > 0
    assert len(set(first["devices"]["chain"])) == 2

    assert len(errors) == 2
    for error in errors:
        assert error.startswith("JaxrnError('Host 1 has been silent for 2 s")
