"""Race whole ``fit`` calls to a given suboptimality against other libraries."""
