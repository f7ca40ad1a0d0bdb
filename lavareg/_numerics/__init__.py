"""The algebra, on plain arrays. It knows nothing of pandas, formulas or names.

All modules share one notation. "The paper" is Chernozhukov, Hansen and Liao (2017).

=========  ========  ===================================================================
Symbol     Shape     Meaning
=========  ========  ===================================================================
n, p, r              Rows, penalised columns, and the rank of those columns
W          (n, w)    The unpenalised columns, with the constant and any fixed effects
X, y       (n, p)    The penalised columns and the outcome, with W partialled out. Rows
                     are multiplied by the square roots of weights that average 1, and X
                     is standardised
U, s, R              ``X / sqrt(n) = U R``, with U (n, r) orthonormal, R (r, p), and
                     ``R R' = diag(s)``. So s (r,) holds the eigenvalues of ``X'X / n``
z          (r,)      ``U'y / sqrt(n)``, called ``Uty``. R is stored transposed, as ``Rt``
K, k       (r,)      The ridge residual maker ``I - X (X'X + n lambda2 I)^-1 X'``, and
                     its eigenvalues ``lambda2 / (s + lambda2)`` on U
J                    The support, or active set, of the sparse part
H          (n, n)    A hat matrix. A *factor* F of it has ``H = F F'``
=========  ========  ===================================================================
"""
