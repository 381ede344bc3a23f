"""Builds the image with buildah, and runs it as a container would.

    sudo .venv/bin/python -m tests.deploy.rehearse_image [cpu] [cuda]

It needs no engine and no registry: a minimal Debian with Python, from debootstrap, stands in for
the base image, and the result runs in a chroot. It takes some minutes.
"""

import argparse
import ctypes
import json
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

from harness.examples import SQUARE_MLU, down, load_square, write
from harness.requirements import REPOSITORY
from tests.deploy.dockerfile import config_of

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
BOOTSTRAP = ["debootstrap", "--variant=minbase", "--include=python3-venv,python-is-python3"]
BASE = "localhost/debian-python"
AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"
# These run in a mount namespace of their own, before the chroot.
MOUNTS = """
    mount --bind "$root" "$root"; mount -o remount,bind,ro "$root"
    mount -t proc proc "$root/proc"; mount --rbind /dev "$root/dev"
    mount -t tmpfs tmpfs "$root/dev/shm"; mount -t tmpfs tmpfs "$root/tmp"
    mount --bind "$files" "$root$volume"
"""
# numba then prints the first of these for what it loads, and the second for what it compiles.
TELLING = {"NUMBA_DEBUG_CACHE": "1", "NUMBA_DUMP_IR": "1", "PYTHONUNBUFFERED": "1"}
LOADED, COMPILED = "[cache] data loaded from", "IR DUMP"
CLONE_NEWNET = 0x40000000
# One serves only training, and the other only a GPU.
NOT_PRECOMPILED = {"cpu": {"flow_response", "_tours"}, "cuda": {"flow_response"}}
WITHOUT_AVX2 = {"GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2"}


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, text=True, **options)


class Buildah:
    """buildah, with a store of its own in the folder `work`."""

    def __init__(self, work):
        self.work = work
        self._command = ["buildah", "--root", work / "store", "--runroot", work / "run"]

    def ask(self, *words):
        return run(*self._command, *words, stdout=subprocess.PIPE).stdout.strip()

    def make_base(self):
        if BASE in self.ask("images", "--format", "{{.Name}}").split():
            return
        debian = self.work / "debian"
        run(*BOOTSTRAP, "bookworm", debian, stdout=subprocess.DEVNULL)
        shutil.copy(AUTHORITIES, f"{debian}{AUTHORITIES}")  # So pip trusts what this host does.
        container = self.ask("from", "scratch")
        self.ask("add", container, debian, "/")
        self.ask("config", f"--env=PATH={PATH}", f"--env=PIP_CERT={AUTHORITIES}", container)
        self.ask("commit", "--rm", container, BASE)

    def build(self, target):
        """The image's name. Docker's format is the one that keeps a health check."""
        name = f"localhost/geminet:{target}"
        flags = "--isolation=chroot", "--format=docker", "--layers", "--pull-never"
        flags += f"--from={BASE}", f"--target={target}", f"--tag={name}"
        run(*self._command, "build", *flags, REPOSITORY)
        return name

    @contextmanager
    def mounted(self, image):
        """Yields the root folder of a new container."""
        container = self.ask("from", "--pull-never", image)
        try:
            yield Path(self.ask("mount", container))
        finally:
            self.ask("rm", container)


def assert_built_as_read(buildah, image, config):
    """The other tests know the image only through `config_of`."""
    built = json.loads(buildah.ask("inspect", "--type=image", image))["Docker"]["config"]
    assert {f"{key}={value}" for key, value in config.environment.items()} <= set(built["Env"])
    assert (built["User"], built["WorkingDir"]) == (config.user, config.folder)
    assert built["Entrypoint"] + built["Cmd"] == [*config.entrypoint, *config.command]
    assert built["Healthcheck"]["Test"] == ["CMD", *config.health_check]
    assert tuple(built["Volumes"]) == config.volumes


