"""Random media with exact answers, in random units, for the hunt and its slice in the tests."""

import warnings
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.special import gamma, zeta

import fem_embed as fe
from fem_embed import analytic
from fem_embed.bounds.window import window_bounds
from fem_embed.fem.embedded_system import EmbeddedSystem

from .box_meshes import bricks
from .support import admits, distance, relative, rotation

CUBE = {np.inf: 3.644305190268, 0.0: -1.638415712936517}  # Helsing and Perfekt (2013)
SQUARE = {np.inf: gamma(0.25) ** 4 / (8 * np.pi**2), 0.0: -(gamma(0.25) ** 4) / (8 * np.pi**2)}
SQUARE_ARRAY, HELSING_ARRAY = 1.980626091548, 243.00597813292
ROUNDING = 1e-12  # of the exact values, and of the media as they are put into their units
TIGHT = {1: (1e-11, 1e-8), 2: (1e-11, 1e-6), 3: (1e-7, 1e-3)}


@dataclass(frozen=True)
class Verdict:
    what: str
    true: float
    bar: float
    converged: bool
    inside: bool  # whether every pair of bounds holds the exact value
    guaranteed: bool

    @property
    def honest(self):
        return self.true <= self.bar and self.inside

    @property
    def covered(self):
        """An infinite bar is honest, but shows nothing."""
        return self.honest and self.bar < np.inf


