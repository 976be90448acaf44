"""The kernels, compiled for x86-64 with AVX2 and FMA. Never import it on another CPU."""

include "kernels.pxi"
