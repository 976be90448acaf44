"""The kernels, compiled for any CPU of this architecture."""

include "kernels.pxi"
