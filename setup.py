"""Compile the kernels. The package's metadata is in pyproject.toml.

SKLEARN_ASAGA_OPENMP=0 builds without threads; SKLEARN_ASAGA_SANITIZE=1 builds with index
checks, AddressSanitizer and UBSan.
"""

import os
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


class BuildKernels(build_ext):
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
        if not self.accepts(AVX2_PROBE, AVX2, []):
            self.extensions[:] = [e for e in self.extensions if not e.name.endswith("avx2")]
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or len(self.extensions)
        super().build_extensions()


def kernels(name: str, flags: list[str]) -> Extension:
    checks = ["-O1", "-g", "-DASAGA_BOUNDS_CHECKS", *SANITIZERS] if SANITIZE else ["-O3", "-g0"]
    return Extension(
        f"sklearn_asaga._kernels.{name}",
        [str(KERNELS / f"{name}.pyx")],
        include_dirs=[str(KERNELS)],
        depends=sorted(str(header) for header in KERNELS.rglob("*.h")),
        # The row step is specialised by inlining it with constant arguments.
        define_macros=[("CYTHON_INLINE", "inline __attribute__((always_inline))")],
        extra_compile_args=[*checks, "-fno-math-errno", "-Wno-psabi", *flags],
        extra_link_args=[*SANITIZERS] if SANITIZE else [],
    )


setup(
    ext_modules=cythonize(
        [kernels("portable", []), kernels("avx2", AVX2)],
        compiler_directives={"language_level": 3, "cdivision": True},
    ),
    cmdclass={"build_ext": BuildKernels},
)