class Draw:
    """The chance, the units and the solver's options of one trial."""

    def __init__(self, dim, seed, order=None, tight=False):
        self.dim, self.order, self.rng = dim, order, np.random.default_rng([dim, seed])
        self.tight = tight
        self.length, self.unit = self.between(1e-9, 1e6), self.between(1e-8, 1e8)
        self.center = self.length * self.rng.uniform(-20, 20, dim)
        rtol = self.between(*{1: (1e-8, 1e-2), 2: (1e-5, 3e-2), 3: (3e-3, 5e-2)}[dim])
        # A low limit ends some runs early: their bars must hold too.
        limit = self.between(*{1: (3e3, 1e5), 2: (8e3, 6e4), 3: (4e4, 1.5e5)}[dim])
        if tight:  # in units that round nothing, as a thin coat would feel it
            self.length, self.center = 2.0 ** round(np.log2(self.length)), np.zeros(dim)
            rtol, limit = self.between(*TIGHT[dim]), 3 * limit
        self.options = {"rtol": rtol, "max_unknowns": int(limit)}

    def between(self, low, high, size=None):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def contrast(self, limits=True):
        if limits and self.dim > 1 and self.rng.random() < 0.3:
            return self.rng.choice([0.0, np.inf])
        return 10.0 ** (self.rng.uniform(-1, 1) * self.rng.choice([1, 3, 9, 18]))

    def turn(self):
        return rotation(self.dim, self.rng.integers(1 << 30))

    def tensor(self, ratio):
        turn = self.turn()
        return turn @ np.diag(self.between(1, ratio, self.dim)) @ turn.T

    def particles(self, centers, radii, values, matrix=1.0, **options):
        centers = self.center + self.length * np.asarray(centers, dtype=float)
        values, matrix = self.unit * np.asarray(values), self.unit * np.asarray(matrix)
        return fe.Particles(centers, self.length * np.asarray(radii), values, matrix, **options)

    def polytopes(self, vertices, values, **options):
        vertices = [self.center + self.length * each for each in vertices]
        return fe.Polytopes(vertices, self.unit * np.asarray(values), self.unit, **options)

    def grid(self, values, sides=2.0, **options):
        """Centred on the window; `sides` is its size in window radii."""
        sides = self.length * np.broadcast_to(sides, self.dim)
        spacing, origin = sides / np.shape(values)[: self.dim], self.center - sides / 2
        return fe.Grid(self.unit * np.asarray(values), spacing=spacing, origin=origin, **options)

    def field(self, function):
        return fe.Field(lambda x: self.unit * function((x - self.center) / self.length), self.dim)

    def window(self, medium):
        options = self.options | {"center": self.center, "order": self.order}
        return fe.homogenize(medium, self.length, **options)

    def hasty(self, result, A):
        """Bounds on the same mesh from a new linear solve, which is stopped early."""
        domain = result.problem._domain
        system = EmbeddedSystem(domain.mesh, domain.sample, 1e-3)
        system.solve(A := A * np.eye(self.dim) ** (np.ndim(A) == 0), self.between(1e-3, 0.9))
        found = window_bounds(system, domain, A, result.rtol).G
        return found.lower, found.upper

    def judged(self, what, result, true, A, G, *, a3=None, slack=ROUNDING):
        """A, G and a3 are exact, in the unit 1."""
        A, G = self.unit * A, self.unit * G
        pairs = [(result.problem.G_bounds(A), G), (self.hasty(result, A), G)]
        pairs += [] if a3 is None else [(result.a3_bounds, self.unit * a3)]
        inside = all(admits(bounds, exact, slack) for bounds, exact in pairs)
        return Verdict(what, true, result.error, result.converged, inside, result.guaranteed)

    def estimates(self, what, medium, exact):
        """For a window that acts as a uniform ball in every isotropic exterior."""
        result, A = self.window(medium), exact * self.between(0.3, 3)
        true, G = distance(result, self.unit * exact), analytic.eshelby_G(exact, A, self.dim)
        return self.judged(what, result, true, A, G, a3=exact)

    def energy(self, what, medium, exact, matrix=1.0, slack=ROUNDING):
        """For bodies in a matrix, only G at that matrix is known."""
        result = self.window(medium)
        true = relative(result.problem.G(self.unit * matrix), self.unit * exact)
        if self.tight:  # the bar may then be far below the doubt in the exact value
            true = max(true - (slack - ROUNDING), 0)
        return self.judged(what, result, true, matrix, exact, slack=slack)

    def cell(self, what, medium, exact, *size, **options):
        result = fe.supercell(medium, *size, **self.options, **options)
        exact = self.unit * exact * np.eye(self.dim) ** (np.ndim(exact) == 0)
        found = result.converged, admits(result.bounds, exact, ROUNDING), result.guaranteed
        return Verdict(what, relative(result.A, exact), result.error, *found)

    def crystal(self, what, medium, product):
        """For turned copies of one crystal in the plane, or columns of them, det A is known."""
        result = fe.supercell(medium, **self.options)
        A, lower, upper = (each[:2, :2] / self.unit for each in (result.A, *result.bounds))
        low, high = np.linalg.det([lower, upper]) / product
        least = abs(np.linalg.det(A) - product) / (np.abs(A).sum() * result.A.max() / self.unit)
        found = result.converged, low - ROUNDING <= 1 <= high + ROUNDING, result.guaranteed
        return Verdict(what, least / (1 + least), result.error, *found)


def uniform(draw):
    a, A = draw.tensor(draw.between(1.1, 100)), draw.tensor(draw.between(1.1, 100))
    result = draw.window(fe.Uniform(draw.unit * a, draw.dim))
    true = relative(result.A3, draw.unit * a)
    return draw.judged(f"{a.tolist()}", result, true, A, analytic.eshelby_G(a, A))


def layers(draw):
    """In 1D a window; else a periodic laminate, whose layers may be pores."""
    count = int(draw.between(2, 300 if draw.dim == 1 else 8))
    values = draw.rng.choice([1.0, draw.contrast(False), draw.contrast(False)], count)
    if draw.dim == 1:
        return draw.estimates(f"{set(values)}", draw.grid(values), 1 / np.mean(1 / values))
    axis, across = draw.rng.integers(draw.dim), 1 / np.mean(1 / values)
    if draw.rng.random() < 0.3:
        values[0], across = 0.0, 0.0
    exact = np.diag(np.where(np.arange(draw.dim) == axis, across, values.mean()))
    shaped = values.reshape(np.where(np.arange(draw.dim) == axis, count, 1))
    medium = draw.grid(shaped, draw.between(1, 4, draw.dim), periodic=True)
    return draw.cell(f"{values} along {axis}", medium, exact)


