"""The paper's methods, written plainly with dense matrices. Each yields x and a record an iteration."""

import itertools
import math

import numpy as np
import scipy.optimize
import torch


def trust_region(
    problem, x, curvature, *, mu0, mu_max, b0, t0, sharing, r1=1, r2=1, eta1=0.1, eta2=0, gamma=2,
    growth="linear", growth_factor=1.1, radius_floor=True, memory=30, tau=1.0, initial_curvature="constant",
):  # fmt: skip
    mu, radius, pairs, draw = mu0, math.inf, [], problem.drawer()
    for k in itertools.count():
        grown = t0 * k + b0 if growth == "linear" else b0 * growth_factor**k
        size = min(problem.rows, math.ceil(max(grown, radius_floor / radius**2)))
        rows = draw(size)
        g = problem.gradient(x, rows)
        radius = mu**r1 * np.linalg.norm(g) ** r2
        if curvature == "1st":
            matrix = np.zeros((len(x), len(x)))
            d = -radius * g / np.linalg.norm(g)
        elif curvature == "dogleg":
            matrix = problem.hessian(x, rows)
            d = dogleg_step(matrix, g, radius)
        else:
            matrix = sr1_matrix(pairs[-memory:], tau, len(x))
            d = exact_step(matrix, g, radius)
        before, after = draw.for_losses(sharing)
        ratio = (problem.loss(x, before) - problem.loss(x + d, after)) / -(g @ d + d @ matrix @ d / 2)
        accepted = ratio >= eta1 and np.linalg.norm(g) >= eta2 * radius
        record = {"sample_size": size, "loss": problem.loss(x, rows), "radius": radius, "mu": mu}
        if curvature == "lsr1":
            y = problem.gradient(x + d, rows) - g
            if k == 0:
                tau = {"constant": tau, "sy/ss": d @ y / (d @ d), "yy/sy": y @ y / (d @ y)}[initial_curvature]
            miss = y - sr1_matrix(pairs[-memory:], tau, len(x)) @ d
            if abs(d @ miss) >= 1e-8 * np.linalg.norm(d) * np.linalg.norm(miss):
                pairs.append((d, y))
        x, mu = (x + d, min(gamma * mu, mu_max)) if accepted else (x, mu / gamma)
        yield x, record | {"ratio": ratio, "accepted": accepted}


def dogleg_step(matrix, g, radius):
    cauchy = -(g @ g) / (g @ matrix @ g) * g
    if g @ matrix @ g <= 0 or np.linalg.norm(cauchy) >= radius:
        return -radius * g / np.linalg.norm(g)
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        return cauchy
    newton = -np.linalg.solve(matrix, g)
    if np.linalg.norm(newton) <= radius:
        return newton
    leg = newton - cauchy
    return cauchy + max(np.roots([leg @ leg, 2 * cauchy @ leg, cauchy @ cauchy - radius**2])) * leg


def sr1_matrix(pairs, tau, size):
    matrix = tau * np.eye(size)
    for s, y in pairs:
        miss = y - matrix @ s
        matrix = matrix + np.outer(miss, miss) / (miss @ s)
    return matrix


def exact_step(matrix, g, radius):
    """The subproblem's solution outside the hard case, which a sampled gradient does not meet."""
    eigenvalues, vectors = np.linalg.eigh(matrix)

    def step(sigma):
        return -vectors @ (vectors.T @ g / (eigenvalues + sigma))

    least = max(0, -eigenvalues[0] * (1 + 1e-13))
    if np.linalg.norm(step(least)) <= radius:
        return step(least)
    most = least + 2 * np.linalg.norm(g) / radius
    return step(scipy.optimize.brentq(lambda s: np.linalg.norm(step(s)) - radius, least, most, xtol=1e-18))


def stock(problem, x, optimizer, *, b0, step_size):
    """An optimiser of ``torch.optim``."""
    parameter, draw = torch.tensor(x), problem.drawer()
    optimizer = optimizer([parameter], lr=step_size)
    while True:
        rows, x = draw(b0), parameter.numpy().copy()
        parameter.grad = torch.from_numpy(problem.gradient(x, rows))
        optimizer.step()
        yield parameter.numpy().copy(), {"sample_size": b0, "loss": problem.loss(x, rows)}


def sdlbfgs(problem, x, *, b0, step_size, step_decay, memory, gamma_floor):
    gamma, pairs, draw, identity = 1.0, [], problem.drawer(), np.eye(len(x))
    for k in itertools.count():
        inverse = identity / gamma
        for s, y in pairs[-memory:]:
            left = identity - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        rows = draw(b0)
        g = problem.gradient(x, rows)
        s = -step_size / (k / step_decay + 1) * inverse @ g
        y = problem.gradient(x + s, rows) - g
        gamma = max(y @ y / (s @ y), gamma_floor)
        q = gamma * s @ s
        theta = 0.75 * q / (q - s @ y) if s @ y < 0.25 * q else 1
        pairs.append((s, theta * y + (1 - theta) * gamma * s))
        yield x + s, {"sample_size": b0, "loss": problem.loss(x, rows)}
        x = x + s
