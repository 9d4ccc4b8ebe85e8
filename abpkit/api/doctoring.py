"""`doctor`: say what is installed, and whether each kernel works here."""

import json
import platform
import subprocess
import sys
from importlib import metadata
from typing import Any

import torch

import abpkit
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.packages import OPTIONAL
from abpkit_kernels import TWINS

LONGEST_SECONDS = 300


def doctor(device: str = "auto") -> dict[str, Any]:
    """The versions and the device, and each Triton kernel beside its PyTorch twin.

    Without a GPU the kernels run in Triton's interpreter, and only the twins are timed.

    Returns:
        "versions", "missing" (packages for some file formats), "device", "interpreted", and
        "kernels". Each kernel has its "name", whether it "agrees", its relative "error", any
        "failure", and the microseconds of a call in "kernel_us" and "twin_us".

    Examples:
        >>> import abpkit
        >>> all(kernel["agrees"] is not False for kernel in abpkit.doctor()["kernels"])
        True
    """
    place = choose_runtime(device, "torch").device
    versions = {"abpkit": abpkit.__version__, "python": platform.python_version()}
    versions |= {
        name: _version_of(name) or "not installed" for name in ("torch", "triton", "numpy")
    }
    if toolkit := torch.version.cuda or torch.version.hip:
        versions["rocm" if torch.version.hip else "cuda"] = toolkit
    return {
        "versions": versions,
        "missing": [name for name in OPTIONAL if _version_of(name) is None],
        "device": _described(place),
        "interpreted": place.type == "cpu",
        "kernels": _examined(str(place)),
    }


def _version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _described(device: torch.device) -> str:
    if device.type == "cpu":
        return f"cpu ({platform.machine()}, {torch.get_num_threads()} threads)"
    major, minor = torch.cuda.get_device_capability(device)
    return f"{device} ({torch.cuda.get_device_name(device)}, capability {major}.{minor})"


def _examined(device: str) -> list[dict[str, Any]]:
    """What a process of its own finds of each kernel. Those that it never reaches have failed."""
    command = [sys.executable, "-m", "abpkit_kernels.doctor", device]
    try:
        done = subprocess.run(command, capture_output=True, timeout=LONGEST_SECONDS, check=False)
        output = done.stdout
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    except subprocess.TimeoutExpired as error:
        output = error.stdout or b""
        last_words = "it took too long"
    lines = (json.loads(line) for line in output.splitlines() if line.startswith(b'{"name"'))
    found = {line["name"]: line for line in lines}
    failed = dict.fromkeys(("error", "twin_us", "kernel_us"))
    failed |= {"agrees": False, "failure": f"the check ended early ({last_words[:200]})"}
    return [found.get(name, {"name": name} | failed) for name in TWINS.operations()]
