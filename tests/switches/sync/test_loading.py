"""No kernel of the switch driver is left to be compiled in the middle of a rollout."""

import subprocess
import sys

# In a process of its own, since other tests run the kernels.
PROGRAM = """
import sys
import geminet.switches.driver
from geminet.switches.sync.loading import load_kernels

load_kernels()
for name, module in list(sys.modules.items()):
    for one in vars(module).values() if name.startswith("geminet.switches.") else ():
        is_kernel = not getattr(one, "targetoptions", {"forceinline": True}).get("forceinline")
        if is_kernel and one.__module__ == name:
            print(f"{name}.{one.__name__}", len(one.signatures))
"""


def test_every_kernel_is_loaded_ahead_of_any_switch():
    lines = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).splitlines()
    compiled = dict(map(str.split, lines))
    assert len(compiled) > 5
    assert [name for name, count in compiled.items() if count == "0"] == []
