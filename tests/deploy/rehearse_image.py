"""Follows the Dockerfile without Docker, and runs the result as a container would.

    sudo .venv/bin/python -m tests.deploy.rehearse_image [cpu] [cuda]

A minimal Debian with Python, from debootstrap, stands in for the base image. Root is needed only
to chroot and mount: each step runs as the user that the Dockerfile names. It takes some minutes.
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
from functools import cache
from pathlib import Path

import httpx

from harness.examples import SQUARE_MLU, down, load_square, write
from harness.requirements import REPOSITORY
from tests.deploy.dockerfile import config_of, parse_copy, stages

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
BOOTSTRAP = ["debootstrap", "--variant=minbase", "--include=python3-venv,python-is-python3"]
HOST_FILES = ["/etc/resolv.conf", "/etc/hosts", "/etc/ssl/certs/ca-certificates.crt"]
# Each runs in a mount namespace of its own, with $root set, before the chroot.
BUILD_MOUNTS = 'mount -t proc proc "$root/proc"; mount -t tmpfs tmpfs "$root/dev/shm"'
CONTAINER_MOUNTS = f"""
    mount --bind "$root" "$root"; mount -o remount,bind,ro "$root"; {BUILD_MOUNTS}
    mount -t tmpfs tmpfs "$root/tmp"; mount --bind "$root.volume" "$root$volume"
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


def inside(root, config, mounts, command, environment):
    variables = {"PATH": PATH, "HOME": "/nonexistent"} | config.environment | environment
    return [
        *("env", f"root={root}", f"volume={''.join(config.volumes)}"),
        *("unshare", "--mount", "sh", "-ec", f'{mounts}\nexec "$@"', "sh"),
        *("chroot", f"--userspec={config.user}", "--groups=", str(root)),
        *("env", "-i", "-C", config.folder, *(f"{k}={v}" for k, v in variables.items()), *command),
    ]


def copy(text, root, config, build):
    options, sources, destination = parse_copy(text)
    origin = build(options["from"]) if "from" in options else REPOSITORY
    target = root / Path(config.folder, destination).relative_to("/")
    for name in sources:
        source = origin / name.lstrip("/")
        if source.is_dir():
            ignored = () if "from" in options else ("__pycache__", "*.egg-info")
            made = shutil.copytree(source, target, True, shutil.ignore_patterns(*ignored))
        else:
            made = shutil.copy(source, target)
        run("chown", "-hR", options.get("chown", "0:0"), made)


def builder(work, base):
    """A function from the name of a stage to its root folder."""

    @cache
    def build(name):
        if (stage := stages().get(name)) is None:
            return base
        root, config = work / name, config_of(stage.parent)
        run("cp", "-a", build(stage.parent), root)
        for file in HOST_FILES:  # So that pip reaches its index as it does on this host.
            shutil.copy(file, f"{root}{file}")
        for instruction, text in stage.steps:
            print(f"{name}, as {config.user}: {instruction} {' '.join(text.split())}", flush=True)
            config = config.after(instruction, text)
            if instruction == "COPY":
                copy(text, root, config, build)
            elif instruction == "RUN":
                pip = {"PIP_CERT": HOST_FILES[-1], "PIP_QUIET": "1", "PIP_DEFAULT_TIMEOUT": "180"}
                run(*inside(root, config, BUILD_MOUNTS, ["sh", "-c", text], pip))
        return root

    return build


class Container:
    """A read-only root with a volume. It shares this script's network, which is only loopback."""

    def __init__(self, root, config):
        self.root, self.config, self.volume = root, config, Path(f"{root}.volume")
        run("cp", "-a", f"{root}{config.volumes[0]}", self.volume)

    def command(self, words, **environment):
        return inside(self.root, self.config, CONTAINER_MOUNTS, words, environment)

    def run(self, *words, **environment):
        return subprocess.run(self.command(words, **environment), capture_output=True, text=True)

    def is_healthy(self):
        return self.run(*self.config.health_check).returncode == 0

    @contextmanager
    def serving(self, **environment):
        """Yields a function that gives the output so far."""
        command = self.command([*self.config.entrypoint, *self.config.command], **environment)
        log = Path(f"{self.root}.log")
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
    kernels = re.findall(r"^@kernel\ndef (\w+)", sources, re.MULTILINE)
    caches = list((root / "opt/geminet/kernels").iterdir())
    return {name for name in kernels for each in caches if not any(each.glob(f"*.{name}-*.nbc"))}


def check(container, target):
    assert kernels_left_out(container.root) == NOT_PRECOMPILED[target]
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
    parser.add_argument("--base", type=Path, help="where to keep the base system for another run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="geminet-image-") as work:
        base = arguments.base or Path(work, "debian")
        if not base.exists():
            run(*BOOTSTRAP, "bookworm", base, stdout=subprocess.DEVNULL)
        build = builder(Path(work), base)
        containers = {name: Container(build(name), config_of(name)) for name in arguments.targets}
        leave_the_network()
        for name, container in containers.items():
            print(f"running {name}")
            check(container, name)


def leave_the_network():
    """So that the image can listen on its own addresses, and nothing else can reach them."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    run("ip", "link", "set", "lo", "up")


if __name__ == "__main__":
    main()
