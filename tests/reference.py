"""High-precision answers that share neither code nor parametrisation with the package."""

from functools import cache

import mpmath as mp

mp.mp.dps = 60


def _root(increasing, low, high, steps=130):
    low, high = mp.mpf(low), mp.mpf(high)
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
    return (low + high) / 2


def _golden(function, low, high, steps):
    ratio = (mp.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(steps):
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = function(right)
    return min(at_left, at_right)


def fisher_rao(q, n, radius):
    r = mp.sqrt(2) * radius

    def loss(a):
        return q * mp.exp(-a) + a - mp.sqrt((n - 1) * (r * r - a * a))

    return _golden(loss, -r, r, 130)


def fisher_rao_spectrum(spectrum, radius):
    def log_variances(log_mu):
        mu = mp.exp(log_mu)
        return [mp.lambertw(mu * s * mp.exp(mu)).real - mu for s in spectrum]

    t = log_variances(_root(lambda m: mp.norm(log_variances(m)) - mp.sqrt(2) * radius, -90, 40, 70))
    return sum(s * mp.exp(-u) + u for s, u in zip(spectrum, t, strict=True))


def kl_spectrum(spectrum, radius, zeros=0):
    groups = [(mp.mpf(s), 1) for s in spectrum] + [(0, zeros)]

    def total(term, log_gamma):
        gamma = mp.exp(log_gamma)
        return sum(count * term(s, (s + gamma) / (1 + gamma)) for s, count in groups)

    log_gamma = _root(
        lambda g: 2 * radius - total(lambda s, e: 1 / e + mp.log(e) - 1, g), -90, 800, 80
    )
    return total(lambda s, e: s / e + mp.log(e), log_gamma)


def kl(q, n, radius):
    return kl_spectrum([q], radius, n - 1)


def kl_joint(q, n, radius):
    def parts(logit):
        w = 1 / (1 + mp.exp(-logit))
        log_det = n * mp.log(1 - w) + mp.log(1 + w * q)
        divergence = (n - 1 + (1 + w * w * q) / (1 + w * q)) / (1 - w) - n + log_det
        return divergence, (1 - w) * q / (1 + w * q) + log_det

    return parts(_root(lambda logit: parts(logit)[0] - 2 * radius, -120, 60, 80))[1]


def fisher_rao_joint(q, n, radius):
    """A nested search over the two angles of the hyperbolic plane times a line."""

    def at_split(phi):
        h = radius * mp.cos(phi) / mp.sqrt(2)
        cosh, sinh = mp.cosh(h), mp.sinh(h)

        def at_heading(log_tangent):
            tangent = mp.exp(log_tangent)  # of half the angle
            sigma = 1 / (cosh - sinh * (1 - tangent**2) / (1 + tangent**2))
            mu = mp.sqrt(2) * sigma * sinh * 2 * tangent / (1 + tangent**2)
            return (mp.sqrt(q) - mu) ** 2 / sigma**2 + 2 * mp.log(sigma)

        # The mean peaks at the heading -h. Leaving out the headings at which it passes the
        # observation leaves one valley on either side.
        skip = mp.acosh(max(mp.sqrt(2) * sinh / max(mp.sqrt(q), 1e-15), 1))
        in_plane = min(_golden(at_heading, side * skip - h, side * 60 - h, 70) for side in (-1, 1))
        return in_plane - mp.sqrt(2 * (n - 1)) * radius * mp.sin(phi)

    return _golden(at_split, 0, mp.pi / 2, 36)


@cache
def loss(q, n, radius, divergence, ambiguity):
    q, radius = mp.mpf(q), mp.mpf(radius)
    if ambiguity == "mean":
        reach = mp.sqrt(2 * radius) if divergence == "kl" else radius
        return float(max(mp.sqrt(q) - reach, 0) ** 2)
    solvers = {
        ("fisher_rao", "covariance"): fisher_rao,
        ("fisher_rao", "joint"): fisher_rao_joint,
        ("kl", "covariance"): kl,
        ("kl", "joint"): kl_joint,
    }
    return float(solvers[divergence, ambiguity](q, n, radius))