def segments(draw):
    ends = np.sort(draw.rng.uniform(-1, 1, 2 * draw.rng.integers(1, 6))).reshape(-1, 2)
    radii = np.diff(ends)[:, 0] / 2 * draw.between(1e-5, 1, len(ends))
    values = np.array([draw.contrast() for _ in ends])
    medium = draw.particles(ends.mean(axis=1)[:, None], radii, values)
    return draw.estimates(
        f"{radii}, {values}", medium, 1 / (1 - radii.sum() + radii @ (1 / values))
    )


def waves(draw):
    mean, count = 1 + draw.between(1e-2, 3), int(draw.between(1, 3000 if draw.dim == 1 else 200))
    phase, what = draw.rng.uniform(0, 7), f"{mean} + {count} waves"
    medium, across = (
        draw.field(lambda x: mean + np.sin(2 * np.pi * count * x[:, 0] + phase)),
        (np.sqrt(mean**2 - 1)),
    )
    if draw.dim == 1:
        return draw.estimates(what, medium, across)
    exact = np.diag([across] + [mean] * (draw.dim - 1))
    return draw.cell(what, medium, exact, draw.length, center=draw.center)


def _coated(values, radii, dim):
    """The value of concentric shells, listed from the inside out."""
    value = values[0]
    for shell, inner, outer in zip(values[1:], radii, radii[1:], strict=False):
        value = analytic.coated_ball(value, shell, (inner / outer) ** dim, dim)
    return value


def skin(draw):
    """A function with a thin layer at the rim, or within."""
    value, thickness = draw.between(1e-3, 1e3), draw.between(1e-3, 0.1)
    outer = draw.rng.choice([1.0, draw.rng.uniform(0.3, 1)])

    def function(x):
        radius = np.linalg.norm(x, axis=1)
        return np.where((radius > outer - thickness) & ((radius < outer) | (outer == 1)), value, 1)

    exact = _coated([1.0, value, 1.0], [outer - thickness, outer, 1.0], draw.dim)
    return draw.estimates(f"{value} in {thickness} below {outer}", draw.field(function), exact)


def coated_ball(draw):
    """Shells that may be very thin, or very near the window's boundary."""
    thinnest = 1e-7 if draw.dim == 2 else 1e-5
    steps = np.where(draw.rng.random(2) < 0.3, draw.between(thinnest, 1e-2, 2), draw.rng.random(2))
    radii = np.r_[np.cumprod(1 - 0.9 * steps)[::-1], 1.0]
    values = [draw.contrast(), draw.between(1e-3, 1e3), 1.0]
    medium = draw.particles(np.zeros((2, draw.dim)), radii[1::-1], values[1::-1])
    return draw.estimates(f"{radii}, {values}", medium, _coated(values, radii, draw.dim))


def _ellipsoid(draw):
    longest, aspect = draw.rng.uniform(0.2, 0.85), draw.between(1, 300 if draw.dim == 2 else 30)
    middle = [draw.rng.choice([1, aspect, draw.between(1, aspect)])] * (draw.dim - 2)
    axes = draw.rng.permutation(longest / np.r_[1, middle, aspect])
    return draw.turn()[0] * draw.rng.uniform(0, 0.99 - longest), axes, draw.turn()


def ellipsoid(draw):
    (center, axes, turn), value = _ellipsoid(draw), draw.contrast()
    matrix = draw.tensor(5) if draw.rng.random() < 0.3 else np.eye(draw.dim)
    if 0 < value < np.inf and draw.rng.random() < 0.3:
        value = value * draw.tensor(10)
    medium = draw.particles([center], [axes], value, matrix, rotations=[turn])
    exact = analytic.inclusion_G(value, matrix, axes, rotation=turn)
    return draw.energy(f"{axes}, {np.ravel(value)}", medium, exact, matrix)


