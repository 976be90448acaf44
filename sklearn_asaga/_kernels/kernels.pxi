# Every kernel, in an order in which each file needs only those above it.

include "primitives.pxi"
include "rows.pxi"
include "census.pxi"
include "losses.pxi"
include "sweep.pxi"
include "optimality.pxi"
include "records.pxi"
include "packing.pxi"
include "row_step.pxi"
include "worker.pxi"
include "epoch.pxi"
include "coordinates.pxi"