class Container:
    """A read-only root with a volume. It shares this script's network, which is only loopback."""

    def __init__(self, root, config, scratch):
        self.root, self.config = root, config
        self.volume, self.log = scratch / "volume", scratch / "log"
        run("cp", "-a", f"{root}{config.volumes[0]}", self.volume)
        (root / "etc/hosts").write_text("127.0.0.1 localhost\n")  # as every runtime supplies

    def command(self, words, **environment):
        config = self.config
        variables = {"PATH": PATH, "HOME": "/nonexistent"} | config.environment | environment
        return [
            *("env", f"root={self.root}", f"files={self.volume}", f"volume={config.volumes[0]}"),
            *("unshare", "--mount", "sh", "-ec", f'{MOUNTS}\nexec "$@"', "sh"),
            *("chroot", f"--userspec={config.user}", "--groups=", str(self.root)),
            *("env", "-i", "-C", config.folder, *map("=".join, variables.items()), *words),
        ]

    def run(self, *words, **environment):
        return subprocess.run(self.command(words, **environment), capture_output=True, text=True)

    def is_healthy(self):
        return self.run(*self.config.health_check).returncode == 0

    @contextmanager
    def serving(self, **environment):
        """Yields a function that gives the output so far."""
        command = self.command([*self.config.entrypoint, *self.config.command], **environment)
        log = self.log
        with (
            log.open("w") as file,
            subprocess.Popen(command, stdout=file, stderr=file) as daemon,
        ):
            try:
                for _ in range(600):
                    assert daemon.poll() is None, log.read_text()
                    if self.is_healthy():
                        break
                    time.sleep(1)
                else:
                    raise TimeoutError(log.read_text()[-2000:])
                yield log.read_text
            finally:
                daemon.terminate()
        assert daemon.returncode == 0, log.read_text()[-2000:]


def route_around_a_failure(container, token):
    # Under the name by which another container would know it.
    headers = {"Authorization": f"Bearer {token}", "Host": "geminet:8080"}
    address = "http://127.0.0.1:8080"
    with httpx.Client(base_url=address, headers=headers, timeout=300, trust_env=False) as http:
        assert abs(load_square(http)["mlu"] - SQUARE_MLU) < 0.01
        assert abs(write(http, "PATCH", "links", down("a", "b"))["mlu"] - 2 * SQUARE_MLU) < 0.01
    for command in ("status", "why", "sweep"):
        result = container.run("geminet", command, "--json", GEMINET_TOKEN=token)
        assert result.returncode == 0 and json.loads(result.stdout), result.stderr


def kernels_left_out(root):
    sources = "".join(path.read_text() for path in (REPOSITORY / "controller").rglob("*.py"))
    kernels = re.findall(r"^@(?:lean_)?kernel\ndef (\w+)", sources, re.MULTILINE)
    caches = list((root / "opt/geminet/kernels").iterdir())
    return {name for name in kernels for each in caches if not any(each.glob(f"*.{name}-*.nbc"))}


def check(container, target):
    left_out = kernels_left_out(container.root)
    assert left_out == NOT_PRECOMPILED[target], left_out
    assert container.run("id", "-u").stdout.strip() not in ("", "0")
    assert "Read-only" in container.run("touch", "/etc/geminet/x").stderr
    assert not container.is_healthy()
    torch = "import torch; print('torch', torch.__version__, 'for CUDA', torch.version.cuda)"
    found = container.run("/opt/geminet/bin/python", "-c", torch).stdout.strip()
    assert bool(re.search(r"CUDA \d", found)) == (target == "cuda"), found
    print(found or "no torch")
    refused = container.run(*container.config.entrypoint, *container.config.command)
    assert refused.returncode == 2, refused.stderr
    print("with no tokens:", refused.stderr.strip())

    tokens = f"{container.config.volumes[0]}/tokens.toml"
    token = container.run("geminet", "token", "me", "--role", "write", "--tokens", tokens).stdout
    own_cache = {"NUMBA_CACHE_DIR": f"{container.config.volumes[0]}/kernels"}
    for case, environment, compiles in [
        ("this CPU", {}, False),
        ("adaptive paths", {"GEMINET_PATHS": "adaptive", "GEMINET_ROBUST": "on"}, False),
        ("a CPU without AVX2", WITHOUT_AVX2, False),
        ("an empty cache of one's own", own_cache, True),
        ("that cache again", own_cache, False),
    ]:
        with container.serving(GEMINET_TOKENS=tokens, **TELLING, **environment) as output:
            route_around_a_failure(container, token.strip())
        loaded = [line.split("'")[1] for line in output().splitlines() if LOADED in line]
        folders = sorted({str(Path(file).parent) for file in loaded})
        compiled = output().count(COMPILED)
        print(f"{case}: healthy; loaded {len(loaded)} kernels {folders}, compiled {compiled} parts")
        assert compiled if compiles else loaded and not compiled, case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=["cpu"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the layers for another run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="geminet-image-") as work:
        buildah = Buildah((arguments.keep or Path(work)).resolve())
        buildah.make_base()
        images = {target: buildah.build(target) for target in arguments.targets}
        leave_the_network()
        for target, image in images.items():
            print(f"running {image}")
            assert_built_as_read(buildah, image, config_of(target))
            with buildah.mounted(image) as root:
                scratch = Path(tempfile.mkdtemp(dir=work))
                check(Container(root, config_of(target), scratch), target)


def leave_the_network():
    """So that the image can listen on its own addresses, and nothing else can reach them."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    run("ip", "link", "set", "lo", "up")


if __name__ == "__main__":
    main()
