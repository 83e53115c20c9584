"""The paper's three algorithms in plain torch, to read and to change.

X has shape (trials, D1, ..., DK), and y holds the class indices 0, ..., C - 1.
"""

import torch


def multiply(X, U, skip=None):
    """Multiply each mode k of X, except `skip`, by the (D_k, R_k) matrix U[k]."""
    for k, U_k in enumerate(U):
        if k != skip:
            X = (X.movedim(k + 1, -1) @ U_k).movedim(-1, k + 1)
    return X


def unfold(X, k):
    """Return the matrix whose columns are the mode-k fibres of all trials."""
    return X.movedim(k + 1, 0).flatten(1)


def scatter(X, k):
    return unfold(X, k) @ unfold(X, k).T


def leading_eigenvectors(S, R_k):
    return torch.linalg.eigh(S).eigenvectors.flip(1)[:, :R_k]


def hoda_backward(X, y, R, alpha=0.1, epsilon=1e-8, I_max=1000):
    """Algorithm 1: the weights U of ranks R that maximise the Fisher ratio phi."""
    means = torch.stack([X[y == c].mean(0) for c in y.unique()])
    U = [leading_eigenvectors(scatter(X, k), R_k) for k, R_k in enumerate(R)]
    for _ in range(I_max):
        previous = list(U)
        for k, R_k in enumerate(R):
            S_w = scatter(multiply(X - means[y], U, skip=k), k)
            S_w = (1 - alpha) * S_w + alpha * S_w.diag().mean() * torch.eye(len(S_w))
            S_b = scatter(multiply((means - means.mean(0))[y], U, skip=k), k)
            phi = (U[k].T @ S_b @ U[k]).trace() / (U[k].T @ S_w @ U[k]).trace()
            V = leading_eigenvectors(S_b - phi * S_w, R_k)
            U[k] = V @ leading_eigenvectors(V.T @ scatter(X, k) @ V, R_k)
        if all((V @ V.T - W @ W.T).norm() < epsilon for V, W in zip(U, previous, strict=True)):
            break
    return U


def hoda_forward(X, U, epsilon=1e-8, I_max=1000):
    """Algorithm 2: the patterns A that best reconstruct X from its cores G."""
    G, A = multiply(X, U), list(U)
    for _ in range(I_max):
        previous = list(A)
        for k in range(len(A)):
            H = unfold(multiply(G, [A_j.T for A_j in A], skip=k), k)
            A[k] = torch.linalg.solve(H @ H.T, H @ unfold(X, k).T).T
        if all((V - W).norm() < epsilon * V.norm() for V, W in zip(A, previous, strict=True)):
            break
    return A


def bttda(X, y, B, theta, alpha=0.1):
    """Algorithm 3: the weights, patterns and cores of B blocks, for 0 <= theta < 1."""
    E, blocks = X, []
    for _ in range(B):
        spectra = [torch.linalg.eigvalsh(scatter(E, k)).flip(0) for k in range(X.ndim - 1)]
        R = [1 + int((values.cumsum(0) <= theta * values.sum()).sum()) for values in spectra]
        U = hoda_backward(E, y, R, alpha)
        A = hoda_forward(E, U)
        G = multiply(E, U)
        E = E - multiply(G, [A_k.T for A_k in A])
        blocks.append((U, A, G))
    return blocks


if __name__ == "__main__":
    from torch_bttda import BTTDALayer, simulate

    data = simulate.erp(300, 8, 24)
    X, y = torch.tensor(data.X), torch.tensor(data.y)
    features = torch.cat([G.flatten(1) for _, _, G in bttda(X, y, B=2, theta=0.1)], 1)
    layer = BTTDALayer(2, theta=0.1, shrinkage=0.1, tol=1e-8, max_iter=1000).fit(X, y)
    # A filter's sign is arbitrary.
    print(
        f"Largest difference from BTTDALayer: {(features.abs() - layer(X).abs()).abs().max():.0e}"
    )