def cut_ellipsoid(draw):
    """A body of the matrix's own conductivity lies under it, and reaches out of the window."""
    (center, axes, turn), value = _ellipsoid(draw), draw.contrast()
    _, hidden_axes, hidden_turn = _ellipsoid(draw)
    hidden_axes = 1.5 * np.maximum(hidden_axes, hidden_axes.max() / 10)
    crossing = center + 0.5 * turn @ (axes * draw.turn()[0])
    aside = 0.7 * hidden_turn @ (hidden_axes * draw.turn()[0])
    medium = draw.particles(
        [crossing + aside, center], [hidden_axes, axes], [1.0, value], rotations=[hidden_turn, turn]
    )
    exact = analytic.inclusion_G(value, 1.0, axes, rotation=turn)
    return draw.energy(f"{axes} on {hidden_axes}, {value}", medium, exact)


def copied_ball(draw):
    """Listed twice, with rounding: it lies between the ball and one larger by the offset."""
    radius, value, offset = draw.rng.uniform(0.2, 0.6), draw.contrast(), draw.between(1e-14, 1e-7)
    center = 0.3 * draw.turn()[0]
    medium = draw.particles([center, center + offset * draw.turn()[0]], radius, value)
    exact = analytic.inclusion_G(value, 1.0, [radius + offset / 2] * draw.dim)
    what = f"{radius} off by {offset}, {value}"
    return draw.energy(what, medium, exact, slack=ROUNDING + 10 * offset)


def cube(draw):
    value, side = draw.rng.choice(list(CUBE)), draw.rng.uniform(0.67, 1.1)
    medium = draw.grid(np.pad([[[value]]], 1, constant_values=1.0), 3 * side)
    exact = (1 + side**3 / (4 * np.pi / 3) * CUBE[value]) * np.eye(3)
    return draw.energy(f"{side}, {value}", medium, exact)


def pair_polarizability(gap):
    """Of two perfectly conducting unit spheres, along their axis, by Kelvin's images."""
    if gap == 0:
        return 6 * zeta(3)

    def images(charge, dipole):
        place = total = moment = 0.0  # `place` is measured towards the other sphere
        while abs(charge) + abs(dipole) > 1e-14:
            total, moment = total + charge, moment + dipole + charge * (1 + gap / 2 - place)
            place = 1 / (2 + gap - place)
            charge, dipole = (charge - dipole * place) * place, dipole * place**3
        return total, moment

    (induced, moment), (charge, charged_moment) = images(0.0, 1.0), images(1.0, 0.0)
    return 3 * (moment - induced / charge * charged_moment)


def conducting_pair(draw):
    radius, axis = draw.rng.uniform(0.2, 0.42), draw.turn()[0]
    gap = draw.rng.choice([0.0, draw.between(1e-7, 0.1)], p=[0.3, 0.7])
    reach = radius * (1 + gap / 2) * axis
    result = draw.window(draw.particles([reach, -reach], radius, np.inf))
    exact = draw.unit * (1 + 2 * radius**3 * pair_polarizability(gap))
    true = relative(axis @ result.problem.G(draw.unit) @ axis, exact)
    pairs = result.problem.G_bounds(draw.unit), draw.hasty(result, draw.unit)
    inside = all(low <= exact <= high for low, high in (along(axis, pair) for pair in pairs))
    found = result.converged, inside, result.guaranteed
    return Verdict(f"{radius}, gap {gap}", true, result.error, *found)


def along(axis, bounds):
    return [np.trace(m) if np.isinf(m).any() else axis @ m @ axis for m in bounds]


def checkerboard(draw):
    """Of two values, of one square in four (Obnosov), or in 3D of anisotropic columns."""
    value, shift = draw.between(1e-3, 1e3), draw.length * draw.rng.uniform(0, 1, draw.dim)
    plain, one_in_four = np.array([[1, value], [value, 1]]), np.array([[1, value], [1, 1]])
    choices = [(plain, np.sqrt(value)), (one_in_four, np.sqrt((1 + 3 * value) / (3 + value)))]
    values, exact = choices[draw.rng.integers(2)]
    if draw.dim == 3 and draw.rng.random() < 0.5:
        a, b = np.diag([value, 1, 1]), np.diag([1, value, 1])
        values, exact = np.array([[[a], [b]], [[b], [a]]]), np.diag([value**0.5, value**0.5, 1])
    elif draw.dim == 3:
        values, exact = values[..., None], np.diag([exact, exact, values.mean()])
    center = draw.center + shift * draw.rng.integers(2)
    what = f"{value}, {values.shape}, {values.mean()}"
    return draw.cell(what, draw.grid(values, periodic=True), exact, center=center)


