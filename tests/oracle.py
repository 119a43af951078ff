"""Convex problems written out again for CVXPY, from the formulas and not from the package."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from fusiontorch import losses


def optimum(problem):
    """The least objective of a problem whose penalties are all L1."""
    return formulate(problem).solve(solver="CLARABEL")


def formulate(problem):
    y, x, z = (t.double().numpy() for t in (problem.y, problem.common, problem.varying))
    (n, q), p, d = y.shape, x.shape[1], z.shape[1]
    theta = cp.Variable((problem.graph.n, d * q))
    of_rows = theta if problem.units is None else theta[problem.units.numpy()]
    eta = sum(cp.multiply(z[:, [c]], of_rows[:, c * q : (c + 1) * q]) for c in range(d))
    cost = 0
    if p:
        beta = cp.Variable((p, q))
        eta = eta + x @ beta
        if problem.sparsity is not None:
            cost += cp.sum(l1(problem.sparsity, beta))
    if problem.shift is not None:
        shift = cp.Variable((n, q))
        eta = eta + shift
        cost += cp.sum(l1(problem.shift, shift))
    if problem.offset is not None:
        eta = eta + np.broadcast_to(problem.offset.numpy(), (n, q))
    cost += problem.sample_weight.double().numpy() @ row_losses(problem.loss, eta, y)
    edges = problem.graph.edges.numpy()
    if len(edges):
        identity = sparse.eye_array(problem.graph.n, format="csr")
        gaps = (identity[edges[:, 0]] - identity[edges[:, 1]]) @ theta
        cost += problem.graph.weights.double().numpy() @ l1(problem.fusion, gaps)
    return cp.Problem(cp.Minimize(cost))


def l1(penalty, rows):
    euclidean = penalty.grouping == "group" and rows.shape[1] > 1
    return penalty.lam.item() * cp.norm(rows, 2 if euclidean else 1, axis=1)


def row_losses(loss, eta, y):
    residual = y - eta
    length = cp.norm(residual, 2 if y.shape[1] > 1 else 1, axis=1)
    match loss:
        case losses.Squared():
            return 0.5 * cp.sum(cp.square(residual), axis=1)
        case losses.Huber():
            return 0.5 * cp.huber(length, loss.delta.item())
        case losses.L1():
            return length
        case losses.Quantile():
            tau = loss.tau.item()
            return cp.sum(cp.maximum(tau * residual, (tau - 1) * residual), axis=1)
        case losses.Logistic():
            return cp.sum(cp.logistic(eta) - cp.multiply(y, eta), axis=1)
        case losses.Poisson():
            return cp.sum(cp.exp(eta) - cp.multiply(y, eta), axis=1)
        case losses.Gamma():
            return cp.sum(cp.multiply(y, cp.exp(-eta)) + eta, axis=1)
    raise NotImplementedError(loss)
