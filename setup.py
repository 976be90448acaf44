"""Compile the kernels. The package's metadata is in pyproject.toml.

SKLEARN_ASAGA_OPENMP=0 builds without threads; SKLEARN_ASAGA_SANITIZE=1 builds with index
checks, AddressSanitizer and UBSan.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("sklearn_asaga/_kernels")
SANITIZE = os.environ.get("SKLEARN_ASAGA_SANITIZE") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
AVX2 = ["-mavx2", "-mfma", "-mprfchw"]
# (compiler flags, linker flags); Apple's Clang has no driver option for OpenMP.
OPENMP_SPELLINGS = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return _OPENMP + omp_get_max_threads(); }\n"
AVX2_PROBE = "#include <immintrin.h>\nint main(void) { return __AVX2__ + __x86_64__; }\n"
WINDOWS = sys.platform == "win32"
# GCC on Windows cannot align the stack to 32 bytes, yet stores vectors there as if it could.
UNALIGNED_MOVES = "-Wa,-muse-unaligned-vector-move"
NEEDS_MINGW = """\
sklearn-asaga cannot be compiled by MSVC: its kernels use the atomics and vector types of GCC and
Clang. Install a wheel, or install MinGW-w64's GCC and put the folder of gcc.exe on PATH. In MSYS2
that is "pacman -S mingw-w64-ucrt-x86_64-gcc", and the folder is ucrt64\\bin. To use a Clang that
targets MinGW, set CC=clang."""


def ask_compiler(question: str) -> str:
    """On Windows, the compiler's answer to a command-line option; empty if there is no compiler."""
    command = [*shlex.split(os.environ.get("CC", "gcc")), question]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def copy_runtime_beside(binary: Path) -> None:
    """Python on Windows does not look for a module's DLLs on PATH, but it does in its folder."""
    compiler = Path(shutil.which(shlex.split(os.environ.get("CC", "gcc"))[0]) or "")
    for name in map(bytes.decode, set(re.findall(rb"lib[\w+-]+\.dll", binary.read_bytes()))):
        places = [Path(ask_compiler(f"-print-file-name={name}")), compiler.parent / name]
        found = next(filter(Path.is_file, places), None)
        if found and not (copy := binary.with_name(name)).exists():
            copy_runtime_beside(shutil.copyfile(found, copy))


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        if WINDOWS:
            if self.compiler == "msvc":
                raise SystemExit(NEEDS_MINGW)
            self.compiler = "mingw32"

    def run(self) -> None:
        super().run()
        for extension in self.extensions if WINDOWS else ():
            copy_runtime_beside(Path(self.get_ext_fullpath(extension.name)))

    def accepts(self, source: str, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(source)
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=compile_flags)
                self.compiler.link_shared_object(
                    objects, "probe.so", folder, extra_postargs=link_flags
                )
            except (CompileError, LinkError):
                return False
        return True

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        if os.environ.get("SKLEARN_ASAGA_OPENMP") != "0":
            for flags in OPENMP_SPELLINGS:
                if self.accepts(OPENMP_PROBE, *flags):
                    return flags
        print("sklearn-asaga: building without OpenMP; fits will use one thread.", file=sys.stderr)
        return [], []

    def build_extensions(self) -> None:
        compile_flags, link_flags = self.openmp_flags()
        if not self.accepts(AVX2_PROBE, avx2_flags(), []):
            self.extensions[:] = [e for e in self.extensions if not e.name.endswith("avx2")]
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or len(self.extensions)
        super().build_extensions()


def avx2_flags() -> list[str]:
    is_windows_gcc = WINDOWS and "clang" not in ask_compiler("--version")
    return [*AVX2, UNALIGNED_MOVES] if is_windows_gcc else AVX2


def kernels(name: str, flags: list[str]) -> Extension:
    # Line numbers are all that a sanitizer's report needs, and they compile sooner.
    checks = ["-O1", "-g1", "-DASAGA_BOUNDS_CHECKS", *SANITIZERS] if SANITIZE else ["-O3", "-g0"]
    return Extension(
        f"sklearn_asaga._kernels.{name}",
        [str(KERNELS / f"{name}.pyx")],
        include_dirs=[str(KERNELS)],
        depends=sorted(str(header) for header in KERNELS.rglob("*.h")),
        define_macros=[
            # The row step is specialised by inlining it with constant arguments.
            ("CYTHON_INLINE", "inline __attribute__((always_inline))"),
            # Python's headers define this for MSVC alone, and else take pointers for 32 bits.
            *([("MS_WIN64", "")] if WINDOWS else []),
        ],
        extra_compile_args=[*checks, "-fno-math-errno", "-Wno-psabi", *flags],
        extra_link_args=[*SANITIZERS] if SANITIZE else [],
    )


if WINDOWS and not re.search("mingw|windows-gnu", ask_compiler("-dumpmachine")):
    raise SystemExit(NEEDS_MINGW)

setup(
    ext_modules=cythonize(
        [kernels("portable", []), kernels("avx2", avx2_flags())],
        compiler_directives={
            "language_level": 3,
            "cdivision": True,
            "freethreading_compatible": True,
        },
    ),
    cmdclass={"build_ext": BuildKernels},
)