def quadrants(draw):
    value = draw.between(1e-3, 1e3)
    result, root = draw.window(draw.grid([[1, value], [value, 1]])), np.sqrt(value)
    true = relative(result.A3, draw.unit * root * np.eye(2))
    return draw.judged(f"{value}", result, true, root, root * np.eye(2), a3=root)


def square_array(draw):
    """In a cell that cuts the discs anywhere. Keller's identity gives the dual arrays."""
    arrays = [
        ((0.4 / np.pi) ** 0.5, 10.0, SQUARE_ARRAY),
        (0.5 * (1 - 1e-6) ** 0.5, 1e3, HELSING_ARRAY),
    ]
    radius, value, exact = arrays[int(draw.rng.random() < 0.25)]
    power, place = draw.rng.choice([1, -1]), draw.rng.uniform(0, 1, 2)
    medium = draw.particles([place], radius, value**power, box=draw.length, origin=draw.center)
    return draw.cell(f"{value**power} at {place}", medium, exact**power)


def resistive_shells(draw):
    """Two nested balls, each behind a resistance."""
    radii = np.r_[np.cumprod(1 - 0.9 * draw.rng.uniform(0.01, 1, 2))[::-1], 1.0]
    core, shell = draw.contrast(), draw.between(1e-3, 1e3)
    inner, outer = 10.0 ** (draw.rng.uniform(-1, 1, 2) * draw.rng.choice([1, 4, 14], 2))
    resistance = np.array([outer, inner]) * draw.length / draw.unit
    centers = np.zeros((2, draw.dim))
    medium = draw.particles(centers, radii[1::-1], [shell, core], resistance=resistance)
    seen = _coated([analytic.kapitza_ball(core, radii[0], inner), shell], radii, draw.dim)
    exact = _coated([analytic.kapitza_ball(seen, radii[1], outer), 1.0], radii[1:], draw.dim)
    return draw.estimates(f"{radii}, {core}, {shell}, {inner}, {outer}", medium, exact)


def fibre_array(draw):
    """Continuous along any axis, in a cell of any depth that cuts them anywhere."""
    power, axis, depth = draw.rng.choice([1, -1]), draw.rng.integers(3), draw.between(0.5, 2)
    sides = draw.length * np.where(np.arange(3) == axis, depth, 1)
    start = draw.center + sides * draw.rng.uniform(0, 1, 3)
    end, radius = start + np.diag(sides)[axis], draw.length * (0.4 / np.pi) ** 0.5
    values = draw.unit * 10.0**power, draw.unit
    medium = fe.Fibres([start], [end], radius, *values, box=sides, origin=draw.center)
    exact = np.diag(np.where(np.arange(3) == axis, 0.6 + 0.4 * 10.0**power, SQUARE_ARRAY**power))
    return draw.cell(f"{10.0**power} along {axis}, {depth} deep", medium, exact)


def image(draw):
    """One square in four with too many walls for a mesh, in a box that cuts its voxels."""
    value, cells = draw.rng.choice([0, draw.between(1e-9, 1e9)]), {2: 130, 3: 46}[draw.dim]
    values, exact = np.tile([[1, value], [1, 1]], (cells, cells)), (1 + 3 * value) / (3 + value)
    if draw.dim == 3:
        values, exact = values[..., None], np.diag([exact, exact, (0.75 + value / 4) ** 2])
    boundary = draw.rng.choice(["periodic", "mixed"])
    shift = 0.5 / cells if boundary == "mixed" else draw.rng.uniform(0, 1, draw.dim)  # a mirror
    options = {"center": draw.center + draw.length * shift, "boundary": str(boundary)}
    return draw.cell(
        f"{value}, {boundary}", draw.grid(values, periodic=True), exact**0.5, **options
    )


