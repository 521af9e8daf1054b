"""A real SLURM of one node, on loopback, which lives as long as the tests that use it."""

import getpass
import ipaddress
import os
import socket
import subprocess
import time
from contextlib import closing

from tests.programs import needed

DAEMONS = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


def on_loopback():
    """The words that start a daemon so that it listens on loopback alone.

    SLURM listens on the address of the host's name, so that may have to be changed for it.
    """
    try:
        if ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return []
    except OSError:
        pass
    as_root = [] if os.geteuid() == 0 else ["--map-current-user", "--keep-caps"]
    return ["unshare", "--uts", *as_root, "sh", "-c", 'hostname localhost && exec "$@"', "sh"]


class Cluster:
    def __init__(self, folder, cpus=8):
        self.folder, self.daemons = folder, {}
        self.programs = {n: needed(n, path=DAEMONS) for n in ("slurmctld", "slurmd", "munged")}
        self.configuration = folder / "slurm.conf"
        self.environment = os.environ | {"SLURM_CONF": str(self.configuration)}
        controller, node = free_ports(2)
        (folder / "state").mkdir()
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        settings = {
            "ClusterName": "tests",
            "SlurmctldHost": "localhost(127.0.0.1)",
            "SlurmctldPort": controller,
            "SlurmdPort": node,
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "SlurmUser": getpass.getuser(),
            "SlurmdUser": getpass.getuser(),
            "AuthInfo": f"socket={folder}/munge",
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "spool",
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmdPidFile": folder / "slurmd.pid",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU_Memory",
            "DefMemPerCPU": 2000,
            "JobAcctGatherType": "jobacct_gather/linux",
            "JobAcctGatherParams": "OverMemoryKill",
            "JobAcctGatherFrequency": 1,
            "PreemptType": "preempt/partition_prio",
            "PreemptMode": "CANCEL",
            "SchedulerParameters": "batch_sched_delay=0,sched_min_interval=0",
            "SlurmdParameters": "config_overrides",
            "MessageTimeout": 3,
            "MailProg": "/bin/true",
            "ReturnToService": 2,
            "KillWait": 5,
        }
        lines = [f"{key}={value}" for key, value in settings.items()]
        lines += [
            f"NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=64000",
            "PartitionName=compute Nodes=node Default=YES PriorityTier=1",
            "PartitionName=urgent Nodes=node PriorityTier=2",
        ]
        self.configuration.write_text("\n".join(lines) + "\n")

    def start(self, name):
        arguments = {
            "munged": [
                *("--foreground", "--force", "--origin=127.0.0.1"),
                f"--socket={self.folder}/munge",
                *(f"--{kind}-file={self.folder}/{kind}" for kind in ("key", "pid", "seed")),
            ],
            "slurmctld": ["-D"],
            "slurmd": ["-D", "-N", "node"],
        }
        with closing((self.folder / f"{name}.log").open("a")) as log:
            self.daemons[name] = subprocess.Popen(
                [*on_loopback(), self.programs[name], *arguments[name]],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def stop(self, name):
        daemon = self.daemons.pop(name)
        daemon.terminate()
        try:
            daemon.wait(20)
        except subprocess.TimeoutExpired:
            daemon.kill()
            daemon.wait()

    def ask(self, *command):
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        return done.stdout.strip()

    def jobs(self, *options):
        """The ids of the jobs that are waiting or running."""
        return self.ask("squeue", "--noheader", "--format=%i", *options).split()

    def _wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            logs = "\n".join(path.read_text()[-1500:] for path in self.folder.glob("*.log"))
            assert time.monotonic() < deadline, logs
            time.sleep(0.1)

    def __enter__(self):
        try:
            self.start("munged")
            self._wait_for((self.folder / "munge").exists)
            self.start("slurmctld")
            self._wait_for(lambda: self.ask("sinfo", "--noheader"))
            self.start("slurmd")
            self._wait_for(lambda: self.ask("sinfo", "--noheader", "--format=%t") == "idle")
        except BaseException:
            self.__exit__()
            raise
        return self

    def clear(self):
        if jobs := self.jobs():
            self.ask("scancel", *jobs)
        self._wait_for(lambda: not self.jobs())

    def __exit__(self, *_):
        try:
            if {"slurmctld", "slurmd"} <= set(self.daemons):
                self.clear()
        finally:
            for name in reversed(list(self.daemons)):
                self.stop(name)
