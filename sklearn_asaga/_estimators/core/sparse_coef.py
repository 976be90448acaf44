"""`coef_` as a sparse matrix, for the classes whose namesakes offer that."""

from typing import Any, Self

from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from ..arguments.coefficients import as_csr


class SparseCoef:
    coef_: Any

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR matrix, which saves memory when most is zero; return self."""
        check_is_fitted(self, "coef_")
        self.coef_ = as_csr(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again, after `sparsify`; return self."""
        check_is_fitted(self, "coef_")
        if sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray(order="F")
        return self