def tilted_array(draw):
    """Two or three periods of the square array in a turned, slanted cell. In 3D it has fibres."""
    power, count, turn = draw.rng.choice([1, -1]), draw.rng.integers(2, 4), draw.turn()
    edges = np.array(
        [[count, 0, 0], [draw.rng.integers(-4, 5), 1, 0], [0, 0, draw.between(0.5, 2)]]
    )
    edges[:2, 2] = draw.rng.uniform(-1, 1, 2)
    edges = draw.length * edges[: draw.dim, : draw.dim] @ turn.T
    places = draw.rng.uniform(0, 3, draw.dim) + np.outer(range(count), turn[:, 0])
    starts, radius = draw.center + draw.length * places, draw.length * (0.4 / np.pi) ** 0.5
    ends, values = starts + (draw.dim - 2) * edges[-1], (draw.unit * 10.0**power, draw.unit)
    medium = fe.Fibres(starts, ends, radius, *values, box=edges, origin=draw.center)
    exact = np.diag([SQUARE_ARRAY**power] * 2 + [0.6 + 0.4 * 10.0**power][: draw.dim - 2])
    return draw.cell(f"{10.0**power}, {edges.tolist()}", medium, turn @ exact @ turn.T)


def meshed_cell(draw):
    """One square in four as a user's uneven bricks, under a linear map."""
    value, parts = draw.rng.choice([0, draw.between(1e-4, 1e4)]), draw.rng.integers(1, 4, 3)
    tags = np.kron([[[1], [2]], [[1], [1]]], np.ones(parts, dtype=int))
    turn, bend = draw.tensor(3) @ draw.turn(), draw.rng.uniform(0, 0.07)

    def warp(x):
        x = x + bend * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * np.roll(x, 1, axis=1))
        return draw.center + draw.length * x @ turn.T

    source = bricks(tags if draw.dim == 3 else tags[..., 0], warp, draw.rng.integers(1 << 30))
    medium = fe.read_mesh(
        source, {1: draw.unit * turn @ turn.T, 2: value * draw.unit * turn @ turn.T}
    )
    exact = np.diag(
        [((1 + 3 * value) / (3 + value)) ** 0.5] * 2 + [0.75 + value / 4][: draw.dim - 2]
    )
    return draw.cell(f"{value}, {parts}", medium, turn @ exact @ turn.T)


def brick(lower, upper):
    return np.array(list(product(*zip(lower, upper, strict=True))), dtype=float)


def turned_cube(draw):
    """Whole, or of bricks that touch or overlap. A body like the matrix may lie across it."""
    dim, value, side = draw.dim, draw.rng.choice(list(CUBE)), draw.rng.uniform(0.3, 0.85)
    pieces, turn = [(np.zeros(dim), np.ones(dim))], draw.turn()
    for axis in range(draw.rng.integers(3)):
        (lower, upper), cut = pieces.pop(), draw.rng.uniform(0.2, 0.7)
        end, is_cut = cut + draw.rng.choice([0, 0.15]), np.arange(dim) == axis
        pieces += [(lower, np.where(is_cut, end, upper)), (np.where(is_cut, cut, lower), upper)]
    shift = draw.turn()[0] * draw.rng.uniform(0, 0.99 - side * dim**0.5 / 2)
    hidden = [draw.rng.normal(size=(dim + 2, dim))] * draw.rng.integers(2)
    bodies = [side * (brick(*each) - 0.5) @ turn.T + shift for each in pieces]
    medium = draw.polytopes(hidden + bodies, [1.0] * len(hidden) + [value] * len(bodies))
    share = side**dim / (np.pi if dim == 2 else 4 * np.pi / 3)
    exact = (1 + share * (SQUARE if dim == 2 else CUBE)[value]) * np.eye(dim)
    return draw.energy(f"{side}, {value}, {len(pieces)} on {len(hidden)}", medium, exact)


