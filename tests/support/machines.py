"""Machines for deployment tests: each has namespaces of its own and a real sshd.

The operator has a network namespace too, so this machine's own network gets no interface or route.
"""

import json
import os
import secrets
import shlex
import shutil
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path

import psutil
from packaging.requirements import Requirement

from distcache.core import files
from distcache.core.tunnel import host
from distcache.deploy import release, wheels
from distcache.tofino import software_fabric
from distcache.tofino.soft import build, native
from support.labs import COMMAND, eventually
from support.programs import require

# Their addresses are 10.213.0.1 and up, in this order.
NAMES = ("spines", "leaf", "server", "client")
SSHD = """
HostKey /etc/test-ssh/host
AuthorizedKeysFile /etc/test-ssh/user.pub
PasswordAuthentication no
UsePAM no
PidFile none
# These take less CPU time than the defaults, and a deployment makes hundreds of connections.
Ciphers aes128-gcm@openssh.com,aes128-ctr
KexAlgorithms curve25519-sha256@libssh.org
Subsystem sftp internal-sftp
"""
# Lists a machine's changed files, apart from records of logins, and its users, network and processes.
STATE = """
cd /.changes
find . /etc/systemd/system /run /tmp /home /root ! -type d -o -name '*distcache*' | sort |
    grep -Ev '/journal/|^/run/(systemd|sudo)|/(.pwd.lock|lastlog|faillog|.tmp|sub.id|.*-)$'
cat /etc/passwd /etc/group
ip -4 -brief address | grep -v mgmt; ip -4 route; ip -4 neighbor show nud permanent
ps -eo comm= | grep -Ev '^(sshd|sudo|sh|ps|grep|sort|systemd)' | sort
"""


def ip(namespace, *commands):
    subprocess.run(["ip", "-n", namespace, "-batch", "-"], input="\n".join(commands), text=True, check=True)


