"""Run Linux's MinGW-w64 cross compiler for a Python under Wine, as if it were gcc.exe.

Wine can start a Linux program, but can neither wait for it nor read its output. So both go through
files. Usage: CC="python wine_gcc.py"
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

COMPILER = "/usr/bin/x86_64-w64-mingw32-gcc-posix"
# Far longer than the kernels take to compile.
MOST_SECONDS = 1800


def for_linux(argument: str) -> str:
    drives = os.environ["WINEPREFIX"] + "/dosdevices"
    argument = argument.replace("\\", "/")
    return re.sub(r"([A-Za-z]):/", lambda drive: f"{drives}/{drive[1].lower()}:/", argument)


with tempfile.TemporaryDirectory() as name:
    folder, there = Path(name), shlex.quote(for_linux(name))
    command = shlex.join([COMPILER, *map(for_linux, sys.argv[1:])])
    script = f"""
        cd {shlex.quote(for_linux(os.getcwd()))}
        PATH=/usr/bin:/bin TMPDIR={there} {command} >{there}/out 2>{there}/errors
        echo $? >{there}/next && mv {there}/next {there}/status
    """
    (folder / "script").write_bytes(script.encode())
    with suppress(OSError):  # it starts, but Wine has no handle to return
        subprocess.Popen(["Z:/bin/sh", for_linux(str(folder / "script"))])
    deadline = time.monotonic() + MOST_SECONDS
    while not (folder / "status").exists():
        if time.monotonic() > deadline:
            sys.exit(f"{COMPILER} gave no answer.")
        time.sleep(0.05)
    sys.stdout.write((folder / "out").read_text(errors="replace"))
    sys.stderr.write((folder / "errors").read_text(errors="replace"))
    sys.exit(int((folder / "status").read_text()))