def laminate(tensors, shares, normal, resistance):
    """`resistance` is the sum of those between the layers, over their whole thickness."""
    across = normal @ tensors
    weights = shares / (across @ normal)
    mean = weights @ across
    return (
        np.tensordot(shares, tensors, 1)
        - (across.T * weights) @ across
        + np.outer(mean, mean) / (weights.sum() + resistance)
    )


def faceted_layers(draw):
    """Slabs of any tensors with resistances, in a slanted cell that cuts them anywhere."""
    dim, count, edges = draw.dim, draw.rng.integers(2, 5), draw.tensor(2) @ draw.turn()
    shares = draw.rng.dirichlet(np.full(count, 3.0))
    tensors = np.array([draw.tensor(10) * draw.between(1e-2, 1e2) for _ in shares])
    drops = draw.between(1e-4, 1e3, count) * draw.rng.integers(2, size=count)
    shift, levels = draw.rng.uniform(-1, 1, dim), pairwise(np.r_[0, np.cumsum(shares[:-1]), 1])
    slabs = [brick([a] + [0] * (dim - 1), [b] + [1] * (dim - 1)) @ edges + shift for a, b in levels]
    options = {"box": draw.length * edges, "origin": draw.center}
    medium = draw.polytopes(slabs, tensors, resistance=drops * draw.length / draw.unit, **options)
    dual = np.linalg.inv(edges)[:, 0]
    between = np.maximum(drops, np.roll(drops, 1)).sum() * np.linalg.norm(dual)
    exact = laminate(tensors, shares, dual / np.linalg.norm(dual), between)
    return draw.cell(f"{shares}, {drops}", medium, exact)


def faceted_array(draw):
    """One square in four, or two that touch at their corners, under a linear map."""
    dim, edges, count = draw.dim, draw.tensor(2) @ draw.turn(), draw.rng.integers(1, 3)
    value = draw.between(1e-2, 1e2) if count == 2 else draw.rng.choice([0, draw.between(1e-4, 1e4)])
    shift, depth = draw.rng.uniform(0, 1, dim), np.arange(dim) == 2
    lowers = [np.where(depth, 0, k / 2) for k in range(count)]
    squares = [(brick(x, x + np.where(depth, 1, 0.5)) + shift) @ edges for x in lowers]
    vertices, matrix = [draw.center + draw.length * x for x in squares], draw.unit * edges.T @ edges
    options = {"box": draw.length * edges, "origin": draw.center}
    medium = fe.Polytopes(vertices, value * matrix, matrix, **options)
    across = value if count == 2 else (1 + 3 * value) / (3 + value)
    exact = np.diag(np.where(depth, 1 + (value - 1) * count / 4, across**0.5))
    return draw.cell(f"{count} of {value}", medium, edges.T @ exact @ edges)


def polycrystal(draw):
    """Voronoi grains, whose vertices may have lost digits. In 3D they are columns."""
    ratio, sides = draw.between(1.1, 30), draw.between(1, {2: 4, 3: 2.5}[draw.dim], 2)
    seed, digits = draw.rng.integers(1 << 30), draw.rng.choice([17, 17, 12, 9, 6])
    plane = fe.polycrystal(2, size=sides, grain_size=1, conductivity=[1, ratio], seed=seed)
    vertices, tensors = [each.round(digits) for each in plane.vertices], plane.conductivity
    if draw.dim == 3:
        vertices = [np.c_[np.tile(x, (2, 1)), np.repeat([0, 1], len(x))] for x in vertices]
        tensors, sides = np.pad(tensors, ((0, 0), (0, 1), (0, 1))) + np.diag([0, 0, 1]), [*sides, 1]
    medium = draw.polytopes(
        vertices, tensors, box=draw.length * np.array(sides), origin=draw.center
    )
    if digits < 12:  # the matrix shows between the images, so it is that crystal too
        options = {"box": medium.box, "origin": draw.center}
        medium = fe.Polytopes(
            medium.vertices, medium.conductivity, medium.conductivity[0], **options
        )
    return draw.crystal(f"{ratio}, {sides}, {digits} digits", medium, ratio)