class Machines:
    """The operator's namespace, and the machines on its management network."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.addresses = {}
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(("DISTCACHE_", "SSH_"))}
        self.environment["HOME"] = str(folder)
        self.environment["XDG_CACHE_HOME"] = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
        self._prefix = f"dt{secrets.token_hex(3)}"
        self._stack = stack
        self._processes = {}
        (keys := folder / "ssh").mkdir()
        for name in ("host", "user"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", keys / name], check=True)
        (keys / "sshd_config").write_text(SSHD)
        # By default Ansible asks a thousand times a second whether a task has ended.
        (folder / ".ansible.cfg").write_text("[defaults]\ninternal_poll_interval = 0.02\n")
        self.config = folder / "config"
        self.config.write_text(
            f'Host *\n IdentityFile "{keys}/user"\n User operator\n'
            f' UserKnownHostsFile "{folder}/known_hosts"\n'
        )
        self.operator = self._namespace("operator")
        self._lay_out_network()

    def add(self, name, init="sshd"):
        namespace, address = self._join(name), self.addresses[name]
        with (self.folder / "known_hosts").open("a") as known:
            known.write(f"{address} {(self.folder / 'ssh/host.pub').read_text()}")
        (self.folder / name).mkdir()
        command = ["setpriv", "--pdeathsig", "KILL", "nsenter", f"--net=/run/netns/{namespace}", "unshare"]
        command += ["--mount", "--pid", "--uts", "--ipc", "--cgroup", "--fork", "--kill-child"]
        command += ["sh", Path(__file__).with_name("machine.sh")]
        if init == "systemd":
            command = [
                "sh",
                "-c",
                'echo $$ >"$0/cgroup.procs" && exec "$@"',
                self._control_group(name),
                *command,
            ]
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                [*command, self.folder, name, init], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._processes[name] = process
        self._stack.callback(_end, process)
        eventually(lambda: process.poll() is not None or self.ssh(name, "true", check=False).returncode == 0)
        assert process.poll() is None, (self.folder / f"{name}.log").read_text()

    def destroy(self, name):
        """End a machine for good: its processes die, and its cables lose their links."""
        _end(self._processes[name])
        listed = subprocess.check_output(["ip", "-n", f"{self._prefix}-{name}", "-json", "link"])
        ip(f"{self._prefix}-{name}", *(f"link set {link['ifname']} down" for link in json.loads(listed)))

    def precompile(self, name, switch, program):
        """Give a software switch on that machine our own build of its program, which spares it compiling."""
        self.give_build(
            name, f"/var/lib/distcache/switch-{switch}", software_fabric.compiled(program, 32768, "tofino")
        )

    def give_build(self, name, cache_home, program=None):
        """Fill a cache on that machine with our build of a program, or else of a shim's tunnel."""
        if program is None:
            host.library()
            built = [*files.cache_folder().glob("tunnel/host-*/")]
        else:
            native.runtime()
            built = [program.library.parent, *build.cache_folder().glob("runtime-*/")]
        names = [path.relative_to(files.cache_folder()) for path in built]
        archive = subprocess.check_output(["tar", "-cC", files.cache_folder(), *names])
        script = f"mkdir -p {cache_home}/distcache && tar -xC {cache_home}/distcache"
        subprocess.run(self.ssh_command(name, script), input=archive, check=True)

    def cable(self, one, its_interface, other, their_interface):
        peer = f"peer name {their_interface} netns {self._prefix}-{other}"
        ip(f"{self._prefix}-{one}", f"link add {its_interface} type veth {peer}")

    def namespace(self, name):
        return f"{self._prefix}-{name}"

    def on_operator(self, *command):
        return ["nsenter", f"--net=/run/netns/{self.operator}", *map(str, command)]

    def ssh_command(self, name, script):
        line = shlex.join(["sudo", "sh", "-c", script])
        return self.on_operator("ssh", "-F", self.config, "-o", "BatchMode=yes", self.addresses[name], line)

    def ssh(self, name, script, check=True):
        """Run a shell script as root on that machine."""
        done = subprocess.run(
            self.ssh_command(name, script),
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            timeout=300,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def start(self, *arguments, command=COMMAND, env=None):
        return subprocess.Popen(
            self.on_operator(*command, *arguments),
            cwd=self.folder,
            env={**self.environment, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *arguments, status=0, **options):
        """Run `distcache`, or another `command`, in the operator's namespace."""
        process = self.start(*arguments, **options)
        stdout, stderr = process.communicate(timeout=540)
        assert process.returncode == status and "Traceback" not in stderr, stdout + stderr
        return subprocess.CompletedProcess(arguments, status, stdout, stderr)

    def state(self, name):
        return self.ssh(name, STATE).stdout

    def _lay_out_network(self):
        ip(
            self.operator,
            "link add hub type bridge",
            "address add 10.213.0.254/24 dev hub",
            "link set hub up",
        )

    def _join(self, name):
        """Return a new namespace that the operator reaches."""
        namespace = self._namespace(name)
        self.addresses[name] = self._connect(name, namespace, len(self.addresses) + 1)
        return namespace

    def _connect(self, name, namespace, number):
        """Give a namespace its management interface, and return the address of that."""
        ip(self.operator, f"link add {name} master hub up type veth peer name mgmt netns {namespace}")
        ip(namespace, f"address add 10.213.0.{number}/24 dev mgmt", "link set mgmt up")
        return f"10.213.0.{number}"

    def _namespace(self, name):
        namespace = f"{self._prefix}-{name}"
        subprocess.run(["ip", "netns", "add", namespace], check=True)
        self._stack.callback(subprocess.run, ["ip", "netns", "delete", namespace], check=True)
        ip(namespace, "link set lo up")
        return namespace

    def _control_group(self, name):
        """Make a control group below our own. The machine's systemd sees no other."""
        mount = next(p.mountpoint for p in psutil.disk_partitions(all=True) if p.fstype == "cgroup2")
        own = Path("/proc/self/cgroup").read_text().partition("0::/")[2].strip()
        (group := Path(mount, own, f"{self._prefix}-{name}")).mkdir()

        def remove():
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()
            return not group.exists()

        self._stack.callback(eventually, remove)
        return group


def _end(process):
    process.kill()
    process.wait()


def fill_the_wheel_cache():
    """Download the machines' wheels beforehand, since no namespace can reach a package index."""
    script = "import platform as p; print(p.python_version(), p.machine(), p.libc_ver()[1])"
    python = shutil.which("python3", path="/usr/local/bin:/usr/bin")
    target = wheels.TargetPython(*subprocess.check_output([python, "-c", script], text=True).split())
    wanted = target.needs(metadata.requires(release.DISTRIBUTION), ["eval"])
    wanted = [need for need in wanted if need.name not in ("ziglang", "matplotlib")]
    # The first release installs with pip.
    wheels.gather([*wanted, Requirement("pip"), Requirement("supervisor>=4.3")], target, None)


@contextmanager
def testbed(folder):
    """Yield the machines of `NAMES`, with two cables from the leaf to the spines and one to each host."""
    require("root", "ip", "unshare", "ssh", "sshd", "sudo", "ps", "systemd-analyze", "redis-server", "etcd")
    fill_the_wheel_cache()
    with ExitStack() as stack:
        made = Machines(folder, stack)
        for name in NAMES:
            made.add(name, "systemd" if name in ("leaf", "server") else "sshd")
        for number in (1, 2):
            made.cable("leaf", f"up{number}", "spines", f"down{number}")
        for name in ("server", "client"):
            made.cable("leaf", f"to-{name}", name, "data")
        yield made