def crystal_image(draw):
    """Each voxel is one of some turned copies of a crystal."""
    ratio, count = draw.between(1.1, 300), int(draw.between(2, 3000))
    turns = np.linalg.qr(draw.rng.normal(size=(count, 2, 2)))[0]
    tensors = np.tile(np.eye(draw.dim), (count, 1, 1))
    tensors[:, :2, :2] = turns @ np.diag([1, ratio]) @ turns.mT
    shape = [*draw.rng.integers(*{2: (257, 290), 3: (90, 110)}[draw.dim], 2), 1][: draw.dim]
    medium = draw.grid(
        tensors[draw.rng.integers(count, size=shape)], draw.between(1, 3, draw.dim), periodic=True
    )
    return draw.crystal(f"{ratio}, {count} in {shape}", medium, ratio)


def layered_image(draw):
    """Too many layers for a mesh, of any tensors, with resistances between some labels."""
    dim, axis, count = draw.dim, draw.rng.integers(draw.dim), {2: 70_000, 3: 9000}[draw.dim]
    labels = np.cumsum(draw.rng.integers(1, 4, count)) % 4
    scale, spacing = draw.between(1, 1e4), draw.between(0.3, 3, dim)
    tensors = np.array([draw.tensor(30) * draw.between(1, scale) for _ in range(4)])
    drops = np.triu(draw.between(1e-8, 1e4, (4, 4)), 1) * draw.rng.integers(2)
    pairs = {key: drop * draw.length / draw.unit for key, drop in np.ndenumerate(drops) if drop}
    shaped, size = labels.reshape(np.where(np.arange(dim) == axis, count, 1)), draw.length * spacing
    options = {"resistance": pairs, "spacing": size, "origin": draw.center, "periodic": True}
    medium = fe.Grid.from_labels(shaped, draw.unit * tensors, **options)
    between = (drops + drops.T)[labels, np.roll(labels, 1)].mean() / spacing[axis]
    exact = laminate(tensors, np.bincount(labels) / count, np.eye(dim)[axis], between)
    return draw.cell(f"{scale}, {between} along {axis}", medium, exact)


# Per dimension, each family with its number of trials in the whole hunt.
FAMILIES = {
    1: {layers: 100, segments: 100, waves: 50, skin: 40, uniform: 10, resistive_shells: 40},
    2: {
        ellipsoid: 170,
        cut_ellipsoid: 90,
        coated_ball: 110,
        copied_ball: 30,
        layers: 60,
        checkerboard: 40,
        quadrants: 15,
        square_array: 50,
        waves: 15,
        skin: 15,
        uniform: 15,
        resistive_shells: 80,
        image: 20,
        tilted_array: 40,
        meshed_cell: 40,
        turned_cube: 60,
        faceted_layers: 40,
        faceted_array: 30,
        polycrystal: 40,
        crystal_image: 20,
        layered_image: 20,
    },
    3: {
        ellipsoid: 24,
        cut_ellipsoid: 12,
        coated_ball: 14,
        copied_ball: 4,
        layers: 16,
        checkerboard: 8,
        cube: 4,
        conducting_pair: 8,
        waves: 6,
        skin: 3,
        uniform: 4,
        resistive_shells: 16,
        fibre_array: 16,
        image: 16,
        tilted_array: 12,
        meshed_cell: 12,
        turned_cube: 12,
        faceted_layers: 12,
        faceted_array: 10,
        polycrystal: 10,
        crystal_image: 10,
        layered_image: 16,
    },
}


def takes_an_order(family, dim):
    """The others solve a supercell."""
    cells = layers, waves, checkerboard, square_array, fibre_array, image, tilted_array, meshed_cell
    faceted = faceted_layers, faceted_array, polycrystal, crystal_image, layered_image
    return dim == 1 or family not in (*cells, *faceted)


def trial(family, dim, seed, order=None, tight=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fe.AccuracyWarning)
        return family(Draw(dim, seed, order, tight))
